import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { audit, ls, sync } from "../../dist/index.js";
import { collect, readTree } from "../support/mirror.js";
import { tally } from "../support/soak.js";
import { MEMBERSHIPS, Model, PATHS } from "./model.js";

/** What the histories' `exclude` matches. */
const FILTERED = /^\/a(\/|$)/;

const only = (files, wanted) => Object.fromEntries(Object.entries(files).filter(([path]) => wanted(path)));

function fastDirectory() {
  try {
    accessSync("/dev/shm", constants.W_OK);
    return "/dev/shm";
  } catch {
    return tmpdir();
  }
}

/**
 * A step is `["put", path, body, wait, sets?]`, `["delete", path, wait]`, a method of the first set with its arguments,
 * or `["second", step]` for a method of the second.
 */
function act(model, [name, ...args]) {
  if (name === "put") model.change(PATHS[args[0]], `${args[0]} is ${args[1]}`, args[2], args[3]);
  else if (name === "delete") model.change(PATHS[args[0]], undefined, args[1]);
  else if (name === "second") model.sets[1]?.[args[0][0]](...args[0].slice(1));
  else model.sets[0][name](...args);
}

/**
 * `during` holds `[request, what]`: a step, the name of a fault, or "interrupt". With `more.repair`
 * the run is an audit. It may end in any orderly way.
 */
async function troubledSync(model, options, during = [], more = {}) {
  const controller = new AbortController();
  let requests = 0;
  model.onRequest = () => {
    const now = during.filter(([request]) => request === requests).map(([, what]) => what);
    requests++;
    for (const step of now.filter(Array.isArray)) act(model, step);
    if (now.includes("interrupt")) controller.abort();
    return now.find((what) => typeof what === "string" && what !== "interrupt");
  };
  try {
    return await (more.repair ? audit : sync)({ ...options, ...more, signal: controller.signal });
  } catch (error) {
    if (error.name !== "RsmirrorError" || ["internal", "usage"].includes(error.code)) throw error;
    return { error: error.message };
  } finally {
    model.onRequest = undefined;
  }
}

/** The files become `orphans`: those that the Source then no longer lists are not ours to delete, and stay. */
function loseState(dir, orphans) {
  rmSync(join(dir, ".rsmirror/state"), { recursive: true, force: true });
  for (const path of Object.keys(readTree(dir))) orphans.add(path);
}

/** The text of each recorded resource by its path at the Source. The tree must have those files and no others. */
async function heldBy(model, dir, orphans, runs) {
  const records = await collect(ls({ dir }));
  for (const path of Object.keys(readTree(dir))) {
    if (orphans.has(path) && !records.some((record) => record.path === path)) rmSync(join(dir, path));
  }
  const tree = readTree(dir);
  expect(Object.keys(tree).sort(), runs).toEqual(records.map(({ path }) => path).sort());
  return Object.fromEntries(records.map(({ url, path }) => [url.slice(model.url.length), tree[path]]));
}

/** Plays a history that begins with `initial` resources. Then one sync must leave exactly the model's files. */
export async function play({ style, second, initial, steps }, { settle = true } = {}) {
  const model = await Model.of(style, second);
  const dir = mkdtempSync(join(fastDirectory(), "rsmirror-test-"));
  // Few files make any absence a large share, which the guard would hold back.
  const options = { url: model.entryPoint, dir, retries: 0, maxDelete: "100%" };
  const trail = [];
  /** Where the documents leave it open whether a resource is in a set, its own answer is believed. These may mislead. */
  const misleading = new Set();
  const orphans = new Set();
  const note = ({ sets, error, failures }) => {
    const requests = model.takeRequests().map(({ path, status }) => `${path.slice(0, 30)} ${status}`);
    trail.push(JSON.stringify([error ?? sets?.map(({ reason }) => reason), failures, requests.join(", ")]));
    return trail.join("\n");
  };
  try {
    for (let n = 0; n < initial; n++) act(model, ["put", n, 0, n % 2, MEMBERSHIPS[n % 3]]);
    for (const set of model.sets) set.renew();
    for (const step of steps) {
      if (step[0] === "loseState") loseState(dir, orphans);
      else if (step[0] !== "sync") act(model, step);
      else {
        const outcome = await troubledSync(model, options, step[1], step[2]);
        const reported = (path) => outcome.failures?.some(({ url }) => url === model.url + path);
        for (const path of model.denied.splice(0)) if (!reported(path)) misleading.add(path);
        note(outcome);
      }
    }
    for (const set of settle ? model.sets : []) set.settle();
    let result = await sync({ ...options, exclude: [] });
    let runs = note(result);
    const { bodies } = model;
    // A file that a filter has left out is removed only by a listing of its set, which may be gone by now.
    const filtered = steps.some((step) => step[2]?.exclude?.length) && model.sets.some(({ offered }) => !offered);
    const followed = (files) => only(files, (path) => path in bodies || !(filtered && FILTERED.test(path)));
    const held = await heldBy(model, dir, orphans, runs);
    const excused = Object.keys({ ...held, ...bodies }).filter(
      (path) => held[path] !== bodies[path] && (misleading.has(path) || (model.strayed.has(path) && !bodies[path])),
    );
    const others = (files) => only(files, (path) => !excused.includes(path));
    expect(others(followed(held)), runs).toEqual(others(bodies));
    if (excused.length > 0) {
      // Only the baseline after the next listing can show it.
      tally("needing a baseline");
      model.renewLater();
      result = await sync({ ...options, baseline: true });
      runs = note(result);
      expect(followed(await heldBy(model, dir, orphans, runs)), runs).toEqual(bodies);
    }
    expect(result, runs).toMatchObject({ ok: true, failures: [] });
    const { ok, findings, failures } = await audit({ dir, retries: 0 });
    expect({ ok, findings, failures }, runs).toEqual({ ok: true, findings: [], failures: [] });
  } finally {
    await model.close();
    rmSync(dir, { recursive: true, force: true });
  }
}

import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { audit, ls, sync } from "../../dist/index.js";
import { collect, readTree } from "../support/mirror.js";
import { Model, PATHS } from "./model.js";

function fastDirectory() {
  try {
    accessSync("/dev/shm", constants.W_OK);
    return "/dev/shm";
  } catch {
    return tmpdir();
  }
}

/** A step is `["put", path, body, wait]`, `["delete", path, wait]` or a method of the model with its arguments. */
function act(model, [name, ...args]) {
  if (name === "put") model.change(PATHS[args[0]], `${args[0]} is ${args[1]}`, args[2]);
  else if (name === "delete") model.change(PATHS[args[0]], undefined, args[1]);
  else model[name](...args);
}

/** `during` holds `[request, what]`: a step, the name of a fault, or "interrupt". The run may end in any orderly way. */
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
    return await sync({ ...options, ...more, signal: controller.signal });
  } catch (error) {
    if (error.name !== "RsmirrorError" || ["internal", "usage"].includes(error.code)) throw error;
    return { error: error.message };
  } finally {
    model.onRequest = undefined;
  }
}

/** Plays a history that begins with `initial` resources. Then one sync must leave exactly the model's files. */
export async function play({ style, initial, steps }, { settle = true } = {}) {
  const model = await new Model(style).listen();
  const dir = mkdtempSync(join(fastDirectory(), "rsmirror-test-"));
  // Few files make any absence a large share, which the guard would hold back.
  const options = { url: `${model.url}/capabilitylist.xml`, dir, retries: 0, maxDelete: "100%" };
  const trail = [];
  let misled = false;
  const note = ({ sets, error, failures }) => {
    const requests = model.takeRequests().map(({ path, status }) => `${path.slice(0, 30)} ${status}`);
    trail.push(JSON.stringify([error ?? sets.map(({ reason }) => reason), failures, requests.join(", ")]));
    return trail.join("\n");
  };
  try {
    for (let n = 0; n < initial; n++) act(model, ["put", n, 0, n % 2]);
    model.renew();
    for (const step of steps) {
      if (step[0] !== "sync") {
        act(model, step);
        continue;
      }
      const outcome = await troubledSync(model, options, step[1], step[2]);
      const reported = (path) => outcome.failures?.some(({ url }) => url === model.url + path);
      misled ||= !model.denied.splice(0).every(reported);
      note(outcome);
    }
    // Where the documents leave it open whether a resource exists, its 404 is believed. If that was false, only the
    // baseline after the next listing can show it.
    if (misled) model.renewLater();
    if (settle) model.settle();
    const result = await sync({ ...options, baseline: misled });
    const runs = note(result);
    const tree = readTree(dir);
    const records = await collect(ls({ dir }));
    const held = Object.fromEntries(records.map(({ url, path }) => [url.slice(model.url.length), tree[path]]));
    expect(held, runs).toEqual(Object.fromEntries([...model.resources].map(([path, { body }]) => [path, body])));
    expect(Object.keys(tree).sort(), runs).toEqual(records.map(({ path }) => path).sort());
    expect(result, runs).toMatchObject({ ok: true, failures: [] });
    const { ok, findings, failures } = await audit({ dir, retries: 0 });
    expect({ ok, findings, failures }, runs).toEqual({ ok: true, findings: [], failures: [] });
  } finally {
    await model.close();
    rmSync(dir, { recursive: true, force: true });
  }
}

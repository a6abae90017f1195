import { expect } from "vitest";
import { tally } from "../support/soak.js";
import { MEMBERSHIPS, Model, PATHS } from "./model.js";
import { Trial } from "./trial.js";

/** What the histories' `exclude` matches. */
const FILTERED = /^\/a(\/|$)/;

const only = (files, wanted) => Object.fromEntries(Object.entries(files).filter(([path]) => wanted(path)));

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

/** Plays a history that begins with `initial` resources. Then one sync must leave exactly the model's files. */
export async function play({ style, second, initial, steps }, { settle = true } = {}) {
  const model = await Model.of(style, second);
  const trial = new Trial(model, (step) => act(model, step));
  /** Where the documents leave it open whether a resource is in a set, its own answer is believed. These may mislead. */
  const misleading = new Set();
  const heldNow = async () =>
    Object.fromEntries((await trial.held()).map(({ url, text }) => [url.slice(model.url.length), text]));
  try {
    for (let n = 0; n < initial; n++) act(model, ["put", n, 0, n % 2, MEMBERSHIPS[n % 3]]);
    for (const set of model.sets) set.renew();
    for (const step of steps) {
      if (step[0] === "loseState") trial.loseState();
      else if (step[0] !== "sync") act(model, step);
      else {
        const outcome = await trial.troubledSync(step[1], step[2]);
        const reported = (path) => outcome.failures?.some(({ url }) => url === model.url + path);
        for (const path of model.denied.splice(0)) if (!reported(path)) misleading.add(path);
      }
    }
    for (const set of settle ? model.sets : []) set.settle();
    let result = await trial.sync({ exclude: [] });
    const { bodies } = model;
    // A file that a filter has left out is removed only by a listing of its set, which may be gone by now.
    const filtered = steps.some((step) => step[2]?.exclude?.length) && model.sets.some(({ offered }) => !offered);
    const followed = (files) => only(files, (path) => path in bodies || !(filtered && FILTERED.test(path)));
    const held = await heldNow();
    const excused = Object.keys({ ...held, ...bodies }).filter(
      (path) => held[path] !== bodies[path] && (misleading.has(path) || (model.strayed.has(path) && !bodies[path])),
    );
    const others = (files) => only(files, (path) => !excused.includes(path));
    expect(others(followed(held)), trial.runs).toEqual(others(bodies));
    if (excused.length > 0) {
      // Only the baseline after the next listing can show it.
      tally("needing a baseline");
      model.renewLater();
      result = await trial.sync({ baseline: true });
      expect(followed(await heldNow()), trial.runs).toEqual(bodies);
    }
    expect(result, trial.runs).toMatchObject({ ok: true, failures: [] });
    await trial.expectCleanAudit();
  } finally {
    await trial.close();
  }
}

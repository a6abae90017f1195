import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { readTree } from "../support/mirror.js";
import { FeedModel, SHAPES } from "./feed-model.js";
import { Trial } from "./trial.js";

/** Removes the `n`th file of a mirror, or gives it other bytes of the same length. */
function damage(dir, n, remove) {
  const files = Object.entries(readTree(dir)).sort();
  if (files.length === 0) return;
  const [path, text] = files[n % files.length];
  if (remove) rmSync(join(dir, path));
  else writeFileSync(join(dir, path), "?".repeat(text.length));
}

/**
 * Plays a history that begins with `initial` entries. Then one sync must leave exactly the model's files, with a repair
 * if files were damaged. A step is a run, a mishap of the mirror, or a method of the model with its arguments.
 */
export async function playFeed({ style, initial, steps }) {
  const model = await new FeedModel(style).listen();
  const act = ([name, ...args]) => model[name](...args);
  const trial = new Trial(model, act);
  try {
    for (let n = 0; n < initial; n++) model.put(n, 0, (n + 2) % SHAPES.length, 0, n % 2);
    for (const step of steps) {
      if (step[0] === "loseState") trial.loseState();
      else if (step[0] === "damage") damage(trial.dir, step[1], step[2]);
      else if (step[0] === "sync") await trial.troubledSync(step[1], step[2]);
      else act(step);
    }
    const result = await trial.sync({ exclude: [] });
    if (steps.some(([name]) => name === "damage")) await trial.sync({ repair: true });
    const held = Object.fromEntries((await trial.held()).map(({ path, text }) => [path, text]));
    expect(held, trial.runs).toEqual(model.tree);
    expect(result, trial.runs).toMatchObject({ ok: true, failures: [] });
    await trial.expectCleanAudit();
  } finally {
    await trial.close();
  }
}

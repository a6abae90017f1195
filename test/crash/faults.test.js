import { describe, expect, test } from "vitest";
import { canInject, countCalls, runWithFault, SCENARIOS, stage } from "../support/crash.js";
import { SOAK, SOAK_TIMEOUT, seeded, tally } from "../support/soak.js";

/** How many values of N are tried, evenly spread from a seeded start. In the soak, that is each N. */
const TRIED = 2 * SOAK;

describe.skipIf(!canInject).each(Object.keys(SCENARIOS))("in a %s run", (name) => {
  test.each([
    ["write", "ENOSPC", "disk-full"],
    ["sync", "EIO", "io-error"],
    ["rename", "EIO", "io-error"],
  ])("the Nth %s fails with %s", { timeout: SOAK_TIMEOUT }, async (call, error, code) => {
    const scene = await stage(name, 3);
    scene.reset();
    const { stderr } = await runWithFault(scene.args, scene.dir, { call, at: 0 });
    const calls = countCalls(stderr, call);
    expect(calls).toBeGreaterThanOrEqual(3);
    const step = Math.ceil(calls / TRIED);
    let faults = 0;
    for (let at = 1 + seeded(name + call)(step); at <= calls; at += step) {
      scene.reset();
      const result = await runWithFault(scene.args, scene.dir, { call, at, error });
      const note = `${call} ${at} of ${calls}: ${result.stderr}`;
      expect(result.signal, note).toBeNull();
      // Only tidying up may fail unnoticed. On a slow machine, the number of calls also varies a little.
      const harmless =
        !/^fault in /m.test(result.stderr) || /^fault in .*(\.seal|mirror\.json\.new|\.rsmirror)$/m.test(result.stderr);
      if (!(harmless && result.code === 0)) expect([result.code, result.json.error?.code], note).toEqual([1, code]);
      await scene.verify(note);
      if (/^fault in /m.test(result.stderr)) faults++;
    }
    expect(faults, "calls that were made to fail").toBeGreaterThan(0);
    tally("failed calls", faults);
  });
});

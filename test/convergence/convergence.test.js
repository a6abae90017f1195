import fc from "fast-check";
import { expect, test } from "vitest";
import { rounds, SEED, SOAK_TIMEOUT, tally } from "../support/soak.js";
import found from "./found.json" with { type: "json" };
import { history } from "./histories.js";
import { play } from "./play.js";

test("after any history, one quiet sync leaves the model's files", { timeout: SOAK_TIMEOUT }, async () => {
  const property = fc.asyncProperty(history, (drawn) => play(drawn).then(() => tally("histories")));
  // Shrinking takes hundreds of histories, so it is asked for with SHRINK=1.
  await fc.assert(property, { seed: SEED, numRuns: rounds(100), endOnFailure: !process.env.SHRINK });
});

const plain = { dialect: "1.1", hash: "md5", listing: "cached", changeList: true };

// Histories that once failed, reduced.
test.each(Object.entries(found))("%s", (_, known) => play(known));

test("the check fails for a Source that keeps a change to itself", async () => {
  const steps = [["sync"], ["put", 0, 1, 10], ["retire", true], ["sync"]];
  await play({ style: plain, initial: 1, steps });
  await expect(play({ style: plain, initial: 1, steps }, { settle: false })).rejects.toThrow("deeply equal");
});

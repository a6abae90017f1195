import fc from "fast-check";
import { expect, test } from "vitest";
import { rounds, SEED, SOAK_TIMEOUT, tally } from "../support/soak.js";
import { feedHistory } from "./feed-histories.js";
import found from "./found-feeds.json" with { type: "json" };
import { playFeed } from "./play-feed.js";

test("after any history of a feed, one quiet sync leaves the model's files", { timeout: SOAK_TIMEOUT }, async () => {
  const property = fc.asyncProperty(feedHistory, (drawn) =>
    playFeed(drawn).then(() => {
      tally("histories");
      tally("of feeds");
    }),
  );
  await fc.assert(property, { seed: SEED, numRuns: rounds(50), endOnFailure: !process.env.SHRINK });
});

// Histories that once failed, reduced.
test.each(Object.entries(found))("%s", (_, known) => playFeed(known));

test("the check fails for a feed that keeps a change to itself", async () => {
  const history = (...steps) => playFeed({ style: { kind: "archived" }, initial: 1, steps });
  await history(["sync"], ["put", 0, 1]);
  await expect(history(["sync"], ["changeSilently", 0])).rejects.toThrow("deeply equal");
});

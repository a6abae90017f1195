import fc from "fast-check";
import { expect, test } from "vitest";
import { rounds, SEED, SOAK_TIMEOUT, tally } from "../support/soak.js";
import { history } from "./histories.js";
import { play } from "./play.js";

test("after any history, one quiet sync leaves the model's files", { timeout: SOAK_TIMEOUT }, async () => {
  const property = fc.asyncProperty(history, (drawn) => play(drawn).then(() => tally("histories")));
  // Shrinking takes hundreds of histories, so it is asked for with SHRINK=1.
  await fc.assert(property, { seed: SEED, numRuns: rounds(60), endOnFailure: !process.env.SHRINK });
});

const plain = { dialect: "1.1", hash: "md5", listing: "cached", changeList: true };
const dumped = { ...plain, listing: "none", dump: true };

test.each([
  [
    "an archive that was down during the first sync is read by the next",
    { style: dumped, initial: 5 },
    [
      ["put", 9, 0, 1],
      ["retire", false],
      ["retire", false],
      ["sync", [[6, "reset"]]],
    ],
  ],
  [
    "a listing that was older than the changes is taken up as soon as it is renewed",
    { style: plain, initial: 4 },
    [["delete", 3, 1], ["put", 5, 0, 1], ["retire", true], ["sync"]],
  ],
  [
    "a gap is closed by an archive that appears later",
    { style: dumped, initial: 2 },
    [["sync"], ["put", 0, 1, 10], ["delete", 1, 10], ["sync", [[1, ["retire", false]]]]],
  ],
  [
    "an archived list that ends at our position is read for its last instant",
    { style: plain, initial: 3 },
    [["put", 9, 0, 10], ["sync"], ["put", 0, 1, 0], ["closeList"], ["retire", false]],
  ],
  [
    "a lastmod from before its Change List does not order the changes",
    { style: { ...plain, dialect: "1.1 with only old lastmods", hash: null, listing: "live" }, initial: 3 },
    [["closeList"], ["sync", [[4, ["put", 0, 2, 10]]]], ["delete", 0, 0], ["put", 0, 1, 0]],
  ],
  [
    "a set that was dropped for a moment takes its resources back",
    { style: { ...dumped, dialect: "1.0", hash: "sha-256", changeDump: true }, initial: 5 },
    JSON.parse(`[["delete",1,0],["put",6,2,100000],["put",0,2,10],["delete",2,100000],
      ["sync",[[6,"error"],[2,"error"],[18,["closeList"]],[10,["put",2,3,100000]],[4,["delete",2,0]],[0,"page"]],{}],
      ["put",2,3,0],["closeList"],["delete",1,10],["pack"],
      ["sync",[[13,["put",2,2,0]],[6,"gone"],[3,["put",0,1,0]]],{"dumps":false}],["put",0,3,0],
      ["sync",[[4,"cut"],[0,"gone"],[2,["delete",8,10]]],{"baseline":true}],["renewDump"],["closeList"]]`),
  ],
  [
    "an empty dump has a time, after which lost changes are a gap",
    { style: dumped, initial: 0 },
    [["sync"], ["put", 0, 1, 10], ["retire", true], ["sync"]],
  ],
])("%s", (_, start, steps) => play({ ...start, steps }));

test("the check fails for a Source that keeps a change to itself", async () => {
  const steps = [["sync"], ["put", 0, 1, 10], ["retire", true], ["sync"]];
  await play({ style: plain, initial: 1, steps });
  await expect(play({ style: plain, initial: 1, steps }, { settle: false })).rejects.toThrow("deeply equal");
});

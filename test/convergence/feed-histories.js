import fc from "fast-check";
import { ENTRIES, SHAPES } from "./feed-model.js";
import { record, step, syncStep, wait, weighted } from "./histories.js";

const kind = fc.constantFrom("archived", "complete", "archived", "complete with tombstones");

const style = record({
  kind,
  subfeeds: fc.option(fc.tuple(kind, kind), { freq: 2, nil: undefined }),
  compact: fc.boolean(),
  hash: fc.boolean(),
  length: fc.boolean(),
  etags: fc.boolean(),
});

// Most changes go to a few entries and a few bodies, so that they meet and old versions come back.
const entry = fc.oneof(fc.nat(1), fc.nat(ENTRIES.length - 1));
const version = [entry, fc.nat(3), fc.nat(SHAPES.length - 1), fc.nat(1), wait];
const change = weighted(
  [3, step("put", ...version)],
  [1, step("put", ...version, fc.nat(1))],
  [2, step("delete", entry, wait)],
);
const publication = weighted([8, step("archive", fc.nat(2))], [4, step("offer", fc.nat(1), fc.boolean())]);
const sync = syncStep(change, publication, ["*.png"], ["0.*", "/files/1/"]);
const mishap = fc.oneof(step("loseState"), step("move"), step("damage", fc.nat(9), fc.boolean()));

export const feedHistory = record({
  style,
  initial: fc.nat(ENTRIES.length),
  steps: fc.array(weighted([20, change], [10, publication], [16, sync], [3, mishap]), { maxLength: 26, size: "max" }),
});

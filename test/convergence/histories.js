import fc from "fast-check";
import { FAULT_KINDS, MEMBERSHIPS, PATHS } from "./model.js";
import { DIALECTS, MIXTURES } from "./published-set.js";

export const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
export const record = (fields) => fc.record(fields, { noNullPrototype: true });
export const step = (name, ...args) => fc.tuple(fc.constant(name), ...args);

const software = record({
  dialect: fc.constantFrom(...Object.keys(DIALECTS)),
  hash: fc.constantFrom("md5", null, "sha-256", null),
  mixed: fc.constantFrom(undefined, undefined, undefined, ...Object.keys(MIXTURES)),
  contents: fc.boolean(),
  etags: fc.boolean(),
});

const documents = record({
  listing: fc.constantFrom("live", "cached", "none"),
  parts: fc.boolean(),
  dump: fc.boolean(),
  changeList: fc.constantFrom(true, true, false),
  changeDump: fc.boolean(),
});

const possible = (drawn, { dialect }) => ({
  ...drawn,
  dump: drawn.dump || drawn.listing === "none",
  changeDump: drawn.changeDump && dialect !== "draft",
});

// Most changes go to a few URLs and a few bodies, so that they meet and old versions come back.
const path = fc.oneof(fc.nat(2), fc.nat(PATHS.length - 1));
export const wait = fc.constantFrom(10, 0, 0, 1, 100_000);
const change = weighted(
  [2, step("put", path, fc.nat(3), wait)],
  [1, step("put", path, fc.nat(3), wait, fc.constantFrom(...MEMBERSHIPS))],
  [2, step("delete", path, wait)],
);
const ofOneSet = fc.oneof(
  ...["renewListing", "renewDump", "closeList", "pack"].map((name) => step(name)),
  step("retire", fc.boolean()),
);
const publication = weighted(
  [6, ofOneSet],
  [3, step("second", ofOneSet)],
  [1, step("second", step("offer", fc.boolean()))],
);

/** A run with unusual options or none, during which the Source changes and fails. `filters` are lists of globs. */
export function syncStep(change, publication, ...filters) {
  const trouble = weighted(
    [4, change],
    [2, publication],
    [4, fc.constantFrom(...FAULT_KINDS)],
    [1, fc.constant("interrupt")],
  );
  const during = fc.array(fc.tuple(fc.oneof(fc.nat(6), fc.nat(20)), trouble), { maxLength: 6 });
  const unusual = fc.constantFrom(
    ...[{ dumps: false }, { delete: false }, { maxDelete: 0 }, { dryRun: true }, { repair: true }],
    ...[...filters, []].map((exclude) => ({ exclude })),
  );
  return step("sync", during, weighted([4, fc.constant({})], [1, fc.constant({ baseline: true })], [4, unusual]));
}

const sync = syncStep(change, publication, ["**/a", "**/a/**"]);

export const history = record({
  common: software,
  first: documents,
  second: fc.option(documents, { freq: 2, nil: undefined }),
  initial: fc.nat(PATHS.length),
  steps: fc.array(weighted([24, change], [16, publication], [12, sync], [1, step("loseState")]), {
    maxLength: 26,
    size: "max",
  }),
}).map(({ common, first, second, ...rest }) => ({
  style: { ...common, ...possible(first, common) },
  second: second && possible(second, common),
  ...rest,
}));

import fc from "fast-check";
import { DIALECTS, FAULT_KINDS, PATHS } from "./model.js";

const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const step = (name, ...args) => fc.tuple(fc.constant(name), ...args);

const style = fc
  .record(
    {
      dialect: fc.constantFrom(...Object.keys(DIALECTS)),
      hash: fc.constantFrom("md5", null, "sha-256", null),
      listing: fc.constantFrom("live", "cached", "none"),
      parts: fc.boolean(),
      dump: fc.boolean(),
      changeList: fc.constantFrom(true, true, false),
      changeDump: fc.boolean(),
      contents: fc.boolean(),
      etags: fc.boolean(),
    },
    { noNullPrototype: true },
  )
  .map((drawn) => ({
    ...drawn,
    dump: drawn.dump || drawn.listing === "none",
    changeDump: drawn.changeDump && drawn.dialect !== "draft",
  }));

// Most changes go to a few URLs and a few bodies, so that they meet and old versions come back.
const path = fc.oneof(fc.nat(2), fc.nat(PATHS.length - 1));
const wait = fc.constantFrom(10, 0, 0, 1, 100_000);
const change = weighted([3, step("put", path, fc.nat(3), wait)], [2, step("delete", path, wait)]);
const publication = weighted(
  [2, step("renewListing")],
  [2, step("renewDump")],
  [2, step("closeList")],
  [2, step("pack")],
  [2, step("retire", fc.boolean())],
);
const trouble = weighted(
  [4, change],
  [2, publication],
  [4, fc.constantFrom(...FAULT_KINDS)],
  [1, fc.constant("interrupt")],
);
const during = fc.array(fc.tuple(fc.oneof(fc.nat(6), fc.nat(18)), trouble), { maxLength: 6 });
const sync = step("sync", during, fc.constantFrom({}, {}, {}, { baseline: true }, { dumps: false }));

export const history = fc.record(
  {
    style,
    initial: fc.nat(PATHS.length),
    steps: fc.array(weighted([6, change], [3, publication], [3, sync]), { maxLength: 24, size: "max" }),
  },
  { noNullPrototype: true },
);

/**
 * `npm run test:quick` runs the first tests of one file from each folder of test/. So name here the file that shows
 * an area's main job, and begin that file with its ordinary cases.
 */
export const QUICK_FILES = [
  "atom/collect",
  "audit/audit",
  "cli/queries",
  "config/file",
  "convergence/convergence",
  "crash/own-hashes",
  "discovery/discovery",
  "docs/getting-started",
  "documents/reader",
  "dumps/resource-dumps",
  "formats/formats",
  "http/faults",
  "inspect/inspect",
  "logging/log",
  "mirror/tree",
  "oai-pmh/harvest",
  "preserve/versions",
  "report/report",
  "serve/feed",
  "signposting/follow",
  "sources/dspace",
  "sync/incremental",
  "tooling/quick",
  "usage/report",
].map((name) => `test/${name}.test.js`);

export const QUICK_TESTS_A_FILE = 3;

import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { QUICK_FILES } from "../support/quick.js";

test("test/support/quick.js names a file from each folder of tests, and none that has gone", () => {
  const files = readdirSync(new URL("..", import.meta.url), { recursive: true })
    .filter((path) => /\/.*\.test\.[jt]s$/.test(path))
    .map((path) => `test/${path}`);
  const areas = (paths) => [...new Set(paths.map((path) => path.split("/")[1]))].sort();
  expect(QUICK_FILES.filter((file) => !files.includes(file))).toEqual([]);
  expect(areas(QUICK_FILES)).toEqual(areas(files));
});

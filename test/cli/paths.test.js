import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

const library = await import("../../dist/index.js");
const S3 = "s3://bucket/m";

test("a URL in the place of a path is wrong usage, and nothing is made or requested", async () => {
  const source = await Source.of({ "/a": "a" });
  const cwd = tempDir();
  for (const args of [
    ["sync", source.url, S3],
    ["sync", "m", source.url],
    ["sync", source.url, "m", "--state", "gs://bucket/state"],
    ["audit", S3, "--report", "r.html"],
    ["ls", S3, "--failed"],
  ]) {
    const { code, stderr } = await rsmirror(args, { cwd });
    expect([args, code, stderr]).toEqual([args, 2, expect.stringContaining("URL")]);
  }
  expect([readdirSync(cwd), source.requests]).toEqual([[], []]);
});

const WITH_DIR = "sync audit status ls log trash restore forget serve harvestUsage usageStatus usageReport serveUsage";

test.each([
  ...WITH_DIR.split(" ").map((name) => [name, { dir: S3 }]),
  ["sync", { dir: "file:///srv/m" }],
  ["sync", { dir: "s3:/bucket/m" }],
  ["sync", { report: [`${S3}.html`] }],
  ["serve", { state: S3 }],
  ["restore", { path: ".", to: "sftp://me:s3cret@host/m" }],
  ["mergeReports", { files: [`${S3}.json`], report: [] }],
  ["mergeReports", { files: [], report: [`${S3}.html`] }],
  ["provideUsage", { logs: [S3] }],
  ["provideUsage", { logs: [], saltFile: S3 }],
])("%s refuses %j", async (name, options) => {
  const outcome = library[name]({ dir: tempDir(), ...options });
  const error = await (outcome.next ? collect(outcome) : outcome).catch((error) => error);
  expect(error).toMatchObject({ code: "usage", message: expect.stringContaining("must be a local path") });
  expect(error.message).not.toContain("s3cret");
});

test.each(["./s3:/m", "copy:2024"])("%s is a path", async (dir) => {
  const source = await Source.of({ "/a": "a" });
  const cwd = tempDir();
  expect((await rsmirror(["sync", source.url, dir], { cwd })).code).toBe(0);
  expect(Object.values(readTree(`${cwd}/${dir}`))).toEqual(["a"]);
});

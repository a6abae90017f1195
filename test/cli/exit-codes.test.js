import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { status, sync } from "../../dist/index.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { mirrored, numbered } from "../support/sync.js";

test("0: the summary is on standard output, and the log on standard error", async () => {
  const source = await Source.of(numbered(2));
  const { code, stdout, stderr } = await rsmirror(["sync", source.url, tempDir()]);
  expect(code).toBe(0);
  expect(stdout).toMatch(/^In sync: 2 created, 0 updated, 0 deleted, 0 unchanged \(6 B in .*\)\n$/);
  expect(stderr).toContain("baseline, as this is the first sync");
  expect(stderr).not.toContain("\x1b");
});

describe("1", () => {
  test("for a Source that cannot be used", async () => {
    const source = await Source.of();
    source.routes.set("/resourcelist.xml", { status: 500 });
    const result = await rsmirror(["sync", source.url, tempDir(), "--retries", "0", "--json"]);
    expect(result.code).toBe(1);
    expect(result.json).toEqual({
      ok: false,
      error: { code: "http-500", message: expect.stringContaining(source.url) },
    });
  });

  test.each(["sync", "status", "ls", "log"])("for %s of something that is no mirror", async (command) => {
    const dir = join(tempDir(), "none");
    const result = await rsmirror([command, dir, "--json"]);
    expect([result.code, result.json.error.code, existsSync(dir)]).toEqual([1, "not-a-mirror", false]);
  });

  test("with nothing on standard output, without --json", async () => {
    expect(await rsmirror(["status", tempDir()])).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringMatching(/^rsmirror: .* is not a mirror\. Make one with.*\n$/),
    });
  });
});

test.each([
  ["mirror", "unknown command"],
  ["sync", "missing required argument"],
  ["sync http://127.0.0.1:1/", "rsmirror sync URL DIR"],
  ["sync dir --dry-rum", "--dry-run"],
  ["sync dir --concurrency 0", "at least 1"],
  ["sync dir --shard 0/2", "2/8"],
  ["ls dir --format md5sum", "neither --json"],
  ["log dir --since yesterday", "whole number"],
])("2: %s", async (line, advice) => {
  const result = await rsmirror([...line.split(" "), "--json"], { cwd: tempDir() });
  expect(result.code).toBe(2);
  expect(result.json).toEqual({ ok: false, error: { code: "usage", message: expect.stringContaining(advice) } });
});

describe("3", () => {
  test("for failed resources, saying what to do", async () => {
    const source = await Source.of(numbered(13));
    for (const path of Object.keys(numbered(12))) source.routes.set(path, { status: 403 });
    const dir = tempDir();
    const { code, stdout } = await rsmirror(["sync", source.url, dir]);
    expect(code).toBe(3);
    expect(stdout).toContain(`failed: [http-403] ${source.url}/f0: HTTP 403`);
    expect(stdout).toContain(`2 more: rsmirror ls --failed ${dir}`);
    expect(stdout).toMatch(/Not in sync: 1 created.* 12 failed/);
  });

  test("for withheld deletions, naming an option that works", async () => {
    const { source, dir } = await mirrored(numbered(2), { capabilities: ["resourcelist"] });
    source.resources.clear();
    const { code, stdout } = await rsmirror(["sync", dir]);
    expect(code).toBe(3);
    const result = await rsmirror(["sync", dir, "--json", ...stdout.match(/--max-delete \d+/)[0].split(" ")]);
    expect([result.code, result.json.deleted]).toEqual([0, 2]);
  });
});

test.each([
  ["SIGINT", 130],
  ["SIGTERM", 143],
])("%s ends with %i, and progress is kept", async (signal, code) => {
  const source = await Source.of(numbered(10));
  const dir = tempDir();
  source.failNext("/f8", () => running.child.kill(signal));
  const running = rsmirror(["sync", source.url, dir, "--json", "--concurrency", "1"]);
  const result = await running;
  expect([result.code, result.json.ok, result.json.error.code]).toEqual([code, false, "interrupted"]);
  const { files } = await status({ dir });
  expect(files).toBeGreaterThan(0);
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 10 - files });
  expect(readTree(dir)).toEqual(source.files());
});

test.each(["", "sync", "status", "ls", "log", "forget", "inspect"])("%s --help has examples", async (command) => {
  const { code, stdout } = await rsmirror([command, "--help"].filter(Boolean));
  expect(code).toBe(0);
  expect(stdout).toContain(`Examples:\n  rsmirror ${command}`);
});

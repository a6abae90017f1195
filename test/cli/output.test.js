import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, existsSync, openSync } from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ProgressDisplay } from "../../dist/cli/progress.js";
import { BIN, cleanEnv, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { mirrored, numbered } from "../support/sync.js";
import { urlset } from "../support/xml.js";

/** Runs the command with one of its outputs closed by the reader. */
async function withClosed(stream, args) {
  const child = spawn(process.execPath, [BIN, ...args], { env: cleanEnv() });
  child[stream].destroy();
  const [[code], rest] = await Promise.all([
    once(child, "close"),
    child[stream === "stdout" ? "stderr" : "stdout"].toArray(),
  ]);
  return { code, rest: rest.join("") };
}

test("a listing whose reader has gone ends quietly", async () => {
  const { dir } = await mirrored(numbered(400, `/${"long".repeat(40)}`));
  for (const args of [["ls"], ["ls", "--format", "sha256sum"], ["log", "--json"], ["status"]]) {
    expect(await withClosed("stdout", [...args, dir])).toEqual({ code: 0, rest: "" });
  }
});

test.each(["stdout", "stderr"])("a sync does its job and keeps its exit code with %s closed", async (stream) => {
  const source = await Source.of(numbered(3));
  source.routes.set("/f0", { status: 403 });
  const dir = tempDir();
  expect((await withClosed(stream, ["sync", source.url, dir])).code).toBe(3);
  expect(Object.keys(readTree(dir))).toHaveLength(2);
});

test.skipIf(!existsSync("/dev/full")).each(["ls", "log", "status"])(
  "%s fails if its output cannot be written",
  async (command) => {
    const { dir } = await mirrored(numbered(1));
    const full = openSync("/dev/full", "w");
    onTestFinished(() => closeSync(full));
    const child = spawn(process.execPath, [BIN, command, dir], { env: cleanEnv(), stdio: ["ignore", full, "pipe"] });
    const [[code], stderr] = await Promise.all([once(child, "close"), child.stderr.toArray()]);
    expect([code, stderr.join("")]).toEqual([1, expect.stringContaining("ENOSPC")]);
  },
);

test("control characters from a Source never reach the terminal", async () => {
  const nasty = "\u009b31m\u007f\u202e\u2028";
  const source = await Source.of({ "/%1B%5B31m%0D%C2%9B": "a" }, { capabilities: ["resourcelist"] });
  const entries = [
    { loc: `${source.url}/%1B%5B31m%0D%C2%9B`, type: nasty, lastmod: nasty, links: [{ rel: nasty, href: nasty }] },
    { loc: `${source.url}/missing${nasty}`, hash: `${nasty}:00`, length: nasty },
    { loc: `urn:${nasty}` },
  ];
  source.routes.set("/resourcelist.xml", urlset(source.head("resourcelist"), entries));
  const dir = tempDir();
  const lines = [
    ["sync", source.url, dir, "--dry-run"],
    ["sync", source.url, dir],
    ["sync", dir, "--json"],
    ["status", dir],
    ["ls", dir],
    ["ls", dir, "--json"],
    ["ls", dir, "--failed"],
    ["log", dir],
  ];
  let all = "";
  for (const args of lines) {
    const result = await rsmirror(args);
    if (args.includes("--json")) expect(result.jsonLines).toHaveLength(1);
    all += result.stdout + result.stderr;
  }
  expect(all).toContain("\\u009b31m");
  expect(all.replace(/[\t\n]/g, "")).not.toMatch(/[\p{Cc}\u202e\u2028]/u);
});

describe("progress without a terminal", () => {
  test("is a line now and then, ever more rarely, with rate and time left", () => {
    let now = 0;
    const lines = [];
    onTestFinished(() => vi.restoreAllMocks());
    vi.spyOn(performance, "now").mockImplementation(() => now);
    vi.spyOn(process.stderr, "write").mockImplementation((line) => lines.push(line));
    const display = new ProgressDisplay();
    for (let done = 0; done <= 1800; done++, now += 2000) {
      display.show({
        type: "progress",
        phase: "transfer",
        done,
        total: 1800,
        bytes: done * 4000,
        totalBytes: 7_200_000,
      });
    }
    expect(lines[0]).toBe("Syncing: 5/1,800  20.0 kB  0.5/s  2.0 kB/s  59 min 50 s left\n");
    expect(lines).toHaveLength(15);
  });
});

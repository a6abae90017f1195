import { spawnSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ls } from "../../dist/index.js";
import { collect, rsmirror } from "../support/mirror.js";
import { Sets } from "../support/sets.js";
import { Source } from "../support/source.js";
import { mirrored, mirrorOf, numbered } from "../support/sync.js";
import { md5, time } from "../support/xml.js";

const rows = ({ stdout }) =>
  stdout
    .split("\n")
    .slice(0, -1)
    .map((line) => line.split("\t"));

test("ls prints a line for each file, as columns or as JSON", async () => {
  const { source, dir } = await mirrored({ "/a%20b": "text" });
  const [url, path] = [`${source.url}/a%20b`, `${source.folder}/a b`];
  expect(rows(await rsmirror(["ls", dir]))).toEqual([["4", time(10), path, url]]);
  expect((await rsmirror(["ls", dir, "--json"])).jsonLines).toMatchObject([
    { url, path, length: 4, hashes: { md5: md5("text") }, lastmod: time(10) },
  ]);
});

test("ls URL takes a resource, a prefix, a set or a source", async () => {
  const { source, dir } = await mirrorOf(await Sets.of({ one: ["/p/1", "/p/10"], two: ["/p/10", "/q"] }));
  const listed = async (path) =>
    (await collect(ls({ dir, url: source.url + path }))).map(({ url }) => url.replace(source.url, ""));
  expect(await listed("/p/1")).toEqual(["/p/1"]);
  expect(await listed("/p/")).toEqual(["/p/1", "/p/10"]);
  expect(await listed("/two/capabilitylist.xml")).toEqual(["/p/10", "/q"]);
  expect(await listed("/.well-known/resourcesync")).toEqual(["/p/1", "/p/10", "/q"]);
  expect(await listed("/none")).toEqual([]);
});

test("ls --failed lists the retries, of a set or prefix if one is given", async () => {
  const source = await Sets.of({ one: ["/p/1", "/good"], two: ["/q"] });
  for (const path of ["/p/1", "/q"]) source.hooks.set(path, { status: 410 });
  const { dir } = await mirrorOf(source);
  const failed = (...more) => rsmirror(["ls", "--failed", dir, ...more]);
  expect(rows(await failed())).toHaveLength(2);
  expect(rows(await failed(source.setUrl("two")))).toEqual([["http-410", `${source.url}/q`, "HTTP 410 Gone"]]);
  expect((await failed(`${source.url}/p/`, "--json")).jsonLines).toMatchObject([
    { url: `${source.url}/p/1`, attempts: 1 },
  ]);
});

describe.for(["md5sum", "sha256sum"])("ls --format %s", (tool) => {
  const NAMES = [
    "-",
    "-x",
    "a%20b",
    "%20lead",
    "*star",
    "back%5Cslash",
    "new%0Aline",
    "%C3%A9",
    "%E2%80%AErtl",
    "%C2%9B",
    "q?a=1",
  ];
  const check = (dir, input) => spawnSync(tool, ["-c", "--strict"], { cwd: dir, input, encoding: "utf8" });

  test.skipIf(spawnSync(tool, ["--version"]).status !== 0)("is checked by coreutils, whatever the names", async () => {
    const source = await Source.of(Object.fromEntries(NAMES.map((name) => [`/${name}`, name])));
    const { dir } = await mirrorOf(source, { map: { [`${source.url}/`]: "." } });
    const { code, stdout } = await rsmirror(["ls", dir, "--format", tool]);
    const checked = check(dir, stdout);
    expect([code, checked.status, checked.stdout.match(/: OK$/gm).length]).toEqual([0, 0, NAMES.length]);
    writeFileSync(join(dir, "a b"), "edited");
    expect(check(dir, stdout)).toMatchObject({ status: 1, stdout: expect.stringContaining("a b: FAILED") });
  });
});

test("ls --format vouches for no damaged or missing file in an algorithm that is not on record", async () => {
  const { source, dir } = await mirrored(numbered(3));
  writeFileSync(join(dir, source.folder, "f0"), "rot");
  rmSync(join(dir, source.folder, "f1"));
  const { code, stdout, stderr } = await rsmirror(["ls", dir, "--format", "sha256sum"]);
  expect(code).toBe(3);
  expect(stdout).toMatch(/^\w{64} {2}\S+\/f2\n$/);
  expect(stderr).toMatch(/f0 is left out, as it does not match.*\n.*f1 is left out, as it is missing/);
});

test("log --since gives what came after a number", async () => {
  const { source, dir, run } = await mirrored(numbered(2));
  const { seq } = (await rsmirror(["log", dir, "--json"])).jsonLines.at(-1);
  source.delete("/f0");
  await run();
  const entry = {
    seq: 3,
    time: expect.stringMatching(/Z$/),
    change: "deleted",
    path: `${source.folder}/f0`,
    url: `${source.url}/f0`,
  };
  expect((await rsmirror(["log", dir, "--since", `${seq}`, "--json"])).jsonLines).toEqual([entry]);
  expect(rows(await rsmirror(["log", dir, "--since", "2"]))).toEqual([Object.values({ ...entry, seq: "3" })]);
  expect(await rsmirror(["log", dir, "--since", "3"])).toMatchObject({ code: 0, stdout: "" });
});

test("status shows sources, positions, totals, retries and runs", async () => {
  const source = await Source.of(numbered(3));
  source.routes.set("/f1", { status: 410 });
  const { dir } = await mirrorOf(source, { exclude: ["*.tmp"] });
  const { code, stdout } = await rsmirror(["status", dir]);
  expect(code).toBe(0);
  const facts = [
    "2 files, 6 B",
    "last in sync: never",
    "--exclude '*.tmp'",
    `position: ${time(30)}`,
    "/f1: HTTP 410",
    "2 created, 1 failed",
  ];
  for (const fact of facts) expect(stdout).toContain(fact);
  expect((await rsmirror(["status", dir, "--json"])).json).toMatchObject({
    ok: true,
    files: 2,
    pending: 1,
    sources: [{ url: `${source.url}/`, lastInSync: null, sets: [{ position: time(30) }] }],
    runs: [{ command: "sync", ok: false }],
  });
});

import { describe, expect, test } from "vitest";
import { countOrPercentage, duration, header, mapping, share, size, wholeNumber } from "../../dist/config/values.js";
import { status } from "../../dist/index.js";
import { readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { methods, mirrored, numbered } from "../support/sync.js";

const PARSERS = {
  seconds: duration("s"),
  days: duration("d"),
  size,
  share,
  countOrPercentage,
  wholeNumber,
  header,
  mapping,
};

test.each([
  ["seconds", "90", 90_000],
  ["seconds", "1h 30m", 5_400_000],
  ["seconds", "250ms", 250],
  ["days", "0.5", 43_200_000],
  ["days", "2W", 1_209_600_000],
  ["size", "500", 500],
  ["size", "1.5K", 1536],
  ["size", "2 MB", 2_000_000],
  ["size", "1GiB", 2 ** 30],
  ["share", "2/8", { index: 2, count: 8 }],
  ["countOrPercentage", "0", 0],
  ["countOrPercentage", "2.5%", "2.5%"],
  ["header", "Referer: https://example.org/", { Referer: "https://example.org/" }],
  ["mapping", "https://example.org/?a=b=papers", { "https://example.org/?a=b": "papers" }],
])("%s reads %s", (name, text, value) => expect(PARSERS[name](text)).toEqual(value));

test.each([
  ["seconds", ""],
  ["seconds", "1h30"],
  ["days", "-1"],
  ["days", "1month"],
  ["size", "10Mbit"],
  ["share", "9/8"],
  ["countOrPercentage", "1.5"],
  ["wholeNumber", "1e3"],
  ["header", "no colon"],
  ["mapping", "https://example.org/="],
])("%s refuses %j", (name, text) => expect(() => PARSERS[name](text)).toThrow(/Give|needs/));

test("the options of sync reach the engine", async () => {
  const source = await Source.of({ "/a.pdf": "a", "/b.pdf": "b", "/c.txt": "c", "/d.ps": "d" });
  const dir = tempDir();
  const run = async (line) => (await rsmirror(["sync", source.url, dir, "--json", ...line.split(" ")])).json;
  await run(
    `--include *.pdf --include *.ps --exclude b.* --shard 1/1 --map ${source.url}/=. --set ${source.url}/capabilitylist.xml`,
  );
  expect(readTree(dir)).toEqual({ "a.pdf": "a", "d.ps": "d" });
  source.delete("/a.pdf");
  expect(await run("--dry-run --baseline")).toMatchObject({
    planned: [{ action: "delete" }],
    sets: [{ method: "baseline" }],
  });
  expect(await run("--no-delete")).toMatchObject({ kept: 1, sets: [{ method: "incremental" }] });
  const last = await run("--keep-trash 0 --baseline-every 1ms --include=");
  expect([last.created, last.deleted, methods(last)]).toEqual([1, 1, ["baseline"]]);
  expect(readTrash(dir)).toEqual({});
});

describe("the environment", () => {
  test("gives flags, values and lists, a value a line", async () => {
    const source = await Source.of(numbered(4));
    const env = {
      RSMIRROR_JSON: "yes",
      RSMIRROR_DRY_RUN: "0",
      RSMIRROR_RATE: "",
      RSMIRROR_EXCLUDE: "f0\nf1\n",
      RSMIRROR_HEADER: "X-One: 1\r\nX-Two: a, b",
      RSMIRROR_TOKEN: "sesame",
    };
    const result = await rsmirror(["sync", source.url, tempDir()], { env });
    expect(result.json).toMatchObject({ ok: true, created: 2 });
    expect(source.requests.at(-1).headers).toMatchObject({
      "x-one": "1",
      "x-two": "a, b",
      authorization: "Bearer sesame",
    });
    expect(result.stdout + result.stderr).not.toContain("sesame");
  });

  test("gives way to what is typed", async () => {
    const { source, dir } = await mirrored(numbered(2), { capabilities: ["resourcelist"] });
    source.resources.clear();
    const env = { RSMIRROR_MAX_DELETE: "100%" };
    expect((await rsmirror(["sync", dir, "--max-delete", "1"], { env })).code).toBe(3);
    expect((await rsmirror(["sync", dir, "--json"], { env: { RSMIRROR_NO_DELETE: "1" } })).json.kept).toBe(2);
    expect((await rsmirror(["ls", dir, "--json"], { env: { RSMIRROR_FORMAT: "md5sum" } })).jsonLines).toHaveLength(2);
    expect((await rsmirror(["sync", dir, "--json"], { env })).json.deleted).toBe(2);
  });

  test.each([
    ["RSMIRROR_TIMEOUT", "soon"],
    ["RSMIRROR_NO_DELETE", "maybe"],
  ])("is named when %s is %s", async (name, value) => {
    const result = await rsmirror(["sync", tempDir()], { env: { [name]: value, RSMIRROR_JSON: "1" } });
    expect([result.code, result.json.error.message]).toEqual([2, expect.stringContaining(name)]);
  });

  test("cannot make forget delete", async () => {
    const { source, dir } = await mirrored(numbered(2));
    const { code, stdout } = await rsmirror(["forget", source.url, dir], { env: { RSMIRROR_DELETE: "1" } });
    expect([code, stdout]).toEqual([0, `No longer following ${source.url}/: 2 files kept, 0 moved to the trash\n`]);
    expect(await status({ dir })).toMatchObject({ files: 2, sources: [] });
  });
});

test("forget --delete --json", async () => {
  const { source, dir } = await mirrored(numbered(2));
  const { json } = await rsmirror(["forget", source.url, dir, "--delete", "--json"]);
  expect(json).toEqual({ ok: true, url: `${source.url}/`, kept: 0, deleted: 2, failed: 0 });
});

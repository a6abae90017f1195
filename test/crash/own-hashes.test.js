import { appendFileSync, existsSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, sync } from "../../dist/index.js";
import { readTrash, readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { time } from "../support/xml.js";

/** A mirror of a Source that lists no hashes. */
async function mirrored(files = { "/a": "one", "/b": "two", "/c": "three" }, adapt = () => {}) {
  const source = await Source.of(files, { hash: null });
  adapt(source);
  const dir = tempDir();
  await sync({ url: source.url, dir });
  return {
    source,
    dir,
    copy: join(dir, ".rsmirror/own-hashes.jsonl"),
    /** Loses the state and syncs. Resolves to the resources that were sent. */
    async rebuild() {
      rmSync(join(dir, ".rsmirror/state"), { recursive: true });
      source.takeRequests();
      expect(await sync({ dir })).toMatchObject({ ok: true, warnings: expect.arrayContaining([REBUILT]) });
      const sent = source.takeRequests().filter(({ path, status }) => source.resources.has(path) && status === 200);
      expect(readTree(dir)).toEqual(source.files());
      expect(await audit({ dir })).toMatchObject({ ok: true, ownHash: source.resources.size });
      return sent.map(({ path }) => path).sort();
    },
  };
}

const REBUILT = expect.objectContaining({ code: "state-rebuilt" });

test("a lost state is rebuilt from our own hashes, as often as it is lost", async () => {
  const { source, dir, rebuild } = await mirrored();
  source.put("/a", "ONE");
  await sync({ dir });
  expect(await rebuild()).toEqual([]);
  expect(await rebuild()).toEqual([]);
});

test("a file that has rotted, or changed at the Source, is fetched again", async () => {
  const { source, dir, rebuild } = await mirrored();
  const file = join(dir, source.folder, "a");
  const { mtime } = statSync(file);
  writeFileSync(file, "0ne");
  utimesSync(file, mtime, mtime);
  source.put("/b", "TWO");
  expect(await rebuild()).toEqual(["/a", "/b"]);
  expect(Object.values(readTrash(dir))).toContain("0ne");
});

test("a change that left the lastmod as it was is not taken for applied", async () => {
  const { source, rebuild } = await mirrored();
  source.freezeListing();
  source.put("/a", "ONE");
  source.resources.get("/a").lastmod = source.history.at(-1).lastmod = time(10);
  expect(await rebuild()).toEqual(["/a"]);
});

test("an entry with nothing to compare is asked for with its old validators", async () => {
  const { source, rebuild } = await mirrored(undefined, (bare) => {
    bare.capabilities = ["resourcelist"];
    bare.entry = (path) => ({ loc: bare.url + path });
  });
  source.put("/c", "THREE");
  expect(await rebuild()).toEqual(["/c"]);
});

test("a damaged line costs one download, and spoils no line after it", async () => {
  const { source, dir, copy, rebuild } = await mirrored();
  writeFileSync(copy, readFileSync(copy, "utf8").replace('/b"', '/b\0"'));
  appendFileSync(copy, '\nnull\n{"url":"cut sho');
  source.put("/d", "four");
  await sync({ dir });
  expect(await rebuild()).toEqual(["/b"]);
});

test("the copy is written again if it has gone, and stays short however much changes", async () => {
  const files = Object.fromEntries(Array.from({ length: 500 }, (_, n) => [`/${n}`, "same"]));
  const { source, dir, copy, rebuild } = await mirrored(files, (only) => only.capabilities.pop());
  const lines = () => readFileSync(copy, "utf8").trim().split("\n").length;
  rmSync(copy);
  await sync({ dir });
  expect(lines()).toBe(500);
  for (let round = 0; round < 6; round++) {
    for (const path of Object.keys(files)) source.put(path, "same");
    await sync({ dir });
  }
  expect(lines()).toBe(3500);
  await sync({ dir });
  expect(lines()).toBe(500);
  expect(await rebuild()).toEqual([]);
});

test("a Source with hashes needs no copy", async () => {
  const source = await Source.of({ "/a": "one" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  await sync({ dir });
  expect(existsSync(join(dir, ".rsmirror/own-hashes.jsonl"))).toBe(false);
});

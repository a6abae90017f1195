import { readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { audit, sync, trash } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { inline, site } from "../atom/support.js";
import { canInject, runWithFault } from "../support/crash.js";
import { DumpSource } from "../support/dump-source.js";
import { collect, readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { md5 } from "../support/xml.js";

async function mirrored(files, Kind = Source, settings = {}) {
  const source = await Kind.of(files, settings);
  const dir = tempDir();
  await sync({ url: source.url, dir, map: { [source.url]: "." } });
  return { source, dir };
}

/** `REASON TEXT` of each file in the trash, newest first. */
const versions = async (dir) =>
  (await collect(trash({ dir }))).map(({ reason, location }) => `${reason} ${readFileSync(join(dir, location))}`);

test.each(["md5", null])("files that the Source has emptied can be had back (hash: %s)", async (hash) => {
  const { source, dir } = await mirrored({ "/a": "one", "/d/b": "two", "/gone": "three" }, Source, { hash });
  const { mtime } = statSync(join(dir, "a"));
  for (const path of ["/a", "/d/b"]) source.put(path, "");
  source.delete("/gone");
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 2 });
  expect(readTrash(dir)).toEqual({ "replaced/a": "one", "replaced/d/b": "two", "deleted/gone": "three" });
  const to = tempDir();
  expect((await rsmirror(["trash", dir, ".", "--reason", "replaced", "--restore", "--to", to])).code).toBe(0);
  expect([readTree(to), statSync(join(to, "a")).mtime]).toEqual([{ a: "one", "d/b": "two" }, mtime]);
  await expect(collect(trash({ dir, reason: "updated" }))).rejects.toMatchObject({ code: "usage" });
  await sync({ dir, keepTrash: 0 });
  expect(readTrash(dir)).toEqual({});
});

test("the same bytes under a new date leave nothing in the trash", async () => {
  const { source, dir } = await mirrored({ "/a": "same" }, Source, { hash: null });
  source.put("/a", "same");
  expect(await sync({ dir })).toMatchObject({ ok: true });
  expect(readTrash(dir)).toEqual({});
});

test("a dump and a feed keep what they replace", async () => {
  const { source, dir } = await mirrored({ "/a": "1", "/b": "1" }, DumpSource);
  for (const path of ["/a", "/b"]) source.put(path, "2");
  source.publishDump();
  await sync({ dir, baseline: true });
  expect(readTrash(dir)).toEqual({ "replaced/a": "1", "replaced/b": "1" });

  const feed = await site();
  for (const second of [1, 2]) await feed.publish(inline("urn:a", second));
  expect(await versions(feed.dir)).toEqual(["replaced 1"]);
});

test("every version survives, though the clock stands still between runs", async () => {
  const { source, dir } = await mirrored({ "/a": "1" });
  const now = Date.now() + 60_000;
  onTestFinished(() => vi.restoreAllMocks());
  vi.spyOn(Date, "now").mockReturnValue(now);
  for (const body of ["2", "3"]) {
    source.put("/a", body);
    await sync({ dir });
  }
  source.put("/a", "4");
  const frozen = { NODE_OPTIONS: `--import data:text/javascript,Date.now=()=>${now}` };
  expect((await rsmirror(["sync", dir], { env: frozen })).code).toBe(0);
  expect(await versions(dir)).toEqual(["replaced 3", "replaced 2", "replaced 1"]);
});

test("an update that a writer of format 1 had begun is finished, and keeps the previous version", async () => {
  const { source, dir } = await mirrored({ "/a": "old" });
  await Mirror.use({ dir }, { mode: "write" }, ({ state, temporaries }) => {
    const before = state.resource(`${source.url}/a`);
    writeFileSync(`${temporaries}/x-1`, "new");
    const after = { ...before, hashes: { md5: md5("new") } };
    const move = { kind: "place", path: "a", temp: "/x-1", replaces: { length: 3, mtime: before.mtime } };
    const steps = [{ url: before.url, source: 1, before, after, move, change: "updated" }];
    state.meta.put("intent", { stamp: "20240101T000000.000Z", steps });
    state.meta.put("format", 1);
  });
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 1 });
  expect([readTree(dir), readTrash(dir)]).toEqual([{ a: "new" }, { "replaced/a": "old" }]);
});

test.skipIf(!canInject)("a file that is swapped between a crash and the next run is kept as well", async () => {
  const { source, dir } = await mirrored({ "/a": "1" });
  writeFileSync(join(dir, "a"), "first edit");
  source.put("/a", "2");
  // The first rename is that of the lock file.
  expect((await runWithFault(["sync", dir], dir, { call: "rename", at: 2 })).signal).toBe("SIGKILL");
  expect([readTree(dir), readTrash(dir)]).toEqual([{ a: "first edit" }, { "damaged/a": "first edit" }]);
  writeFileSync(join(dir, "a.new"), "second edit");
  renameSync(join(dir, "a.new"), join(dir, "a"));
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
  expect(await versions(dir)).toEqual(["damaged second edit", "damaged first edit"]);
});

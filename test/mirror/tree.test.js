import { execFileSync } from "node:child_process";
import { lstatSync, mkdirSync, readdirSync, renameSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { forget, sync } from "../../dist/index.js";
import { readTrash, readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { time } from "../support/xml.js";

function plant(root, files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
}

const syncFlat = (source, dir, more) => sync({ url: source.url, dir, map: { [source.url]: "." }, ...more });

test("adopts right files, trashes those in the way, and leaves other foreign ones alone", async () => {
  const source = await Source.of({ "/right": "right", "/wrong": "wrong", "/d/x": "x", "/folder": "file" });
  const dir = tempDir();
  plant(dir, { right: "right", wrong: "WRONG", d: "in the way", notes: "mine", "folder/mine": "mine too" });
  const { ino } = statSync(join(dir, "right"));
  const result = await syncFlat(source, dir);
  expect(result).toMatchObject({ ok: true, created: 3, adopted: 1, warnings: [{ code: "foreign-file", count: 2 }] });
  expect(source.takeDownloads()).toEqual(["/d/x", "/folder", "/wrong"]);
  expect(statSync(join(dir, "right"))).toMatchObject({ ino, mtime: new Date(time(10)) });
  expect(readTrash(dir)).toEqual({ "foreign/wrong": "WRONG", "foreign/d": "in the way" });
  expect(Object.values(readTree(dir)).sort()).toEqual(["file", "mine", "mine too", "right", "wrong", "x"]);

  plant(dir, { "d/mine": "stays" });
  await forget({ url: source.url, dir, delete: true });
  expect(readTree(dir)).toEqual({ notes: "mine", "folder/mine": "mine too", "d/mine": "stays" });
});

test("without a listed hash a file is fetched, and trashed only if it differs", async () => {
  const source = await Source.of({ "/same": "same", "/other": "other" }, { hash: null });
  const dir = tempDir();
  plant(dir, { same: "same", other: "OTHER" });
  expect(await syncFlat(source, dir)).toMatchObject({ ok: true, created: 2, adopted: 0 });
  expect([readTree(dir), readTrash(dir)]).toEqual([{ same: "same", other: "other" }, { "foreign/other": "OTHER" }]);
});

test("an edited file goes to the trash when it is updated, and a failed update leaves the old version", async () => {
  const source = await Source.of({ "/edited": "1", "/failing": "1" });
  const dir = tempDir();
  await syncFlat(source, dir);
  plant(dir, { edited: "my edit" });
  source.put("/edited", "2");
  source.put("/failing", "4");
  source.hooks.set("/failing", "3");
  expect(await sync({ dir, retries: 0 })).toMatchObject({ updated: 1, failures: [{ code: "hash-mismatch" }] });
  expect([readTree(dir), readTrash(dir)]).toEqual([{ edited: "2", failing: "1" }, { "damaged/edited": "my edit" }]);
  expect(readdirSync(join(dir, ".rsmirror/tmp"))).toEqual([]);
});

const snapshot = (root) =>
  readdirSync(root, { recursive: true }).map((path) => [path, lstatSync(join(root, path)).mtimeMs]);

test.each(
  ["a", "a/b", "a/b/file"].flatMap((link) =>
    ["create", "update", "delete", "baseline"].map((change) => [link, change]),
  ),
)("a symbolic link at %s is not followed by a %s", async (link, change) => {
  const source = await Source.of({ "/keep": "keep", "/a/b/file": "old" });
  const [dir, outside] = [tempDir(), tempDir()];
  if (change === "create") plant(dir, { "a/b/file": "old" });
  else await syncFlat(source, dir);
  // Behind the link is the very file that is wanted, so that adopting it would be tempting.
  renameSync(join(dir, link), join(outside, "target"));
  symlinkSync(join(outside, "target"), join(dir, link));
  const before = [snapshot(outside), readTree(outside)];
  if (change === "update") source.put("/a/b/file", "new");
  if (change === "delete") source.delete("/a/b/file");
  expect(await syncFlat(source, dir, { baseline: change === "baseline" })).toMatchObject({ ok: true, adopted: 0 });
  expect([snapshot(outside), readTree(outside)]).toEqual(before);
  if (change === "delete") return;
  for (const path of ["a", "a/b", "a/b/file"]) expect(lstatSync(join(dir, path)).isSymbolicLink()).toBe(false);
  expect(readTree(dir)).toEqual({ keep: "keep", "a/b/file": change === "update" ? "new" : "old" });
});

test("a dangling link, a FIFO or a directory in a file's place holds nothing up", async () => {
  const source = await Source.of({ "/link": "1", "/fifo": "1", "/folder": "1" });
  const [dir, outside] = [tempDir(), tempDir()];
  await syncFlat(source, dir);
  for (const path of source.resources.keys()) rmSync(dir + path);
  symlinkSync(join(outside, "new"), join(dir, "link"));
  execFileSync("mkfifo", [join(dir, "fifo")]);
  plant(dir, { "folder/mine": "mine" });
  expect(await sync({ dir, baseline: true })).toMatchObject({ ok: true });
  expect([readTree(dir), readdirSync(outside)]).toEqual([{ link: "1", fifo: "1", folder: "1" }, []]);
  expect(readTrash(dir)).toEqual({ "damaged/folder/mine": "mine" });
});

test("a mirror may be reached through a link, and moved", async () => {
  const source = await Source.of({ "/a": "a" });
  const root = tempDir();
  mkdirSync(join(root, "volume"));
  symlinkSync("volume", join(root, "link"));
  await sync({ url: source.url, dir: join(root, "link/new/mirror") });
  renameSync(join(root, "volume/new/mirror"), join(root, "moved"));
  source.put("/b", "b");
  expect(await sync({ dir: join(root, "moved") })).toMatchObject({ ok: true, created: 1, warnings: [] });
  expect(readTree(join(root, "moved"))).toEqual(source.files());
});

import { mkdirSync, readFileSync, rmSync, symlinkSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, restore, sync, trash } from "../../dist/index.js";
import { collect, readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { brief, FILES, manyFiles, mirrored, rot } from "./support.js";

test.each(["md5", null])("repairs what is damaged, missing, stale and gone (hash: %s)", async (hash) => {
  const { source, dir, at } = await mirrored({ ...FILES, "/good": "good" }, { hash });
  rot(at("/pdf/1.pdf"));
  rmSync(at("/pdf/2.pdf"));
  source.put("/pdf/3.pdf", "three, revised");
  source.put("/new", "new");
  source.delete("/abs/1");
  const { code, json } = await rsmirror(["audit", dir, "--repair", "--json"]);
  expect([code, json.ok, json.repaired, json.remaining]).toEqual([0, true, 5, 0]);
  expect(readTree(dir)).toEqual(source.files());
  expect(readTrash(dir)).toEqual({
    [`damaged/${source.folder}/pdf/1.pdf`]: "One",
    [`deleted/${source.folder}/abs/1`]: "abstract",
    [`replaced/${source.folder}/pdf/3.pdf`]: "three",
  });
  expect(source.takeDownloads()).not.toContain("/good");
  expect(await audit({ dir })).toMatchObject({ ok: true, found: 0, intact: 5 });
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 0, updated: 0, deleted: 0 });
});

test("a foreign file stays, and so the repair ends with 3; one with the right bytes is adopted", async () => {
  const { source, dir, at } = await mirrored();
  writeFileSync(at("/notes.txt"), "mine");
  writeFileSync(at("/new"), "new");
  source.put("/new", "new");
  const { code, json } = await rsmirror(["audit", dir, "--repair", "--json"]);
  expect(brief(json)).toEqual(["extra /notes.txt", "extra /new repaired", "missing /new repaired"]);
  expect([code, readFileSync(at("/notes.txt"), "utf8"), source.takeDownloads()]).toEqual([3, "mine", []]);
});

test("a repair that fails leaves the file and says why, and the next sync finishes it", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/abs/1"));
  source.hooks.set("/abs/1", "abstrac!");
  const result = await audit({ dir, repair: true, retries: 0 });
  expect(result).toMatchObject({ ok: false, repaired: 0, corrupt: 1 });
  expect(result.findings[0].note).toMatch(/^Not repaired: its hash is/);
  expect(readFileSync(at("/abs/1"), "utf8")).toBe("Abstract");
  source.hooks.clear();
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
  expect(readTree(dir)).toEqual(source.files());
});

test("a repair obeys the deletion guard", async () => {
  const { source, dir } = await mirrored(manyFiles(30), { capabilities: ["resourcelist"] });
  for (let n = 0; n < 15; n++) source.delete(`/f/${n}`);
  const { code, stdout } = await rsmirror(["audit", dir, "--repair"]);
  expect([code, Object.keys(readTree(dir)).length]).toEqual([3, 30]);
  expect(stdout).toContain("--max-delete 15");
  expect(await audit({ dir, repair: true, maxDelete: 15 })).toMatchObject({ ok: true, repaired: 15 });
  expect(readTree(dir)).toEqual(source.files());
});

test("a quick repair puts a wrong time right without a download", async () => {
  const { source, dir, at } = await mirrored();
  utimesSync(at("/abs/1"), 1, 1);
  expect(await audit({ dir, quick: true, repair: true })).toMatchObject({ ok: true, repaired: 1 });
  expect(await audit({ dir, quick: true })).toMatchObject({ ok: true, found: 0 });
  expect(source.takeDownloads()).toEqual([]);
});

test("lists the trash, and restores from it without overwriting", async () => {
  const { source, dir, at } = await mirrored();
  expect((await rsmirror(["trash", dir])).stdout).toBe("");
  rot(at("/pdf/1.pdf"));
  await audit({ dir, repair: true });
  writeFileSync(at("/pdf/1.pdf"), "edited");
  source.delete("/pdf/2.pdf");
  source.delete("/abs/1");
  await audit({ dir, repair: true });
  const listed = (await rsmirror(["trash", dir, `${source.folder}/pdf/`, "--json"])).jsonLines;
  expect(listed.map(({ reason, location }) => [reason, readFileSync(join(dir, location), "utf8")])).toEqual([
    ["deleted", "two"],
    ["damaged", "edited"],
    ["damaged", "One"],
  ]);

  const to = tempDir();
  expect(await restore({ dir, path: `${source.folder}/pdf/1.pdf`, to })).toMatchObject({ ok: true, restored: 1 });
  expect(readTree(to)).toEqual({ [`${source.folder}/pdf/1.pdf`]: "edited" });

  const { code, json } = await rsmirror(["trash", dir, ".", "--restore", "--json"]);
  expect([code, json.restored, json.blockedPaths]).toEqual([3, 2, [`${source.folder}/pdf/1.pdf`]]);
  expect(["/pdf/1.pdf", "/pdf/2.pdf"].map((path) => readFileSync(at(path), "utf8"))).toEqual(["one", "two"]);
  expect(await collect(trash({ dir }))).toHaveLength(2);
  for (const path of ["nothing", "../..", ""]) expect((await rsmirror(["trash", dir, path, "--restore"])).code).toBe(2);
});

test("restores nothing through a link", async () => {
  const { source, dir, at } = await mirrored();
  source.delete("/abs/1");
  await sync({ dir });
  const outside = join(tempDir(), "outside");
  mkdirSync(outside);
  symlinkSync(outside, at("/abs"));
  expect(await restore({ dir, path: "." })).toMatchObject({ ok: false, blocked: 1 });
  expect(readTree(outside)).toEqual({});
});

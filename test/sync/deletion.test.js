import { readdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { status } from "../../dist/index.js";
import { readTrash, readTree } from "../support/mirror.js";
import { codes, mirrored, numbered } from "../support/sync.js";

const DAY = 86_400_000;
const LISTS_ONLY = { capabilities: ["resourcelist"] };

async function shrunk(count, gone, settings = LISTS_ONLY) {
  const mirror = await mirrored(numbered(count), settings);
  for (let n = 0; n < gone; n++) mirror.source.delete(`/f${n}`);
  return mirror;
}

describe("the guard", () => {
  test.each([
    [11, 10, undefined, "removed"],
    [55, 11, undefined, "removed"],
    [54, 11, undefined, "withheld"],
    [1, 1, undefined, "withheld"],
    [10, 10, undefined, "withheld"],
    [3, 3, 3, "removed"],
    [9, 3, 2, "withheld"],
    [9, 1, 0, "withheld"],
    [20, 15, "75%", "removed"],
    [20, 15, "74.9%", "withheld"],
    [3, 3, "100%", "removed"],
  ])("of %i resources, %i absent with maxDelete %s are %s", async (count, gone, maxDelete, fate) => {
    const { run, held } = await shrunk(count, gone);
    const deleted = fate === "removed" ? gone : 0;
    expect(await run({ maxDelete })).toMatchObject({ ok: deleted > 0, deleted, withheld: gone - deleted });
    expect(Object.keys(held())).toHaveLength(count - deleted);
  });

  test("applies the rest, and objects on every run until it is answered", async () => {
    const { source, dir, run } = await shrunk(20, 12);
    source.put("/new", "new");
    const result = await run();
    expect(result).toMatchObject({ ok: false, created: 1, withheld: 12, failed: 0 });
    expect(result.warnings).toMatchObject([
      { code: "deletions-withheld", message: expect.stringContaining("--max-delete 12") },
    ]);
    expect(await run()).toMatchObject({ ok: false, withheld: 12 });
    expect(await run({ maxDelete: 12 })).toMatchObject({ ok: true, deleted: 12 });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("is not got round by an incremental run", async () => {
    const { source, run } = await shrunk(20, 12, {});
    source.history.length = 20;
    expect(await run({ baseline: true })).toMatchObject({ withheld: 12 });
    expect(await run()).toMatchObject({ ok: false, withheld: 12 });
  });

  test("is content when the listing comes back", async () => {
    const { source, run } = await shrunk(3, 3);
    await run();
    for (const [path, body] of Object.entries(numbered(3))) source.put(path, body);
    expect(await run()).toMatchObject({ ok: true, unchanged: 3 });
    expect(source.takeDownloads()).toEqual([]);
  });

  test.each([false, true])("lets announced deletions through, with baseline: %s", async (baseline) => {
    const { run } = await shrunk(12, 12, {});
    expect(await run({ baseline, maxDelete: 0 })).toMatchObject({ ok: true, deleted: 12 });
  });
});

describe("a listing that was not read whole deletes nothing", () => {
  const FAULTS = [
    ["cut short", (text) => text.replace("</urlset>", "")],
    ["empty", () => ""],
    ["an HTML page", () => "<html><body>Maintenance</body></html>"],
    ["a server error", () => ({ status: 500 })],
    ["missing", () => ({ status: 404 })],
  ];

  test.each(FAULTS)("a list that is %s", async (_, spoil) => {
    const { source, run, held } = await shrunk(4, 1);
    source.failNext("/resourcelist.xml", spoil(source.resourceList()));
    await expect(run({ maxDelete: "100%" })).rejects.toThrow(`${source.url}/resourcelist.xml`);
    expect(Object.keys(held())).toHaveLength(4);
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
  });

  test.each(FAULTS)("a part that is %s, while the others are applied", async (_, spoil) => {
    const { source, dir, run } = await shrunk(6, 1, { ...LISTS_ONLY, partSize: 2 });
    source.put("/new", "new");
    source.failNext("/resourcelist-1.xml", spoil(source.resourceList(1)));
    const result = await run({ maxDelete: "100%" });
    expect(result).toMatchObject({ ok: false, created: 1, deleted: 0 });
    expect(result.failures).toMatchObject([{ url: `${source.url}/resourcelist-1.xml` }]);
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("a list whose entries do not declare their prefix", async () => {
    const { source, dir, run } = await shrunk(4, 0);
    source.put("/new", "new");
    source.hooks.set("/resourcelist.xml", source.resourceList().replace(/<(\/?)(url|loc|lastmod)>/g, "<$1sm:$2>"));
    expect(await run()).toMatchObject({ ok: true, created: 1, deleted: 0, warnings: [{ code: "wrong-namespace" }] });
    expect(readTree(dir)).toEqual(source.files());
  });
});

describe("delete: false", () => {
  describe.each([
    ["absent", LISTS_ONLY],
    ["announced", {}],
  ])("for %s deletions", (_, settings) => {
    test("keeps the files, until a run without it", async () => {
      const { source, dir, run, held, journal } = await shrunk(4, 2, settings);
      expect(await run({ delete: false })).toMatchObject({ ok: true, kept: 2, deleted: 0 });
      expect(await run({ delete: false })).toMatchObject({ ok: true, deleted: 0 });
      expect(held()).toEqual(numbered(4));
      expect(await journal()).toEqual([]);
      expect(await run()).toMatchObject({ ok: true, deleted: 2 });
      expect(readTree(dir)).toEqual(source.files());
    });

    test("follows a kept file again when it comes back", async () => {
      const { source, run, held } = await shrunk(4, 1, settings);
      await run({ delete: false });
      source.put("/f0", "/f0");
      expect(await run()).toMatchObject({ ok: true, deleted: 0 });
      expect(held()).toEqual(numbered(4));
      expect(source.takeDownloads()).toEqual([]);
    });

    test("leaves much that was kept under the guard", async () => {
      const { run, held } = await shrunk(20, 12, settings);
      expect(await run({ delete: false })).toMatchObject({ ok: true, kept: 12, withheld: 0 });
      expect(await run()).toMatchObject({ ok: false, withheld: 12 });
      expect(held()).toEqual(numbered(20));
      expect(await run({ maxDelete: 12 })).toMatchObject({ ok: true, deleted: 12 });
    });
  });
});

describe("the trash", () => {
  function ageTrash(dir, days) {
    const trash = join(dir, ".rsmirror/trash");
    const stamp = new Date(Date.now() - days * DAY).toISOString().replace(/[-:]/g, "");
    for (const name of readdirSync(trash)) renameSync(join(trash, name), join(trash, `${stamp}-deleted`));
  }

  test.each([
    [undefined, 30],
    [2 * DAY, 2],
  ])("with keepTrash %s is kept %i days", async (keepTrash, days) => {
    const { source, dir, run } = await shrunk(2, 1);
    await run({ keepTrash });
    ageTrash(dir, days - 0.1);
    await run({ keepTrash });
    expect(readTrash(dir)).toEqual({ [`deleted/${source.folder}/f0`]: "/f0" });
    ageTrash(dir, days + 0.1);
    await run({ keepTrash, dryRun: true });
    expect(readTrash(dir)).not.toEqual({});
    await run({ keepTrash });
    expect(readTrash(dir)).toEqual({});
  });

  test("with keepTrash 0 is empty after the run", async () => {
    const { dir, run } = await shrunk(2, 1);
    expect(await run({ keepTrash: 0 })).toMatchObject({ deleted: 1 });
    expect(readTrash(dir)).toEqual({});
  });

  test("keeps both versions of a resource that is deleted twice", async () => {
    const { source, dir, run } = await shrunk(2, 1);
    await run();
    source.put("/f0", "again");
    await run();
    source.delete("/f0");
    await run();
    expect(Object.values(readTree(join(dir, ".rsmirror/trash"))).sort()).toEqual(["/f0", "again"]);
  });
});

test("a file that is not ours stays, even when the Source announces its deletion", async () => {
  const { source, dir, run, held } = await mirrored({ "/a": "a" });
  writeFileSync(join(dir, source.folder, "notes"), "mine");
  source.delete("/notes");
  expect(codes((await run()).failures)).toEqual([]);
  expect(await run({ baseline: true })).toMatchObject({ ok: true, deleted: 0 });
  expect(held()).toEqual({ "/a": "a", "/notes": "mine" });
  expect(await status({ dir })).toMatchObject({ files: 1 });
});

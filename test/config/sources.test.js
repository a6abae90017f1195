import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, forget, ls, status, sync } from "../../dist/index.js";
import { collect, readTree } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes } from "../support/sync.js";
import { site, table } from "./support.js";

const pair = () => Promise.all([Source.of({ "/a.pdf": "a", "/b.txt": "b" }), Source.of({ "/c.pdf": "c" })]);
const settings = async (dir, name) => (await status({ dir })).sources.map((source) => source[name]);

test("adds the sources of the file, and gives each its own counts", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  b.routes.set("/c.pdf", { status: 403 });
  configure("retries = 0", table(a, 'name = "theses"'), table(b));
  expect(await sync(options)).toMatchObject({
    ok: false,
    created: 2,
    failed: 1,
    failures: [{ url: `${b.url}/c.pdf`, source: `${b.url}/` }],
    sources: [
      { url: `${a.url}/`, name: "theses", ok: true, created: 2, failed: 0 },
      { url: `${b.url}/`, name: null, ok: false, created: 0, failed: 1 },
    ],
  });
  expect(await settings(dir, "name")).toEqual(["theses", null]);
});

test("what is given wins, then the table, then the top", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  configure(
    'exclude = "top"',
    'header = ["From: top", "Accept-Language: en"]',
    table(a, 'exclude = ["own"]', 'header = { From = "own" }'),
    table(b),
  );
  await sync(options);
  expect(await settings(dir, "exclude")).toEqual([["own"], ["top"]]);
  expect([a, b].map(({ requests }) => requests[0].headers)).toMatchObject([
    { from: "own", "accept-language": "en" },
    { from: "top" },
  ]);
  await sync({ ...options, exclude: ["given"], headers: { from: "given" } });
  expect(await settings(dir, "exclude")).toEqual([["given"], ["given"]]);
  expect(a.requests.at(-1).headers.from).toBe("given");
});

test("an option that leaves the file is undone, and what was typed for another source stays", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  await sync({ url: b.url, dir, include: ["*.pdf"] });
  configure('exclude = "*.txt"', table(a, 'name = "old"', "keep-mismatched = true"));
  await sync(options);
  expect(await settings(dir, "exclude")).toEqual([["*.txt"], ["*.txt"]]);
  configure(table(a));
  expect(await sync(options)).toMatchObject({ ok: true, created: 1 });
  expect((await status({ dir })).sources).toMatchObject([
    { include: ["*.pdf"], exclude: [] },
    { name: null, exclude: [], keepMismatched: false },
  ]);
});

test("says which settings a run replaces, for each source", async () => {
  const [a, b] = await pair();
  const { dir } = site();
  await sync({ url: a.url, dir, exclude: ["*.txt"] });
  await sync({ url: b.url, dir });
  const said = [];
  const { warnings } = await sync({ dir, exclude: ["x"], onProgress: ({ message }) => said.push(message) });
  const message = `Remembered for ${a.url}/: --exclude x replaces --exclude '*.txt'.`;
  expect(warnings).toEqual([{ code: "settings-changed", message, count: 1, source: `${a.url}/` }]);
  expect(said).toContain(`Remembered for ${b.url}/: --exclude x is added.`);
  expect((await sync({ dir, exclude: ["x"] })).warnings).toEqual([]);
});

test("a source that has left the file is reported, asked nothing, and keeps its files", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  configure(table(a, 'name = "theses"'), table(b));
  await sync(options);
  const before = readTree(dir);
  a.delete("/a.pdf");
  a.takeRequests();
  for (const rest of [table(b), ""]) {
    configure(rest);
    for (const result of [await sync(options), await audit({ ...options, repair: true })]) {
      expect(result.ok).toBe(true);
      expect(result.warnings[0]).toMatchObject({
        code: "source-left",
        message: expect.stringMatching(/^theses .*forget/),
      });
    }
  }
  expect([readTree(dir), a.requests]).toEqual([before, []]);
  configure(table(a), table(b));
  expect(await sync(options)).toMatchObject({ deleted: 1, warnings: [] });
});

test("another URL of a source that is followed already is that source", async () => {
  const [a] = await pair();
  const { configure, options, dir } = site();
  await sync({ url: a.url, dir });
  for (const path of ["/capabilitylist.xml", "/capabilitylist.xml", "/a.pdf"]) {
    configure(table({ url: a.url + path }, 'name = "theses"'));
    expect(await sync(options)).toMatchObject({
      ok: true,
      warnings: [],
      sources: [{ url: `${a.url}/`, name: "theses" }],
    });
  }
  expect(await audit(options)).toMatchObject({ ok: true, checked: 2 });
  configure(table(a), table({ url: `${a.url}/capabilitylist.xml` }));
  expect(codes((await sync(options)).failures)).toEqual(["duplicate-source"]);
  expect((await status({ dir })).sources).toHaveLength(1);
});

test("a name stands for the URL, with the file or without", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  configure(table(a, 'name = "theses"'), table(b, 'name = "data"'));
  expect(await sync({ ...options, url: "data" })).toMatchObject({ created: 1 });
  expect(await audit(options)).toMatchObject({ ok: false, failures: [{ code: "not-synced", source: `${a.url}/` }] });
  await sync(options);
  expect((await sync({ dir, url: "theses" })).sources).toMatchObject([{ name: "theses" }]);
  expect(await collect(ls({ dir, url: "theses" }))).toHaveLength(2);
  await expect(sync({ dir, url: "thesis" })).rejects.toThrow("Did you mean theses?");
  configure(table(b, 'name = "theses"'));
  await sync(options);
  expect(await forget({ dir, url: "theses" })).toMatchObject({ url: `${b.url}/`, kept: 1 });
});

test("an audit of one source reads, asks and repairs nothing of the others", async () => {
  const [a, b] = await pair();
  const { configure, options, dir } = site();
  configure(table(a, 'name = "theses"'), table(b));
  await sync(options);
  for (const path of [`${a.folder}/a.pdf`, `${b.folder}/c.pdf`, "foreign"]) writeFileSync(join(dir, path), "X");
  expect((await audit({ dir, offline: true })).sources).toMatchObject([
    { name: "theses", ok: false, checked: 2, intact: 1, corrupt: 1, extra: 0 },
    { ok: false, checked: 1, intact: 0, corrupt: 1 },
  ]);
  b.takeRequests();
  expect(await audit({ dir, url: "theses", repair: true })).toMatchObject({
    ok: true,
    checked: 2,
    findings: [{ source: `${a.url}/`, repaired: true }],
    scope: { source: `${a.url}/` },
    sources: [{ ok: true, repaired: 1 }],
  });
  expect([b.requests, readTree(dir)[`${b.folder}/c.pdf`]]).toEqual([[], "X"]);
  await expect(audit({ dir, url: `${a.url}/other` })).rejects.toThrow("does not follow");
});

test("keys for other commands are passed over, and paths are relative to the file", async () => {
  const [a] = await pair();
  const { configure, options, folder } = site();
  configure(
    'state = "lmdb"',
    'report = ["last.json"]',
    "repair = true",
    'budget = "1h"',
    'listen = "0"',
    table(a, 'every = "5m"'),
  );
  expect((await sync(options)).ok).toBe(true);
  expect(["lmdb/data.mdb", "last.json"].map((path) => existsSync(join(folder, path)))).toEqual([true, true]);
  expect((await audit({ ...options, offline: true, quick: true })).scope).toMatchObject({ budget: null });
  expect((await audit(options)).scope).toMatchObject({ budget: 3_600_000 });
});

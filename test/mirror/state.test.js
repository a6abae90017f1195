import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { forget, log, ls, status, sync } from "../../dist/index.js";
import { commit } from "../../dist/mirror/commit.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FORMAT } from "../../dist/mirror/state/records.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

test("--state keeps the state elsewhere, is remembered, and spares what else is there", async () => {
  const source = await Source.of({ "/a": "a" });
  const [dir, parent] = [tempDir(), tempDir()];
  const state = join(parent, "example.org");
  mkdirSync(join(state, "scratch"), { recursive: true });
  writeFileSync(join(state, "scratch/mine"), "mine");
  expect((await rsmirror(["sync", source.url, dir, "--state", state])).code).toBe(0);
  expect([existsSync(join(state, "data.mdb")), existsSync(join(dir, ".rsmirror/state"))]).toEqual([true, false]);
  expect(readFileSync(join(state, "scratch/mine"), "utf8")).toBe("mine");
  expect(await status({ dir })).toMatchObject({ files: 1 });

  const moved = join(parent, "moved");
  await expect(sync({ dir, state: moved })).rejects.toMatchObject({ code: "usage" });
  renameSync(state, moved);
  expect(await sync({ dir, state: moved })).toMatchObject({ ok: true, created: 0, warnings: [] });
  expect(await status({ dir })).toMatchObject({ files: 1 });

  // As when the mirror's volume is not mounted.
  const empty = tempDir();
  await expect(sync({ dir: empty, state: moved })).rejects.toMatchObject({ code: "state-mismatch" });
  expect(readdirSync(empty)).toEqual([]);
});

test.each([".", "state", ".rsmirror/tmp"])("--state inside the mirror, at %s, is refused", async (path) => {
  const source = await Source.of({ "/state/data.mdb": "theirs" });
  const dir = tempDir();
  await expect(sync({ url: source.url, dir, state: join(dir, path) })).rejects.toMatchObject({ code: "usage" });
  expect(readdirSync(dir)).toEqual([]);
});

const everything = (root) =>
  readdirSync(root, { recursive: true }).map((path) => {
    const stats = statSync(join(root, path));
    return [path, stats.mtimeMs, stats.isFile() && readFileSync(join(root, path), "base64")];
  });

test.each(["marker", "state"])("a newer format in the %s is refused untouched", async (where) => {
  const source = await Source.of({ "/a": "a" });
  const dir = tempDir();
  const { url } = source;
  const format = FORMAT + 1;
  await sync({ url, dir });
  if (where === "marker") writeFileSync(join(dir, ".rsmirror/mirror.json"), JSON.stringify({ format }));
  else await Mirror.use({ dir }, { mode: "write" }, ({ state }) => state.meta.put("format", format));
  const before = everything(dir);
  for (const operation of [
    sync,
    forget,
    status,
    (options) => collect(ls(options)),
    (options) => collect(log(options)),
  ]) {
    await expect(operation({ url, dir })).rejects.toMatchObject({ code: "state-too-new" });
  }
  expect(everything(dir)).toEqual(before);
});

test("readers and a dry run change nothing", async () => {
  const source = await Source.of({ "/a": "a" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  source.put("/b", "b");
  const before = everything(dir);
  await Promise.all([status({ dir }), collect(ls({ dir })), collect(log({ dir }))]);
  expect(await sync({ dir, dryRun: true, baseline: true })).toMatchObject({ created: 1, unchanged: 1 });
  expect(everything(dir)).toEqual(before);
});

test("a first sync that finds no Source leaves nothing behind", async () => {
  const source = await Source.of();
  source.lookUp = () => ({ status: 404 });
  const parent = tempDir();
  await expect(sync({ url: source.url, dir: join(parent, "mirror") })).rejects.toMatchObject({ name: "RsmirrorError" });
  expect(readdirSync(parent)).toEqual([]);
});

test("a lost or damaged mirror.json is written again", async () => {
  const source = await Source.of({ "/a": "a" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  const marker = join(dir, ".rsmirror/mirror.json");
  const text = readFileSync(marker, "utf8");
  for (const harm of [() => rmSync(marker), () => writeFileSync(marker, text.slice(0, 40))]) {
    harm();
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 0 });
    expect(readFileSync(marker, "utf8")).toBe(text);
  }
});

test("an older copy of the state catches up, and gives out no journal number twice", async () => {
  const source = await Source.of({ "/a": "a" });
  const [dir, backup] = [tempDir(), tempDir()];
  await sync({ url: source.url, dir });
  cpSync(join(dir, ".rsmirror/state"), backup, { recursive: true });
  source.put("/b", "b");
  await sync({ dir });
  const { seq } = await status({ dir });
  cpSync(backup, join(dir, ".rsmirror/state"), { recursive: true });
  source.delete("/b");
  source.put("/b", "b2");
  expect(await sync({ dir })).toMatchObject({ ok: true });
  expect(readTree(dir)).toEqual(source.files());
  expect(await collect(log({ dir, since: seq }))).toMatchObject([{ url: `${source.url}/b` }]);
});

test("commits that are started together take turns", async () => {
  const dir = tempDir();
  await Mirror.use({ dir }, { mode: "write", create: true }, async (mirror) => {
    const store = (body) => {
      const temp = mirror.temporaryPath();
      writeFileSync(temp, body);
      const content = { length: 1, hashes: { md5: body }, mtime: Date.now(), verified: 0 };
      return commit(mirror, [
        { kind: "store", url: "http://h/a", source: 1, temp, preferredPath: "a", content, sets: [] },
      ]);
    };
    const results = await Promise.all(["1", "2", "3"].map(store));
    expect(results.map(({ outcomes }) => outcomes[0].change)).toEqual(["created", "updated", "updated"]);
    expect([readTree(dir), mirror.state.totalsOf(0).files]).toEqual([{ a: "3" }, 1]);
  });
});

import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { audit, forget, ls, status, sync } from "../../dist/index.js";
import { collect, readTrash, readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { event, reportOf, repository } from "../usage/support.js";

/** lmdb picks its binary by the platform, so it is loaded first. */
async function pretend(platform) {
  await import("../../dist/mirror/mirror.js");
  const real = process.platform;
  Object.defineProperty(process, "platform", { value: platform });
  onTestFinished(() => Object.defineProperty(process, "platform", { value: real }));
}

const pathsUnder = (root) => readdirSync(root, { recursive: true }).map((path) => join(root, path));
const nested = (bytes) => `/${"é".repeat(24)}x`.repeat(bytes / 50);

describe("on macOS", () => {
  test("every path fits in 1,023 bytes, in the tree and in the trash, and is found again", async () => {
    await pretend("darwin");
    const paths = [600, 650, 700, 1000, 1500, 3000].flatMap((bytes) =>
      ["/a.pdf", "/b.pdf", "/B.pdf", `/${"n".repeat(250)}.pdf`].map((name) => encodeURI(nested(bytes)) + name),
    );
    const source = await Source.of(Object.fromEntries(paths.map((path, n) => [path, `old ${n}`])));
    const dir = tempDir() + nested(250);
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: paths.length });
    expect(readTree(dir)).toHaveProperty([`${source.folder}${nested(600)}/a.pdf`], "old 0");
    for (const path of paths) source.put(path, "new");
    expect(await sync({ dir })).toMatchObject({ ok: true, updated: paths.length });
    expect(Object.keys(readTrash(dir))).toHaveLength(paths.length);
    expect(pathsUnder(dir).filter((path) => Buffer.byteLength(path) > 1023)).toEqual([]);
    rmSync(join(dir, ".rsmirror/state"), { recursive: true });
    expect(await sync({ dir })).toMatchObject({ ok: true, adopted: paths.length });
  });

  test("a file that is there already keeps its long path", async () => {
    const dir = tempDir();
    const path = `${"directory/".repeat(100).slice(0, 1000 - dir.length)}a`;
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), "a");
    const source = await Source.of({ [`/${path}`]: "a" });
    await pretend("darwin");
    expect(await sync({ url: source.url, dir, map: { [source.url]: "." } })).toMatchObject({ adopted: 1 });
    expect(readTree(dir)).toEqual({ [path]: "a" });
  });

  test("a directory that leaves no room for files is refused", async () => {
    await pretend("darwin");
    const [source, parent] = [await Source.of({ "/a": "a" }), tempDir()];
    await expect(sync({ url: source.url, dir: parent + nested(900) })).rejects.toMatchObject({ code: "usage" });
    expect(readdirSync(parent)).toEqual([]);
  });
});

test.skipIf(process.platform !== "linux")("a path too long for the trash is shortened there", async () => {
  const source = await Source.of({ [`${encodeURI(nested(2000))}/a.pdf`]: "old" });
  const parent = tempDir();
  await sync({ url: source.url, dir: join(parent, "m") });
  const dir = `${parent}${"/directory".repeat(210).slice(0, 2055 - parent.length)}m`;
  mkdirSync(dirname(dir), { recursive: true });
  renameSync(join(parent, "m"), dir);
  for (const path of source.resources.keys()) source.put(path, "new");
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
  expect(Object.entries(readTrash(dir))).toEqual([[expect.stringMatching(/\/~long\/a~\w{16}\.pdf$/), "old"]]);
});

test("on Windows a writer names WSL and the container, and creates nothing", async () => {
  const source = await Source.of({ "/a": "a" });
  const { dir, harvest } = await repository();
  await pretend("win32");
  const refusal = { code: "unsupported-platform", message: expect.stringMatching(/WSL.*container/) };
  await expect(sync({ url: source.url, dir })).rejects.toMatchObject(refusal);
  await expect(harvest("2024-03-01")).rejects.toMatchObject(refusal);
  expect(readdirSync(dir)).toEqual([]);
});

const inBothMetaPages = (change) => (bytes) => {
  for (const start of [0, bytes.readUInt32LE(48)]) change(bytes.subarray(start));
};

test.each([
  ["a later data version", inBothMetaPages((page) => page.writeUInt32LE(3, 28))],
  ["a later data version in one meta page", (bytes) => bytes.writeUInt32LE(3, bytes.readUInt32LE(48) + 28)],
  ["the shorter page header of LMDB 0.9", inBothMetaPages((page) => page.copyWithin(16, 24, 200))],
  ["the other byte order", inBothMetaPages((page) => page.subarray(24, 32).swap32())],
  ["larger pages", inBothMetaPages((page) => page.writeUInt32LE(131_072, 48))],
])("an LMDB file with %s is refused untouched", async (_, change) => {
  const { url } = await Source.of({ "/a": "a" });
  const { dir, harvest } = await repository({ "2024-03-01": [event("2024-03-01T10:00:00Z")] });
  await sync({ url, dir });
  await harvest("2024-03-01");
  for (const store of ["state", "usage"]) {
    const file = join(dir, ".rsmirror", store, "data.mdb");
    const bytes = readFileSync(file);
    change(bytes);
    writeFileSync(file, bytes);
  }
  const everything = () => pathsUnder(dir).map((path) => [path, statSync(path).ctimeMs]);
  const before = everything();
  for (const operation of [
    () => sync({ dir }),
    () => sync({ dir, dryRun: true }),
    () => audit({ dir }),
    () => forget({ url, dir }),
    () => status({ dir }),
    () => collect(ls({ dir })),
    () => harvest("2024-03-02"),
    () => reportOf(dir),
  ]) {
    await expect(operation(), String(operation)).rejects.toMatchObject({ code: "state-unsupported" });
  }
  expect(everything()).toEqual(before);
});

import { execFileSync } from "node:child_process";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, exportMirror, sync } from "../../dist/index.js";
import { BIN, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, mirrored, numbered } from "../support/sync.js";
import { md5 } from "../support/xml.js";
import { moment, readBag, threeNights } from "./support.js";

const fileList = (out) => readFileSync(join(out, "rsmirror-files.jsonl"), "utf8").trim().split("\n").map(JSON.parse);

test.each([
  ["tree", readTree, "md5"],
  ["bagit", readBag, null],
])("each night comes back as a %s, with no request", async (format, read, hash) => {
  const { dir, source, nights } = await threeNights(undefined, { hash });
  source.takeRequests();
  for (const { at, files } of [...nights, { files: source.files() }]) {
    const out = join(tempDir(), "new/out");
    expect(await exportMirror({ dir, out, format, at })).toMatchObject({ ok: true, files: Object.keys(files).length });
    expect(read(out)).toEqual(files);
    expect(existsSync(join(out, ".rsmirror"))).toBe(false);
  }
  expect(source.takeRequests()).toEqual([]);
  for (const at of ["2001-01-01", "2999-01-01", "June"])
    await expect(exportMirror({ dir, out: tempDir(), at })).rejects.toMatchObject({ code: "usage" });
});

test("a bag has no name that validators disagree on, and lists each file's URL, dates and listed hashes", async () => {
  const { dir, source } = await mirrored({
    "/100%25/a%2Fb.txt": "one",
    "/end%20": "two",
    "/caf%C3%A9%20menu": "three",
  });
  const out = tempDir();
  const { code, json } = await rsmirror(["export", dir, out, "--format", "bagit", "--json"], {
    env: { RSMIRROR_INCLUDE: "x" },
  });
  expect([code, json.files, json.renamed]).toEqual([0, 3, 2]);
  expect(Object.keys(readBag(out)).filter((path) => /%|\s$/.test(path))).toEqual([]);
  const [first] = fileList(out);
  const { lastmod } = source.resources.get("/100%25/a%2Fb.txt");
  expect(first).toMatchObject({
    url: `${source.url}/100%25/a%2Fb.txt`,
    mirrorPath: `${source.folder}/100%/a%2Fb.txt`,
    listedHashes: { md5: md5("one") },
    lastmod,
    heldUntil: null,
  });
  expect(statSync(join(out, first.path)).mtimeMs).toBe(Date.parse(lastmod));
});

test("a source or a selection, also of the past", async () => {
  const { dir, source, nights } = await threeNights();
  const other = await Source.of({ "/x": "x" });
  await sync({ dir, url: other.url });
  const exported = async (options) =>
    Object.values(readTree((await exportMirror({ dir, out: tempDir(), ...options })).out)).sort();
  expect(await exported({ url: other.url })).toEqual(["x"]);
  expect(await exported({ url: source.url, at: nights[0].at, exclude: ["d/"] })).toEqual(["a1", "b1"]);
  expect(await exported({ include: ["a", "x"] })).toEqual(["a3", "x"]);
  for (const options of [{ url: `${source.url}/d/` }, { include: ["none"] }])
    await expect(exported(options)).rejects.toMatchObject({ code: "usage" });
});

test("damage is named, no bag is left, and after a repair the export carries on", async () => {
  const { dir, source, run } = await mirrored(numbered(5));
  writeFileSync(join(dir, source.folder, "f1"), "/fX");
  rmSync(join(dir, source.folder, "f2"));
  const out = tempDir();
  const { code, stdout } = await rsmirror(["export", dir, out, "--format", "bagit"]);
  expect([code, stdout.match(/^failed: \S+ \S+/gm)]).toEqual([
    3,
    [`failed: [corrupt] ${source.url}/f1:`, `failed: [missing] ${source.url}/f2:`],
  ]);
  expect(readdirSync(out).sort()).toEqual([".rsmirror", "data"]);
  expect(Object.values(readTree(out)).sort()).toEqual(["/f0", "/f3", "/f4"]);
  await audit({ dir, repair: true });
  source.delete("/f3");
  await run();
  writeFileSync(join(out, "data", source.folder, "f4"), "/fY");
  expect(await exportMirror({ dir, out, format: "bagit" })).toMatchObject({ ok: true, files: 4, resumed: 1 });
  expect(readBag(out)).toEqual(source.files());
});

test("a version that is no longer kept is named, and can be left out", async () => {
  const { dir, source, nights } = await threeNights({});
  const options = { dir, out: tempDir(), at: nights[1].at };
  expect(await exportMirror(options)).toMatchObject({
    ok: false,
    failures: [{ url: `${source.url}/a`, code: "not-kept" }],
  });
  expect(await exportMirror({ ...options, exclude: [`${source.url}/a`] })).toMatchObject({
    ok: true,
    files: 2,
    resumed: 2,
  });
});

test("a directory that holds something else is left as it is", async () => {
  const { dir, source, run } = await mirrored(numbered(2));
  const refused = async (out, options) => {
    const look = () => readdirSync(out, { recursive: true }).sort();
    const before = [look(), readTree(out)];
    await expect(exportMirror({ dir, out, ...options })).rejects.toMatchObject({ code: "usage" });
    expect([look(), readTree(out)]).toEqual(before);
  };
  const [notes, finished, unfinished, linked] = [tempDir(), tempDir(), tempDir(), tempDir()];
  writeFileSync(join(notes, "notes.txt"), "mine");
  await refused(notes);
  await refused(join(dir, source.folder));
  await refused((await mirrored(numbered(1))).dir);
  mkdirSync(join(linked, "elsewhere"));
  symlinkSync("elsewhere", join(linked, source.folder));
  await refused(linked);
  await exportMirror({ dir, out: finished });
  expect(await exportMirror({ dir, out: finished })).toMatchObject({ ok: true, resumed: 2 });
  await refused(finished, { format: "bagit" });
  source.put("/f0", "newer");
  await run();
  await refused(finished);
  rmSync(join(dir, source.folder, "f1"));
  expect(codes((await exportMirror({ dir, out: unfinished })).failures)).toEqual(["missing"]);
  await refused(unfinished, { format: "bagit" });
  writeFileSync(join(unfinished, "notes.txt"), "mine");
  await refused(unfinished);
});

test("what a writer changes during an export is exported as it was", async () => {
  const { dir, source } = await mirrored(numbered(3));
  const out = tempDir();
  let changed = false;
  const onProgress = () => {
    if (!changed) execFileSync(process.execPath, [BIN, "forget", source.url, dir, "--delete"]);
    changed = true;
  };
  expect(await exportMirror({ dir, out, onProgress })).toMatchObject({ ok: true, files: 3 });
  expect([readTree(dir), readTree(out)]).toEqual([{}, source.files()]);
});

test("a version that was only listed anew, under another algorithm, is taken from the tree", async () => {
  const { dir, source, run } = await mirrored({ "/a": "same" });
  const at = await moment();
  source.hash = "sha-256";
  source.put("/a", "same");
  await run({ keepTrash: 0 });
  expect(readTree((await exportMirror({ dir, out: tempDir(), at })).out)).toEqual(source.files());
});

test("an interrupted export has shown its progress, and carries on", async () => {
  const { dir, source } = await mirrored(numbered(20));
  const [out, controller] = [tempDir(), new AbortController()];
  const onProgress = ({ phase, total }) => {
    if (phase === "copy" && total === 20) controller.abort();
    // Progress comes at most ten times a second.
    else Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 110);
  };
  await expect(exportMirror({ dir, out, onProgress, signal: controller.signal })).rejects.toMatchObject({
    code: "interrupted",
  });
  expect((await exportMirror({ dir, out })).resumed).toBeGreaterThan(0);
  expect(readTree(out)).toEqual(source.files());
});

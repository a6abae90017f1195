import { cpSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { retention } from "../../dist/config/values.js";
import { audit, exportMirror, forget, history, restore, status, sync, trash } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { FlushPace } from "../../dist/mirror/state/flush-pace.js";
import { State } from "../../dist/mirror/state/state.js";
import { Versions } from "../../dist/mirror/state/versions.js";
import { compact } from "../../dist/serve/catalogue/compact.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, mirrored } from "../support/sync.js";
import { md5 } from "../support/xml.js";
import { moment, threeNights } from "./support.js";

const DAY = 86_400_000;
const story = ({ dir, source }, path) => collect(history({ dir, url: source.url + path }));
const keptTexts = async (dir) =>
  (await collect(trash({ dir })))
    .flatMap(({ kept, location }) => (kept ? readFileSync(join(dir, location), "utf8") : []))
    .sort();

function daysLater(days) {
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + days * DAY, shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
}

test("versions outlast runs without the flag, and the story gives each one's hash and place", async () => {
  const mirror = await threeNights();
  const { dir, source } = mirror;
  expect(await status({ dir })).toMatchObject({
    versions: { keep: "forever", files: 3, bytes: 6 },
    trash: { files: 0 },
  });
  const events = await story(mirror, "/a");
  expect(
    events.map(({ change, hashes, place, location }) => [
      change,
      hashes.md5,
      place,
      readFileSync(join(dir, location), "utf8"),
    ]),
  ).toEqual([
    ["created", md5("a1"), "kept", "a1"],
    ["updated", md5("a2"), "kept", "a2"],
    ["updated", md5("a3"), "mirror", "a3"],
  ]);
  expect(events.map(({ until }) => until)).toEqual([events[1].time, events[2].time, null]);
  const { stdout } = await rsmirror(["log", dir, `${source.url}/b`]);
  expect(
    stdout
      .trim()
      .split("\n")
      .map((line) => line.split("\t").slice(1, 3)),
  ).toEqual([
    ["created", `md5:${md5("b1")}`],
    ["deleted", "-"],
    ["created", `md5:${md5("b2")}`],
  ]);
  await expect(story(mirror, "/never")).rejects.toMatchObject({ code: "usage" });
  await forget({ dir, url: source.url, delete: true });
  expect(await keptTexts(dir)).toEqual(["a1", "a2", "a3", "b1", "b2", "c1", "n1"]);
});

test("a first version costs no record, and hashes are on record though no bytes are kept", async () => {
  const mirror = await threeNights({});
  expect((await story(mirror, "/a")).map(({ hashes, place }) => [hashes.md5, place])).toEqual([
    [md5("a1"), "gone"],
    [md5("a2"), "gone"],
    [md5("a3"), "mirror"],
  ]);
  expect(await Mirror.use(mirror, { mode: "read" }, ({ state }) => state.versions.records.size)).toBe(3);
});

test.each([[["state"]], [["mirror.json"]], [["state", "mirror.json"]]])(
  "losing %j destroys no version, and no hash",
  async (lost) => {
    const mirror = await threeNights();
    const { dir, source, run } = mirror;
    for (const name of lost) rmSync(join(dir, ".rsmirror", name), { recursive: true });
    source.put("/d/c", "c2");
    expect((await run({ url: source.url, keepTrash: 0 })).ok).toBe(true);
    expect(await keptTexts(dir)).toEqual(["a1", "a2", "b1", "c1"]);
    expect((await status({ dir })).versions).toEqual({ keep: "forever", files: 4, bytes: 8 });
    expect((await story(mirror, "/a")).map(({ hashes }) => hashes.md5)).toEqual(["a1", "a2", "a3"].map(md5));
    const { failures } = await exportMirror({ dir, out: tempDir(), at: mirror.nights[0].at });
    expect(codes(failures)).toEqual(lost.includes("state") ? ["history-unknown"] : []);
    expect(await exportMirror({ dir, out: tempDir(), at: await moment() })).toMatchObject({ ok: true, files: 4 });
  },
);

test("a state from before the setting does not undo it", async () => {
  const { dir, source, run } = await mirrored({ "/a": "a1" }, {}, { keepVersions: 0 });
  const [state, backup] = [join(dir, ".rsmirror/state"), tempDir()];
  cpSync(state, backup, { recursive: true });
  source.put("/a", "a2");
  await run({ keepVersions: DAY });
  cpSync(backup, state, { recursive: true });
  await run({ keepTrash: 0 });
  expect((await status({ dir })).versions).toEqual({ keep: DAY, files: 1, bytes: 2 });
});

test("a version whose file only had another time is kept, and what a repair replaced is not", async () => {
  const { dir, source, run } = await mirrored({ "/a": "a1", "/b": "b1" }, {}, { keepVersions: "forever" });
  writeFileSync(join(dir, source.folder, "b"), "xx");
  await audit({ dir, repair: true });
  utimesSync(join(dir, source.folder, "a"), 5, 5);
  source.put("/a", "a2");
  await run({ keepTrash: 0 });
  expect([await keptTexts(dir), (await status({ dir })).trash.files]).toEqual([["a1"], 0]);
  expect(await audit({ dir })).toMatchObject({ ok: true, versions: { checked: 1, intact: 1 } });
});

test("a version that was damaged before it was replaced is a warning in an audit, and is not exported", async () => {
  const { dir, source, run } = await mirrored({ "/a": "a1" }, {}, { keepVersions: "forever" });
  const at = await moment();
  writeFileSync(join(dir, source.folder, "a"), "edited");
  source.put("/a", "a2");
  await run();
  expect(await audit({ dir })).toMatchObject({ ok: true, warnings: [{ code: "damaged-version" }] });
  expect(codes((await exportMirror({ dir, out: tempDir(), at })).failures)).toEqual(["corrupt"]);
});

test("an audit finds a kept version damaged or missing, apart from the current file", async () => {
  const mirror = await threeNights();
  const { dir, source } = mirror;
  expect(await audit({ dir })).toMatchObject({
    ok: true,
    checked: 4,
    versions: { checked: 3, intact: 3, unchecked: 0 },
  });
  const [first, second, current] = (await story(mirror, "/a")).map(({ location }) => location);
  for (const path of [first, current]) writeFileSync(join(dir, path), "xx");
  rmSync(join(dir, second));
  const result = await audit({ dir, repair: true });
  expect(result).toMatchObject({ ok: false, repaired: 1, unrepairable: 2, versions: { intact: 1 } });
  expect(result.findings.map(({ kind, url, path, repaired }) => [kind, url, path, repaired])).toEqual([
    ["corrupt", `${source.url}/a`, first, false],
    ["missing", `${source.url}/a`, second, false],
    ["corrupt", `${source.url}/a`, current, true],
  ]);
  expect((await audit({ dir, offline: true, ignore: [first, second] })).ok).toBe(true);
  writeFileSync(join(dir, first), "a1");
  await audit({ dir, offline: true });
  const told = (await story(mirror, "/a")).map(({ change, kind, outcome, path }) => [kind ?? outcome ?? change, path]);
  expect(told.slice(3, 6).sort()).toEqual([
    ["corrupt", first],
    ["corrupt", current],
    ["missing", second],
  ]);
  expect(told.slice(6)).toEqual([
    ["repaired", current],
    ["cleared", first],
  ]);
});

test("the verifications of kept versions are stored in groups of the size that suits the disk", async () => {
  const { dir } = await threeNights();
  onTestFinished(() => vi.restoreAllMocks());
  vi.spyOn(FlushPace.prototype, "isFull").mockImplementation((changes) => changes >= 2);
  const transactions = vi.spyOn(State.prototype, "transaction").mock;
  const puts = vi.spyOn(Versions.prototype, "put").mock;
  const before = Date.now();
  expect(await audit({ dir, offline: true })).toMatchObject({ versions: { intact: 3 } });
  const [first, second, third] = puts.invocationCallOrder.map((put) =>
    transactions.invocationCallOrder.findLast((begun) => begun < put),
  );
  expect([first === second, second === third]).toEqual([true, false]);
  expect(puts.calls.map(([{ verified }]) => verified >= before)).toEqual([true, true, true]);
});

test("restoring copies a kept version, and an edit of the copy leaves it whole", async () => {
  const { dir, source, run } = await mirrored({ "/a": "a1", "/b": "b1" }, {}, { keepVersions: "forever" });
  source.delete("/a");
  await run();
  expect(await restore({ dir, path: "." })).toMatchObject({ ok: true, restored: 1, kept: 1 });
  expect(readTree(dir)[`${source.folder}/a`]).toBe("a1");
  writeFileSync(join(dir, source.folder, "a"), "edited");
  expect(await keptTexts(dir)).toEqual(["a1"]);
});

test.each([
  ["keeps the versions that are kept", { keepVersions: "forever" }, []],
  ["forgets the others, and an export says so", {}, ["history-unknown"]],
])("compacting the journal %s", async (_, options, failures) => {
  const { dir, nights } = await threeNights(options);
  await Mirror.use({ dir }, { mode: "write" }, (mirror) =>
    compact(mirror, undefined, new AbortController().signal, Date.now()),
  );
  const out = tempDir();
  expect(codes((await exportMirror({ dir, out, at: nights[1].at })).failures)).toEqual(failures);
  if (failures.length === 0) expect(readTree(out)).toEqual(nights[1].files);
});

test("a journal without version records gives times and places, and no hash until an audit takes one", async () => {
  const mirror = await mirrored({ "/a": "a1", "/b": "b1" });
  const { dir, source, run } = mirror;
  const [at, files] = [await moment(), source.files()];
  source.put("/a", "a2");
  await run();
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => {
      state.versions.records.removeAll({});
      state.meta.remove("history");
    }),
  );
  const unknown = { change: "created", hashes: null, note: expect.stringContaining("no hash") };
  expect(await story(mirror, "/a")).toMatchObject([{ ...unknown, place: "trash" }, { hashes: { md5: md5("a2") } }]);
  const out = tempDir();
  expect(codes((await exportMirror({ dir, out, at })).failures)).toEqual(["no-hash"]);
  await run({ keepVersions: "forever" });
  expect((await story(mirror, "/a"))[0]).toMatchObject({ ...unknown, place: "kept" });
  await audit({ dir, offline: true });
  expect(await exportMirror({ dir, out, at })).toMatchObject({ ok: true, warnings: [{ code: "hashed-later" }] });
  expect(readTree(out)).toEqual(files);
});

test("a feed entry's content has a story under the entry's id, and comes back as it was", async () => {
  const source = await Source.of();
  const publish = (day, text) => {
    const entry = `<entry><id>urn:e</id><updated>2024-01-0${day}T00:00:00Z</updated><content>${text}</content></entry>`;
    source.routes.set("/feed.xml", `<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:f</id>${entry}</feed>`);
    return sync({ dir, url: `${source.url}/feed.xml`, keepVersions: "forever", keepTrash: 0 });
  };
  const dir = tempDir();
  await publish(1, "one");
  const [at, files] = [await moment(), readTree(dir)];
  await publish(2, "one");
  await publish(3, "two");
  const events = await collect(history({ dir, url: "urn:e" }));
  expect(events.map(({ location }) => readFileSync(join(dir, location), "utf8"))).toEqual(["one", "one", "two"]);
  expect(readTree((await exportMirror({ dir, out: tempDir(), at })).out)).toEqual(files);
});

test("a file that has moved comes back under its old name", async () => {
  const { dir, source, run } = await mirrored({ "/old": "text", "/b": "b" }, {}, { keepVersions: "forever" });
  const [at, files] = [await moment(), source.files()];
  source.delete("/old");
  source.put("/new", "text");
  await run({ keepTrash: 0 });
  expect(readTree((await exportMirror({ dir, out: tempDir(), at })).out)).toEqual(files);
});

test("a duration may be in years, and m is not guessed at", () => {
  expect(["90", "2y", "Forever", "0", "6min"].map(retention)).toEqual([90 * DAY, 732 * DAY, "forever", 0, 360_000]);
  for (const text of ["6m", "6 months", "always", ""]) expect(() => retention(text)).toThrow();
});

// Last, as the names of batches never go back in time within a process.
test("shortening says what goes, first in a dry run; a version lasts for the longer of the two times", async () => {
  const { dir, source, run } = await threeNights();
  daysLater(50);
  source.put("/a", "a4");
  await run();
  const message = async (options) =>
    (await run(options)).warnings.find(({ code }) => code === "versions-shortened")?.message;
  expect(await message({ keepVersions: 10 * DAY, dryRun: true })).toContain("3 kept versions (6 B) would be removed");
  expect((await status({ dir })).versions).toMatchObject({ keep: "forever", files: 4 });
  expect(await message({ keepVersions: 10 * DAY })).toContain("3 kept versions (6 B) will be removed");
  expect(await message({ keepVersions: 10 * DAY })).toBeUndefined();
  expect(await keptTexts(dir)).toEqual(["a3"]);
  vi.setSystemTime(Date.now() + 11 * DAY);
  await run();
  expect(await status({ dir })).toMatchObject({ versions: { files: 0 }, trash: { files: 1, bytes: 2 } });
  await run({ keepVersions: "forever", keepTrash: 0 });
  expect(await keptTexts(dir)).toEqual(["a3"]);
});

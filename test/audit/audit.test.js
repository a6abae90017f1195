import {
  chmodSync,
  mkdirSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit, forget, status, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { VerificationGroup } from "../../dist/mirror/state/verifications.js";
import { oldestVerification, rememberOldest } from "../../dist/query/verification.js";
import { readTrash, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { md5, time, urlset } from "../support/xml.js";
import { brief, FILES, manyFiles, mirrored, rot } from "./support.js";

function editRecords(dir, edit) {
  return Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => {
      for (const [key, resource] of state.resources.entries())
        state.resources.put(key, { ...resource, ...edit(resource) });
    }),
  );
}

/** Each with the time of its last verification, wherever that is stored. */
const records = (dir) =>
  Mirror.use({ dir }, { mode: "read" }, ({ state: { resources, verifications } }) =>
    [...resources.values()].map((resource) => ({ ...resource, verified: verifications.timeOf(resource) })),
  );

test("a good mirror is clean, and no resource is requested", async () => {
  const { source, dir } = await mirrored();
  const { code, json } = await rsmirror(["audit", dir, "--json"]);
  expect(json).toMatchObject({ ok: true, checked: 4, intact: 4, repaired: 0, ownHash: 0, bytes: 19, findings: [] });
  expect(code).toBe(0);
  expect(source.takeDownloads()).toEqual([]);
});

test("finds each kind, and changes no file and no position", async () => {
  const { source, dir, at } = await mirrored({ ...FILES, "/odd": "odd" });
  source.freezeListing();
  rot(at("/pdf/1.pdf"));
  rmSync(at("/pdf/2.pdf"));
  rmSync(at("/odd"));
  mkdirSync(at("/odd"));
  source.put("/pdf/3.pdf", "three, revised");
  source.put("/new", "new");
  source.delete("/abs/1");
  writeFileSync(join(dir, "notes.txt"), "mine");
  const before = readTree(dir);
  const { code, json } = await rsmirror(["audit", dir, "--json"]);
  expect(brief(json)).toEqual([
    "corrupt /pdf/1.pdf",
    "unreadable /odd",
    "missing /new",
    "missing /pdf/2.pdf",
    "stale /pdf/3.pdf",
    "extra notes.txt",
    "extra /abs/1",
  ]);
  expect(json.findings[0]).toMatchObject({
    url: `${source.url}/pdf/1.pdf`,
    expected: `md5:${md5("one")}`,
    actual: `md5:${md5("One")}`,
  });
  expect([code, json.ok, json.checked, json.intact]).toEqual([3, false, 5, 2]);
  expect(readTree(dir)).toEqual(before);
  expect(await sync({ dir })).toMatchObject({ created: 1, updated: 1, deleted: 1 });
});

test("an unreachable Source is never clean, and the files are checked all the same", async () => {
  const { source, dir, at } = await mirrored();
  source.hooks.set("/resourcelist.xml", { status: 404 });
  expect(await audit({ dir })).toMatchObject({ ok: false, intact: 4, found: 0 });
  await source.close();
  rot(at("/abs/1"));
  const { code, json } = await rsmirror(["audit", dir, "--json", "--retries", "0"]);
  expect([code, json.ok, json.error.code, brief(json)]).toEqual([1, false, expect.any(String), ["corrupt /abs/1"]]);
});

test("a list part that cannot be read makes nothing extra, and the audit not clean", async () => {
  const { source, dir } = await mirrored(FILES, { partSize: 2 });
  source.hooks.set("/resourcelist-1.xml", "<urlset");
  const { code, json } = await rsmirror(["audit", dir, "--json", "--retries", "0"]);
  expect([code, json.findings, json.failures[0].url]).toEqual([3, [], `${source.url}/resourcelist-1.xml`]);
});

test("one unreachable source of two holds up neither comparison nor repair of the other", async () => {
  const { source, dir, at } = await mirrored();
  const other = await Source.of({ "/x": "x" });
  await sync({ url: other.url, dir });
  await other.close();
  rot(at("/abs/1"));
  const result = await audit({ dir, repair: true, retries: 0 });
  expect(result).toMatchObject({ ok: false, repaired: 1, failures: [{ url: `${other.url}/` }] });
  expect(result.error).toBeUndefined();
  expect(readTree(dir)).toMatchObject(source.files());
});

test("offline makes no request; quick reads no file and says so", async () => {
  const { source, dir, at } = await mirrored();
  rot(at("/pdf/1.pdf"));
  expect(brief(await audit({ dir, offline: true }))).toEqual(["corrupt /pdf/1.pdf"]);
  const verified = await records(dir);
  const quick = await rsmirror(["audit", dir, "--offline", "--quick"]);
  expect([quick.code, quick.stdout]).toEqual([0, expect.stringContaining("only sizes and times")]);
  expect(await records(dir)).toEqual(verified);
  truncateSync(at("/pdf/2.pdf"), 1);
  utimesSync(at("/pdf/3.pdf"), 1, 1);
  expect(brief(await audit({ dir, offline: true, quick: true }))).toEqual(["corrupt /pdf/2.pdf", "corrupt /pdf/3.pdf"]);
  expect(source.requests).toEqual([]);
});

test("follows no link, even to the right bytes", async () => {
  const { dir, at } = await mirrored();
  const outside = tempDir();
  for (const path of ["/pdf", "/abs/1"]) {
    renameSync(at(path), join(outside, path.slice(1, 4)));
    symlinkSync(join(outside, path.slice(1, 4)), at(path));
  }
  const result = await audit({ dir, offline: true });
  expect(result).toMatchObject({ intact: 0, bytes: 0, unreadable: 1, missing: 3, extra: 1 });
  const before = readTree(outside);
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 5 });
  expect(readTree(outside)).toEqual(before);
  expect(await audit({ dir })).toMatchObject({ ok: true, intact: 4 });
});

test.skipIf(process.getuid() === 0)("a file without read permission is unreadable", async () => {
  const { dir, at } = await mirrored();
  chmodSync(at("/abs/1"), 0);
  expect((await audit({ dir })).findings).toMatchObject([{ kind: "unreadable", actual: "EACCES: permission denied" }]);
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 1 });
});

test("tells a foreign file from ours when only the case differs, and can ignore paths", async () => {
  const { dir, at } = await mirrored();
  writeFileSync(at("/pdf/1.PDF"), "foreign");
  mkdirSync(join(dir, "lost+found"));
  writeFileSync(join(dir, "lost+found/#12"), "");
  expect(brief(await audit({ dir, repair: true }))).toEqual(["extra /pdf/1.PDF"]);
  expect((await rsmirror(["audit", dir, "--ignore", "*.PDF"])).code).toBe(0);
});

test("respects filters; files that are no longer followed are checked, and are not extra", async () => {
  const { source, dir, at } = await mirrored(FILES, {}, { exclude: ["2.pdf"] });
  expect(await audit({ dir })).toMatchObject({ ok: true, checked: 3 });
  await sync({ dir, exclude: ["2.pdf", "3.pdf"] });
  source.delete("/abs/1");
  await sync({ dir, delete: false });
  expect(await audit({ dir })).toMatchObject({ ok: true, checked: 3 });
  rot(at("/pdf/1.pdf"));
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 1 });
  expect(Object.keys(readTree(dir))).toHaveLength(3);
  await forget({ url: source.url, dir });
  rot(at("/abs/1"));
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: false, corrupt: 1, unrepairable: 1, checked: 3 });
  expect(await audit({ dir, ignore: ["**/abs/"] })).toMatchObject({ ok: true, checked: 2 });
});

test("without listed hashes: counts own hashes, goes by dates, and calls nothing stale without evidence", async () => {
  const { source, dir } = await mirrored(FILES, { hash: null, capabilities: ["resourcelist"] });
  expect(await audit({ dir })).toMatchObject({ ok: true, ownHash: 4, uncompared: 0 });
  source.put("/abs/1", "revised");
  expect((await audit({ dir })).findings).toMatchObject([{ kind: "stale", expected: `modified ${time(50)}` }]);
  const bare = Object.keys(FILES).map((path) => ({ loc: source.url + path }));
  source.routes.set("/resourcelist.xml", urlset({ capability: "resourcelist", at: time(60) }, bare));
  const { code, stdout } = await rsmirror(["audit", dir]);
  expect(stdout).toMatch(/4 files could be checked only against our own hash.\n4 entries of the Source gave nothing/);
  expect([code, source.takeDownloads()]).toEqual([0, ["/abs/1"]]);
});

test("a listing in another algorithm, or with new dates only, gives no false finding", async () => {
  const { source, dir } = await mirrored(FILES, { capabilities: ["resourcelist"] });
  source.put("/pdf/1.pdf", "one");
  expect(await audit({ dir })).toMatchObject({ ok: true });
  source.hash = "sha-256";
  source.put("/pdf/2.pdf", "TWO");
  expect(brief(await audit({ dir }))).toEqual(["stale /pdf/2.pdf"]);
  expect(source.takeDownloads()).toEqual([]);
});

test("where the listing is older than the mirror, the resources themselves decide", async () => {
  const { source, dir } = await mirrored();
  source.freezeListing();
  source.put("/pdf/1.pdf", "newer");
  source.put("/new", "new");
  source.delete("/abs/1");
  await sync({ dir });
  source.dropChanges();
  source.takeRequests();
  expect(await audit({ dir })).toMatchObject({ ok: true, findings: [] });
  expect(source.takeDownloads()).toEqual(["/abs/1", "/new", "/pdf/1.pdf"]);
  source.resources.delete("/new");
  expect(brief(await audit({ dir }))).toEqual(["extra /new"]);
});

test("slices cover everything exactly once, also within a shard", async () => {
  const { source, dir } = await mirrored(manyFiles(120), {}, { shard: { index: 1, count: 3 } });
  for (const path of Object.keys(readTree(dir))) rot(join(dir, path));
  for (let n = 0; n < 12; n++) source.put(`/new/${n}`, "new");
  for (let n = 0; n < 6; n++) writeFileSync(join(dir, `foreign-${n}`), "");
  const whole = await audit({ dir });
  const slices = [];
  for (const index of [1, 2, 3]) slices.push(await audit({ dir, slice: { index, count: 3 } }));
  expect(slices.flatMap(brief).sort()).toEqual(brief(whole).sort());
  expect(Math.min(...slices.map(({ checked }) => checked))).toBeGreaterThan(0);
  expect(whole.checked).toBeLessThan(70);
});

test("records each verification, and status shows the oldest", async () => {
  const { dir, at } = await mirrored();
  await editRecords(dir, () => ({ verified: Date.parse("2020-02-02") }));
  rot(at("/abs/1"));
  await audit({ dir, offline: true });
  expect((await records(dir)).map(({ verified }) => verified > Date.parse("2021"))).toEqual([false, true, true, true]);
  expect((await rsmirror(["status", dir])).stdout).toContain("Oldest verification: 2020-02-02T00:00:00Z");
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) => rememberOldest(state));
  await audit({ dir, repair: true });
  const oldest = Math.min(...(await records(dir)).map(({ verified }) => verified));
  expect(await Mirror.use({ dir }, { mode: "read" }, ({ state }) => oldestVerification(state))).toBe(oldest);
  expect(Date.parse((await status({ dir })).oldestVerification)).toBe(oldest);
});

/** Makes the files from `/f/N` on endless to read, and the higher N the more recently verified. */
async function withEndlessFiles(from) {
  const mirror = await mirrored(manyFiles(20));
  const number = (url) => Number(url.split("/").pop());
  const length = 500_000_000_000;
  for (let n = from; n < 20; n++) truncateSync(mirror.at(`/f/${n}`), length);
  await editRecords(mirror.dir, ({ url }) => ({
    verified: 1000 + number(url),
    ...(number(url) >= from && { length }),
  }));
  const verified = async () => (await records(mirror.dir)).filter((r) => r.verified > 2000).map((r) => number(r.url));
  return { ...mirror, verified };
}

test("a budget takes the longest-unverified first, and stops within a file", async () => {
  const { dir, verified } = await withEndlessFiles(8);
  const result = await audit({ dir, offline: true, budget: 4000 });
  expect(result).toMatchObject({ ok: true, checked: 8, intact: 8, unchecked: 12 });
  expect(await verified()).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
});

test("a budget goes by the latest verifications, also where they are not in the records", async () => {
  const { dir } = await withEndlessFiles(8);
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) => {
    const group = new VerificationGroup();
    for (const resource of state.resources.values()) {
      const number = resource.verified - 1000;
      // Five of the short files go behind the endless ones.
      if (number < 5) group.add(resource, 1600, false);
      else if (number >= 8) group.add(resource, 1500, false);
    }
    expect(group.records).toEqual([]);
    state.transaction(() => state.verifications.store(group));
  });
  expect(await audit({ dir, offline: true, budget: 4000 })).toMatchObject({ ok: true, intact: 3, unchecked: 17 });
});

test("a budget that is spent on a silent Source is not clean", async () => {
  const { source, dir } = await mirrored();
  source.hooks.set("/resourcelist.xml", () => new Promise(() => {}));
  const { ok, failures } = await audit({ dir, budget: 300 });
  expect([ok, failures[0].code]).toEqual([false, "out-of-time"]);
});

test("an interrupted audit keeps its progress", async () => {
  const { dir, verified } = await withEndlessFiles(19);
  const controller = new AbortController();
  const onProgress = ({ phase }) => phase === "verify" && controller.abort();
  const run = audit({ dir, offline: true, signal: controller.signal, onProgress });
  await expect(run).rejects.toMatchObject({ code: "interrupted" });
  expect((await verified()).length).toBeGreaterThan(0);
  expect((await status({ dir })).runs[0]).toMatchObject({
    command: "audit",
    ok: false,
    error: { code: "interrupted" },
  });
  expect(readTrash(dir)).toEqual({});
});

test.each([
  ["--offline", "--repair"],
  ["--quick", "--budget", "1h"],
  ["--slice", "0/3"],
  ["--budget", "soon"],
  ["--report", "night.pdf"],
])("refuses %s %s", async (...flags) => {
  expect((await rsmirror(["audit", tempDir(), ...flags])).code).toBe(2);
});

import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { DAY } from "../../dist/core/time.js";
import { audit, status, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { State } from "../../dist/mirror/state/state.js";
import { openEnvironment } from "../../dist/mirror/state/table.js";
import { VerificationGroup } from "../../dist/mirror/state/verifications.js";
import { OldestFiles, oldestVerification, rememberOldest, survey } from "../../dist/query/verification.js";
import { tempDir } from "../support/mirror.js";
import { rounds, SEED, SOAK_TIMEOUT } from "../support/soak.js";
import { brief, manyFiles, mirrored, rot } from "./support.js";

const idsFrom = (first, length) => Array.from({ length }, (_, n) => first + n);
const IDS = [...idsFrom(40, 48), 5000, ...idsFrom(2 ** 32, 20)];
// The clock may go back, and by whole centuries.
const time = fc.oneof(fc.nat(5), fc.integer({ min: 0, max: Date.parse("5000-01-01") }));
const sometimes = fc.nat(9).map((n) => n === 5);
const verifying = (id) => fc.record({ id: fc.constant(id), time, rewrite: sometimes });
const anyGroup = fc
  .oneof(fc.shuffledSubarray(IDS), fc.shuffledSubarray(IDS, { minLength: 60 }))
  .chain((ids) => fc.tuple(...ids.map(verifying)));
const groups = fc.array(anyGroup, { minLength: 2 });

const inState = (dir, mode, work) => Mirror.use({ dir }, { mode }, ({ state }) => work(state));
const storedRecords = (dir) => inState(dir, "read", ({ resources }) => [...resources.stored()]);
const oldest = async (dir) => Date.parse((await status({ dir })).oldestVerification);
const verifiedSince = (dir, time) =>
  inState(dir, "read", ({ resources, verifications }) =>
    [...resources.values()].filter((resource) => verifications.timeOf(resource) > time).map(({ url }) => url),
  );

/** Audited once, so that each record has its strong hash. */
async function audited(count) {
  const mirror = await mirrored(manyFiles(count));
  await audit({ dir: mirror.dir, offline: true });
  return mirror;
}

test("each file has the time that was stored for it last", { timeout: SOAK_TIMEOUT }, async () => {
  const root = tempDir();
  let [count, rows] = [0, 0];
  const property = fc.asyncProperty(groups, async (history) => {
    const state = new State(openEnvironment(join(root, String(count++)), "scratch"));
    const expected = new Map(IDS.map((id) => [id, 3]));
    const recordOf = (id) => state.resource(`http://a/${id}`);
    for (const id of IDS) {
      const url = `http://a/${id}`;
      state.resources.put(url, {
        id,
        url,
        path: `${id}`,
        length: 0,
        hashes: {},
        sets: [],
        seq: 0,
        mtime: 0,
        verified: 3,
      });
    }
    try {
      for (const verifications of history) {
        const group = new VerificationGroup();
        for (const { id, time, rewrite } of verifications) {
          expected.set(id, time === recordOf(id).verified ? time + 1 : time);
          group.add(recordOf(id), time, rewrite);
        }
        rows += group.rows.size;
        state.transaction(() => state.verifications.store(group));
        expect(IDS.map((id) => state.verifications.timeOf(recordOf(id)))).toEqual([...expected.values()]);
        for (const { id } of verifications.filter(({ rewrite }) => rewrite))
          expect(recordOf(id).verified).toBe(expected.get(id));
      }
    } finally {
      await state.environment.close();
    }
  });
  await fc.assert(property, { seed: SEED, numRuns: rounds(100) });
  expect(rows).toBeGreaterThan(0);
});

test("files with scattered ids take one write each, and neighbours one together", () => {
  const sizeFor = (ids) => {
    const group = new VerificationGroup();
    for (const id of ids) group.add({ id, verified: 1 }, 2, false);
    return [group.size, group.records.length, group.rows.size];
  };
  expect(sizeFor([100, 9000, 101, ...idsFrom(640, 15)])).toEqual([18, 18, 0]);
  expect(sizeFor([...idsFrom(0, 128), 9000, ...idsFrom(640, 16)])).toEqual([4, 1, 3]);
});

test("a repeated audit rewrites no record, and moves the oldest verification", async () => {
  // They are read as one job, so that no store can come between them.
  const { dir } = await audited(60);
  await inState(dir, "write", rememberOldest);
  const [records, before] = [await storedRecords(dir), Date.now()];
  expect(await oldest(dir)).toBeLessThan(before);
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 60 });
  expect(await storedRecords(dir)).toEqual(records);
  expect(await oldest(dir)).toBeGreaterThanOrEqual(before);
});

test("a damaged file keeps the time of its last verification, while its neighbours get a new one", async () => {
  const { source, dir, at } = await audited(100);
  await audit({ dir, offline: true });
  const last = await inState(dir, "read", (state) => state.verifications.timeOf(state.resource(`${source.url}/f/7`)));
  rot(at("/f/7"));
  const before = Date.now();
  expect(await audit({ dir, offline: true })).toMatchObject({ corrupt: 1, intact: 99 });
  expect(await inState(dir, "read", oldestVerification)).toBe(last);
  expect(await verifiedSince(dir, before)).toHaveLength(99);
});

/** Large enough to remember its oldest verifications. Most records are of no source, and an audit of one passes them over. */
async function largeMirror() {
  const { source, dir, at } = await audited(150);
  const options = { dir, url: source.url, offline: true };
  await inState(dir, "write", (state) => {
    const record = { ...state.resource(`${source.url}/f/0`), sets: [], verified: Date.now() };
    state.transaction(() => {
      for (const id of idsFrom(1000, 50_000)) state.resources.put(`x:${id}`, { ...record, id, url: `x:${id}` });
    });
  });
  /** Audits, checks what that has remembered, and resolves to whether it read the records a second time for it. */
  const surveys = async (more) => {
    const add = vi.spyOn(OldestFiles.prototype, "add");
    await audit({ ...options, ...more });
    const again = new Set(add.mock.contexts).size > 1;
    add.mockRestore();
    const timesOf = (marks) => marks.map(([, time]) => time);
    await inState(dir, "read", (state) =>
      expect(timesOf(state.meta.get("oldest-verified"))).toEqual(timesOf(survey(state).oldest)),
    );
    return again;
  };
  return { at, options, surveys };
}

test("an audit of a large mirror finds the oldest verifications on its way", { timeout: 60_000 }, async () => {
  const { at, surveys } = await largeMirror();
  expect(await surveys({ slice: { index: 1, count: 3 } })).toBe(false);
  rot(at("/f/7"));
  rmSync(at("/f/120"));
  expect(await surveys({ quick: true })).toBe(false);
  expect(await surveys({})).toBe(false);
});

test("it reads the records again if its budget ran out, or after a repair", { timeout: 60_000 }, async () => {
  const { at, surveys } = await largeMirror();
  expect(await surveys({ budget: 1 })).toBe(true);
  // With the clock behind, the repaired file becomes the oldest.
  rmSync(at("/f/99"));
  const clock = vi.spyOn(Date, "now").mockReturnValue(Date.now() - DAY);
  onTestFinished(() => clock.mockRestore());
  expect(await surveys({ offline: false, quick: true, repair: true })).toBe(true);
});

test("an audit that will not remember the oldest verifications does not look for them", {
  timeout: 60_000,
}, async () => {
  const [small, large] = [await audited(20), await largeMirror()];
  const add = vi.spyOn(OldestFiles.prototype, "add");
  onTestFinished(() => add.mockRestore());
  expect(await audit({ dir: small.dir, offline: true })).toMatchObject({ intact: 20, recorded: true });
  expect(await audit({ ...large.options, readOnly: true })).toMatchObject({ intact: 150, recorded: false });
  expect(add.mock.calls).toHaveLength(0);
});

test("a file that was put right by hand no longer counts as damaged, and its finding ends", async () => {
  const { dir, at } = await audited(100);
  const bytes = readFileSync(at("/f/7"));
  rot(at("/f/7"));
  expect(brief(await audit({ dir, offline: true }))).toEqual(["corrupt /f/7"]);
  expect(await status({ dir })).toMatchObject({ damaged: 1 });
  writeFileSync(at("/f/7"), bytes);
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 100 });
  expect(await status({ dir })).toMatchObject({ damaged: 0 });
  expect(await inState(dir, "read", ({ evidence }) => [...evidence.open()])).toEqual([]);
});

test("new bytes do not inherit the time of an audit whose clock was ahead, and unchanged bytes keep theirs", async () => {
  const { source, dir, at } = await audited(20);
  const nextYear = Date.now() + 365 * DAY;
  const clock = vi.spyOn(Date, "now").mockReturnValue(nextYear);
  onTestFinished(() => clock.mockRestore());
  await audit({ dir, offline: true });
  clock.mockRestore();
  source.put("/f/1", "a new version");
  // Only its date changes.
  source.put("/f/2", "body 2");
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
  rmSync(at("/f/3"));
  expect(await audit({ dir, quick: true, repair: true })).toMatchObject({ ok: true, repaired: 1 });
  const renewed = await inState(dir, "read", ({ resources, verifications }) =>
    [...resources.values()].filter((resource) => verifications.timeOf(resource) !== nextYear).map(({ url }) => url),
  );
  expect(renewed).toEqual([`${source.url}/f/1`, `${source.url}/f/3`]);
});

test("an updated file has the time of its download, and a slice moves only its own times", async () => {
  const { source, dir } = await audited(100);
  await audit({ dir, offline: true });
  const beforeSync = Date.now();
  source.put("/f/7", "a new version");
  await sync({ dir });
  expect(await verifiedSince(dir, beforeSync)).toEqual([`${source.url}/f/7`]);
  const beforeSlice = Date.now();
  const { checked } = await audit({ dir, offline: true, slice: { index: 1, count: 3 } });
  expect([(await verifiedSince(dir, beforeSlice)).length, checked > 0 && checked < 100]).toEqual([checked, true]);
});

import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { forget, log, ls, status, sync } from "../../dist/index.js";
import { findDamage, markClean } from "../../dist/mirror/state/health.js";
import { COMMAND, collect, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded } from "../support/soak.js";
import { Source } from "../support/source.js";
import { works } from "../support/system.js";

const FILES = 150;
const PAGE = 4096;
let source;
let template;
const stateOf = (dir) => join(dir, ".rsmirror/state");
const dataOf = (dir) => join(stateOf(dir), "data.mdb");

beforeAll(async () => {
  source = await new Source().listen();
  for (let n = 0; n < FILES; n++) source.put(`/${"long-name-".repeat(20)}${n}`, `file ${n}`);
  template = mkdtempSync(join(tmpdir(), "rsmirror-test-"));
  await sync({ url: source.url, dir: template });
});

afterAll(async () => {
  await source.close();
  rmSync(template, { recursive: true });
});

function damagedCopy(harm) {
  const dir = tempDir();
  cpSync(template, dir, { recursive: true, preserveTimestamps: true });
  const bytes = harm(readFileSync(dataOf(dir)));
  if (bytes) writeFileSync(dataOf(dir), bytes);
  else rmSync(stateOf(dir), { recursive: true });
  source.takeRequests();
  return dir;
}

async function expectWhole(dir) {
  expect(source.takeDownloads()).toEqual([]);
  expect(readTree(dir)).toEqual(source.files());
  expect(await collect(ls({ dir }))).toHaveLength(FILES);
  expect(await findDamage(stateOf(dir))).toBeUndefined();
}

const middle = (bytes) => Math.floor(bytes.length / PAGE / 2) * PAGE;
/** Spoils every record that holds a hash, and leaves the pages around them sound. */
const spoilRecords = (bytes) => Buffer.from(bytes.toString("latin1").replaceAll('{"md5"', '}"md5"'), "latin1");

test.each([
  ["removed", () => undefined],
  ["emptied", () => Buffer.alloc(0)],
  ["replaced by garbage", (bytes) => bytes.fill("garbage")],
  ["cut short", (bytes) => bytes.subarray(0, middle(bytes))],
  ["zeroed in the middle", (bytes) => bytes.fill(0, middle(bytes) - 20 * PAGE, middle(bytes) + 20 * PAGE)],
  ["zeroed in its second page", (bytes) => bytes.fill(0, PAGE, 2 * PAGE)],
  ["spoilt inside its records", spoilRecords],
])("a state that is %s is rebuilt by sync, and other commands say so", async (_, harm) => {
  const dir = damagedCopy(harm);
  const damaged = existsSync(dataOf(dir)) ? readFileSync(dataOf(dir)) : "";
  const advice = { code: "state-unreadable", message: expect.stringContaining(`rsmirror sync ${dir}`) };
  await expect(collect(ls({ dir }))).rejects.toMatchObject(advice);
  await expect(sync({ dir, dryRun: true, baseline: true })).rejects.toMatchObject(advice);
  await expect(forget({ dir, url: source.url })).rejects.toMatchObject(advice);

  expect(await sync({ dir })).toMatchObject({ ok: true, adopted: FILES, warnings: [{ code: "state-rebuilt" }] });
  await expectWhole(dir);
  const aside = readdirSync(stateOf(dir)).filter((name) => name.startsWith("damaged-"));
  const same = aside.map((name) => readFileSync(join(stateOf(dir), name, "data.mdb")).equals(damaged));
  expect(same).toEqual(damaged.length > 0 ? [true] : []);
  expect(await collect(log({ dir, since: FILES }))).toHaveLength(FILES);
  expect(await status({ dir })).toMatchObject({ files: FILES, sources: [{ url: `${source.url}/` }] });
});

test("with the state lost and mirror.json damaged, the URL rebuilds both", async () => {
  const dir = damagedCopy(() => undefined);
  const path = join(dir, ".rsmirror/mirror.json");
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, "utf8")), sources: [{ id: 1 }] }));
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, adopted: FILES });
  await expectWhole(dir);
});

test("damage that only shows on the way is mended within the same run", async () => {
  const dir = damagedCopy(spoilRecords);
  markClean(stateOf(dir));
  expect(await sync({ dir, baseline: true })).toMatchObject({ ok: true, warnings: [{ code: "state-rebuilt" }] });
  await expectWhole(dir);
});

test("damage that a reader has met is mended by the next sync, which would not have met it", async () => {
  const dir = damagedCopy(spoilRecords);
  markClean(stateOf(dir));
  const listing = await rsmirror(["ls", dir]);
  expect([listing.code, listing.stderr]).toEqual([1, expect.stringContaining(`Run rsmirror sync ${dir}`)]);
  expect(await sync({ dir })).toMatchObject({ ok: true, warnings: [{ code: "state-rebuilt" }] });
});

test("pages that rot unseen cost one run at most", { timeout: SOAK_TIMEOUT }, async () => {
  const random = seeded("rot");
  let noticed = 0;
  for (let round = 0; round < rounds(3); round++) {
    const dir = damagedCopy((bytes) => {
      for (let count = 0; count < 4; count++) {
        const start = PAGE * (2 + random(bytes.length / PAGE - 2));
        for (let at = start; at < start + PAGE; at++) bytes[at] = round % 2 ? random(256) : 0;
      }
      return bytes;
    });
    // As when the disk does it: the file's size and time are as the last run left them.
    markClean(stateOf(dir));
    let result = await rsmirror(["sync", dir, "--baseline", "--json"]);
    if (result.signal || result.json.warnings?.some(({ code }) => code === "state-rebuilt")) noticed++;
    if (result.signal) result = await rsmirror(["sync", dir, "--baseline", "--json"]);
    expect(result.code, `round ${round}: ${result.stderr}`).toBe(0);
    expect(source.takeDownloads(), `round ${round}`).toEqual([]);
    expect(readTree(dir)).toEqual(source.files());
  }
  expect(noticed, "rounds whose damage was in a page that the run read").toBeGreaterThan(0);
});

test.skipIf(!works("strace", "true"))("a healthy run does not read the state through", async () => {
  const dir = damagedCopy((bytes) => bytes);
  const reads = async () => {
    const { code, stderr } = await run(["strace", "-e", "trace=pread64", "-P", dataOf(dir), ...COMMAND, "sync", dir]);
    expect(code).toBe(0);
    return stderr.match(/, 4096, \d+\) = 4096$/gm).length;
  };
  const [unsealed, sealed] = [await reads(), await reads()];
  expect(unsealed).toBeGreaterThan(statSync(dataOf(dir)).size / PAGE / 3);
  expect(sealed).toBeLessThan(12);
});

// The speeds are given, so that every processor tests the choices of every other.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { beforeEach, expect, test, vi } from "vitest";
import { algorithmsFor } from "../../dist/audit/algorithms.js";
import { audit, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { md5 } from "../support/xml.js";
import { brief, mirrored, rot, tool } from "./support.js";

const WITH_SHA_INSTRUCTIONS = { "sha-256": 6, "sha-384": 12, "sha-512": 12, "blake2b-512": 10 };
const WITHOUT = { "sha-256": 44, "sha-384": 29, "sha-512": 29, "blake2b-512": 23 };
const FIPS = { ...WITHOUT, "blake2b-512": Number.POSITIVE_INFINITY };
const BODY = "one ".repeat(2000);

const processor = vi.hoisted(() => ({}));
vi.mock("../../dist/audit/hash-speed.js", async (original) => ({
  ...(await original()),
  timeOf: (algorithm) => processor.times[algorithm],
}));
beforeEach(() => {
  processor.times = WITHOUT;
});

const recordIn = (dir) => Mirror.use({ dir }, { mode: "read" }, ({ state }) => [...state.allResources()][0]);

/** A mirror of one file that has been audited once. */
async function audited() {
  const mirror = await mirrored({ "/a": BODY });
  await audit({ dir: mirror.dir, offline: true });
  return mirror;
}

async function spoilBlake2b(dir) {
  const record = { ...(await recordIn(dir)), blake2b: "0".repeat(128) };
  await Mirror.use({ dir }, { mode: "write" }, ({ state }) =>
    state.transaction(() => state.resources.put(record.url, record)),
  );
}

test.each([
  [WITH_SHA_INSTRUCTIONS, "md5 sha-1", "md5 sha-1 sha-256"],
  [WITH_SHA_INSTRUCTIONS, "md5 sha-256", "sha-256"],
  [WITH_SHA_INSTRUCTIONS, "md5 sha-512", "sha-512"],
  [WITH_SHA_INSTRUCTIONS, "sha-512 sha-256 blake2b-512", "sha-256"],
  [WITHOUT, "md5", "md5 sha-256 blake2b-512"],
  [WITHOUT, "md5 sha-256", "sha-256 blake2b-512"],
  [WITHOUT, "sha-256 sha-512", "sha-512"],
  [WITHOUT, "md5 sha-256 blake2b-512", "blake2b-512"],
  [FIPS, "sha-256", "sha-256"],
])("with the times %j and %s on record, an audit computes %s", (times, recorded, computed) => {
  processor.times = times;
  const digests = Object.fromEntries(recorded.split(" ").map((algorithm) => [algorithm, "0"]));
  expect(algorithmsFor(digests, 1e6, true).join(" ")).toBe(computed);
});

test("a short file gets no BLAKE2b, and an audit that records nothing computes nothing to record", () => {
  expect(algorithmsFor({ md5: "0" }, 100, true)).toEqual(["md5", "sha-256"]);
  expect(algorithmsFor({ md5: "0" }, 1e6, false)).toEqual(["md5"]);
  expect(algorithmsFor({ md5: "0", "sha-256": "0" }, 1e6, false)).toEqual(["sha-256"]);
});

test.skipIf(!tool("b2sum"))(
  "the recorded BLAKE2b is that of b2sum, and a new version does not inherit it",
  async () => {
    const { source, dir, at } = await audited();
    expect((await recordIn(dir)).blake2b).toBe(execFileSync("b2sum", [at("/a")], { encoding: "utf8" }).slice(0, 128));
    source.put("/a", `${BODY}two`);
    await sync({ dir });
    expect((await recordIn(dir)).blake2b).toBeUndefined();
    expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 1 });
  },
);

test("damage that BLAKE2b finds is told by the listed hash", async () => {
  const { dir, at } = await audited();
  rot(at("/a"));
  const { findings } = await audit({ dir, offline: true });
  expect(findings).toMatchObject([{ expected: `md5:${md5(BODY)}`, actual: `md5:${md5(readFileSync(at("/a")))}` }]);
});

test("damaged bytes get no BLAKE2b, which would pass them from then on", async () => {
  const { dir, at } = await mirrored({ "/a": BODY });
  rot(at("/a"));
  await audit({ dir, offline: true });
  expect((await recordIn(dir)).blake2b).toBeUndefined();
  expect(brief(await audit({ dir, offline: true }))).toEqual(["corrupt /a"]);
});

test("a finding names BLAKE2b if that alone differs, and a repair ends it", async () => {
  const { dir } = await audited();
  await spoilBlake2b(dir);
  const { findings } = await audit({ dir, repair: true });
  expect(findings).toMatchObject([{ repaired: true, expected: expect.stringContaining("blake2b-512:0000") }]);
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 1 });
});

test.each([WITH_SHA_INSTRUCTIONS, FIPS])("a machine with the times %j goes by SHA-256 again", async (times) => {
  const { dir, at } = await audited();
  await spoilBlake2b(dir);
  processor.times = times;
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 1 });
  rot(at("/a"));
  expect(brief(await audit({ dir, offline: true }))).toEqual(["corrupt /a"]);
});

import { hash } from "node:crypto";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { rsmirror } from "../support/mirror.js";
import { md5 } from "../support/xml.js";
import { brief, mirrored, rot } from "./support.js";

// Marc Stevens's two texts with one MD5.
const COLLIDING = ["A", "E"].map(
  (letter) => `TEXTCOLLBYfGiJUETHQ4h${letter}cKSMd5zYpgqf1YRDhkmxHkhPWptrkoyz28wnI9V0aHeAuaKnak`,
);

test("the first audit records SHA-256, and a new version does not inherit it", async () => {
  const { source, dir, at } = await mirrored({ "/a": "one" });
  await audit({ dir, offline: true });
  source.put("/a", "two");
  await sync({ dir });
  expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, intact: 1, vouched: 1 });
  rmSync(at("/a"));
  expect((await rsmirror(["ls", dir, "--format", "sha256sum"])).stdout).toContain(hash("sha256", "two"));
});

test("damage found by it is told by the listed hash", async () => {
  const { dir, at } = await mirrored({ "/a": "one" });
  await audit({ dir, offline: true });
  rot(at("/a"));
  const { findings } = await audit({ dir, offline: true });
  expect(findings).toMatchObject([{ expected: `md5:${md5("one")}`, actual: `md5:${md5("One")}` }]);
});

test("other bytes with the listed MD5 are found and repaired", async () => {
  expect(md5(COLLIDING[0])).toBe(md5(COLLIDING[1]));
  const { dir, at } = await mirrored({ "/a": COLLIDING[0] });
  await audit({ dir, offline: true });
  writeFileSync(at("/a"), COLLIDING[1]);
  const result = await audit({ dir, repair: true });
  expect([brief(result), readFileSync(at("/a"), "utf8")]).toEqual([["corrupt /a repaired"], COLLIDING[0]]);
  expect(result.findings[0].actual).toContain(hash("sha256", COLLIDING[1]));
});

test("a sync that replaces such bytes puts them on record as damage", async () => {
  const { source, dir, at } = await mirrored({ "/a": COLLIDING[0] });
  await audit({ dir, offline: true });
  writeFileSync(at("/a"), COLLIDING[1]);
  source.put("/a", "a new version");
  await sync({ dir });
  const findings = await Mirror.use({ dir }, { mode: "read" }, ({ state }) => [...state.evidence.findings()]);
  expect(findings).toMatchObject([
    {
      kind: "corrupt",
      expected: expect.stringContaining(hash("sha256", COLLIDING[0])),
      actual: expect.stringContaining(hash("sha256", COLLIDING[1])),
    },
  ]);
});

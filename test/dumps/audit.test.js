import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree } from "../support/mirror.js";
import { mirrorOf } from "../support/sync.js";

test.each([true, false])("a Source of dumps alone is audited and repaired (contents links: %s)", async (contents) => {
  const source = await DumpSource.of(someFiles(8), { capabilities: [] });
  for (const path of [...source.resources.keys(), "/new"]) source.hooks.set(path, { status: 404 });
  source.publishDump({ perPackage: 4, contents });
  const { dir, first } = await mirrorOf(source);
  expect(first).toMatchObject({ ok: true, created: 8 });
  expect(await audit({ dir })).toMatchObject({ ok: true, intact: 8, uncompared: 0 });
  expect(source.takeTraffic().packages).toHaveLength(contents ? 0 : 2);

  rmSync(join(dir, source.folder, "r00"));
  writeFileSync(join(dir, source.folder, "r05"), "BODY of /r 5");
  source.put("/r01", "changed");
  source.put("/new", "new");
  source.delete("/r02");
  source.publishChangePackage({ from: 80, contents });
  const before = readTree(dir);
  const { findings } = await audit({ dir });
  expect(findings.map(({ kind, url }) => `${kind} ${url.replace(source.url, "")}`).sort()).toEqual([
    "corrupt /r05",
    "extra /r02",
    "missing /new",
    "missing /r00",
    "stale /r01",
  ]);
  expect(readTree(dir)).toEqual(before);

  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 5 });
  expect(readTree(dir)).toEqual(source.files());
  expect(await audit({ dir })).toMatchObject({ ok: true, found: 0 });
});

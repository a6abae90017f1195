import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { PackageReader } from "../../dist/formats/packages/archive.js";
import { sync } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";
import { urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

test("a member that is said to lie far past the end of its package is fetched from its loc", async () => {
  const source = await DumpSource.of(someFiles(3), { capabilities: [] });
  const [{ loc }] = source.publishDump({ zip64: true });
  const body = source.routes.get(new URL(loc).pathname);
  // After the name in the directory come the header of the ZIP64 field, the two sizes and the offset.
  body.writeBigUInt64LE(2n ** 63n, body.lastIndexOf("bits/1") + "bits/1".length + 20);
  source.routes.set("/resourcedump.xml", urlset({ capability: "resourcedump" }, [{ loc }]));
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, warnings: [{ code: "member-unusable" }] });
  expect([source.takeTraffic().resources, readTree(dir)]).toEqual([["/r01"], source.files()]);
});

test("a disk that fills up while a package's directory is stored is not blamed on the package", async () => {
  const path = join(tempDir(), "package.zip");
  writeFileSync(path, zip([{ name: "a", body: "a" }]));
  // LMDB's errors have numbers for codes.
  const full = Object.assign(new Error("No space left on device"), { code: 28 });
  await expect(new PackageReader(path, `${path}.copies`, { add: () => Promise.reject(full) }).open()).rejects.toBe(
    full,
  );
});

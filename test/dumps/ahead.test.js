import { randomBytes } from "node:crypto";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";

const partsOf = (dir) =>
  existsSync(join(dir, ".rsmirror/partial")) ? readdirSync(join(dir, ".rsmirror/partial")) : [];

test("the next package is begun before the open one is unpacked, and each is downloaded once", async () => {
  const source = await DumpSource.of(someFiles(6));
  source.publishDump({ perPackage: 2 });
  const dir = tempDir();
  const held = [];
  const onProgress = ({ message }) => {
    if (message?.startsWith("Downloading the package")) held.push(Object.keys(readTree(dir)).length);
  };
  expect(await sync({ url: source.url, dir, onProgress })).toMatchObject({ ok: true, created: 6, warnings: [] });
  expect(held).toEqual([0, 0, 2]);
  expect(source.takeTraffic()).toMatchObject({ packages: [1, 2, 3].map((n) => `/packages/${n}.zip`), resources: [] });
  expect(readTree(dir)).toEqual(source.files());
});

test("a package is not begun if the open one may hold all that is needed", async () => {
  const source = await DumpSource.of(someFiles(6));
  source.publishDump({ perPackage: 4 });
  source.delete("/r04");
  source.delete("/r05");
  expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 4 });
  expect(source.takeTraffic().packages).toEqual(["/packages/1.zip"]);
});

test("a package that fails ahead of its turn is passed over like any other", async () => {
  const source = await DumpSource.of(someFiles(6));
  source.publishDump({ perPackage: 2 });
  source.hooks.set("/packages/2.zip", { status: 404 });
  const result = await sync({ url: source.url, dir: tempDir() });
  expect(result).toMatchObject({ ok: true, created: 6, warnings: [{ code: "package-unusable" }] });
  expect(source.takeTraffic().resources).toEqual(["/r02", "/r03"]);
});

test("an interrupted run leaves the package that it had begun for the next", async () => {
  const source = await DumpSource.of({ ...someFiles(7), "/z": randomBytes(600_000).toString("hex") });
  source.publishDump({ perPackage: 4 });
  const body = source.routes.get("/packages/2.zip");
  const controller = new AbortController();
  const dir = tempDir();
  source.failNext("/packages/2.zip", (_, response) => {
    response.writeHead(200, { "content-length": body.length }).write(body.subarray(0, 300_000));
  });
  const onProgress = ({ message }) => {
    if (!message?.includes("/packages/2.zip")) return;
    const watch = setInterval(() => {
      if (partsOf(dir).length < 2) return;
      clearInterval(watch);
      controller.abort();
    }, 10);
  };
  const first = sync({ url: source.url, dir, onProgress, signal: controller.signal });
  await expect(first).rejects.toMatchObject({ code: "interrupted" });
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true });
  expect(source.takeRequests().find(({ path }) => path === "/packages/2.zip").headers.range).toMatch(/^bytes=[1-9]/);
  expect(readTree(dir)).toEqual(source.files());
  expect(partsOf(dir)).toEqual([]);
});

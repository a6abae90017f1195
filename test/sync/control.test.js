import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { RsmirrorError, status, sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { mirrored, mirrorOf, numbered } from "../support/sync.js";
import { md5 } from "../support/xml.js";

/** Every name, time and byte, but for LMDB's table of readers. */
function snapshot(dir) {
  const names = readdirSync(dir, { recursive: true }).filter((name) => !name.endsWith("lock.mdb"));
  return names.sort().map((name) => {
    const stats = statSync(join(dir, name));
    return [name, stats.mtimeMs, stats.isFile() && md5(readFileSync(join(dir, name)))];
  });
}

describe("a dry run", () => {
  test.each([{}, { baseline: true }, { delete: false }, { exclude: ["f3"] }])(
    "changes nothing, and foretells the real run: %j",
    async (options) => {
      const { source, dir, run } = await mirrored(numbered(4));
      source.put("/new", "new");
      source.put("/f0", "changed");
      source.delete("/f1");
      const before = snapshot(dir);
      const { planned, sets, ...foretold } = await run({ ...options, dryRun: true });
      expect(snapshot(dir)).toEqual(before);
      expect(source.takeDownloads()).toEqual([]);
      const deletions = options.delete === false ? [] : ["delete /f1"];
      expect(planned.map(({ action, url }) => `${action} ${url.replace(source.url, "")}`).sort()).toEqual(
        ["create /new", "update /f0", ...deletions].sort(),
      );
      expect(await run(options)).toMatchObject(foretold);
    },
  );

  test("of a new mirror makes no directory", async () => {
    const source = await Source.of(numbered(2));
    const dir = join(tempDir(), "new");
    expect(await sync({ url: source.url, dir, dryRun: true })).toMatchObject({ ok: true, created: 2, bytes: 6 });
    expect(existsSync(dir)).toBe(false);
  });

  test("of a second source does not add it", async () => {
    const { dir, run } = await mirrored(numbered(1));
    const before = snapshot(dir);
    expect(await run({ url: (await Source.of(numbered(2))).url, dryRun: true })).toMatchObject({ created: 2 });
    expect(snapshot(dir)).toEqual(before);
  });

  test("shows what the guard would withhold", async () => {
    const { source, run } = await mirrored(numbered(1), { capabilities: ["resourcelist"] });
    source.delete("/f0");
    expect(await run({ dryRun: true })).toMatchObject({ ok: false, withheld: 1, deleted: 0, planned: [] });
  });
});

test("the result counts each resource once, and the run is on record", async () => {
  const { source, dir, run } = await mirrored(numbered(7), { capabilities: ["resourcelist"] });
  const { lastInSync } = (await status({ dir })).sources[0];
  source.put("/new", "12345");
  source.put("/f0", "1234567");
  source.put("/f1", "fails");
  source.routes.set("/f1", { status: 404 });
  source.delete("/f2");
  const counts = { created: 1, updated: 1, deleted: 1, unchanged: 4, failed: 1, bytes: 12 };
  expect(await run()).toMatchObject({ ok: false, ...counts });
  const after = await status({ dir });
  expect(after.runs).toMatchObject([{ ok: false, counts }, { ok: true }]);
  expect(after.sources[0].lastInSync).toBe(lastInSync);
});

test("failures are listed up to 1,000, and counted beyond", async () => {
  const source = await Source.of(numbered(1003), { capabilities: ["resourcelist"] });
  source.freezeListing();
  source.resources.clear();
  const { first } = await mirrorOf(source);
  expect([first.failed, first.failures.length]).toEqual([1003, 1000]);
});

describe("an AbortSignal", () => {
  test.each(["md5", null])("stops a stalled transfer, and the next run does the rest (hash: %s)", async (hash) => {
    const source = await Source.of({}, { hash });
    // So that each resource is announced by a change, which without a hash is fetched whatever its lastmod.
    source.freezeListing();
    for (const [path, body] of Object.entries(numbered(20))) source.put(path, body);
    const dir = tempDir();
    const controller = new AbortController();
    source.failNext("/f9", (_, response) => {
      response.writeHead(200, { "content-length": 3 }).write("/", () => controller.abort());
    });
    const error = await sync({ url: source.url, dir, concurrency: 1, signal: controller.signal }).catch((e) => e);
    expect(error).toBeInstanceOf(RsmirrorError);
    expect(error.code).toBe("interrupted");
    const held = readTree(dir);
    const count = Object.keys(held).length;
    expect(count).toBeGreaterThan(0);
    expect(source.files()).toMatchObject(held);
    expect(await status({ dir })).toMatchObject({ files: count, runs: [{ error: { code: "interrupted" } }] });
    source.takeRequests();
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 20 - count });
    expect(source.takeDownloads()).toHaveLength(20 - count);
  });

  test.each(["/changelist.xml", "/f1"])("loses no change when it comes at %s", async (path) => {
    const { source, dir, run } = await mirrored(numbered(3));
    for (const name of Object.keys(numbered(3))) source.put(name, "changed");
    const controller = new AbortController();
    source.failNext(path, () => controller.abort());
    await expect(run({ signal: controller.signal })).rejects.toMatchObject({ code: "interrupted" });
    expect(await run()).toMatchObject({ ok: true, sets: [{ method: "incremental" }] });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("that has fired already makes no request", async () => {
    const { source, run } = await mirrored(numbered(1));
    await expect(run({ signal: AbortSignal.abort() })).rejects.toMatchObject({ code: "interrupted" });
    expect(source.takeRequests()).toEqual([]);
  });
});

test("progress events say what is done, and end at the totals", async () => {
  const events = [];
  await mirrored(numbered(10), {}, { onProgress: (event) => events.push(event) });
  expect(events).toContainEqual({ type: "notice", level: "info", message: expect.stringContaining("baseline") });
  expect(events).toContainEqual(expect.objectContaining({ phase: "read" }));
  const transfer = events.filter(({ phase }) => phase === "transfer");
  expect(transfer.at(-1)).toEqual({
    type: "progress",
    phase: "transfer",
    done: 10,
    total: 10,
    bytes: 30,
    totalBytes: 30,
  });
  const done = transfer.map((event) => event.done);
  expect(done).toEqual(done.toSorted((a, b) => a - b));
});

test.each([
  { concurrency: 0 },
  { retries: -1 },
  { maxDelete: "many" },
  { maxDelete: 1.5 },
  { keepTrash: Number.NaN },
  { shard: { index: 3, count: 2 } },
  { url: "example.org" },
  { include: "*.pdf" },
  { dir: "" },
])("%j is wrong usage, and leaves nothing behind", async (options) => {
  const source = await Source.of();
  const dir = tempDir();
  await expect(sync({ url: source.url, dir, ...options })).rejects.toMatchObject({ code: "usage" });
  expect(readdirSync(dir)).toEqual([]);
});

import { rmSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { status } from "../../dist/index.js";
import { readTree } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, methods, mirrored, mirrorOf, numbered } from "../support/sync.js";
import { time } from "../support/xml.js";

const DAY = 86_400_000;
const lists = (source) => source.takePaths().filter((path) => /^\/(resource|change)list/.test(path));
const position = async (dir) => (await status({ dir })).sources[0].sets[0].position;

describe("a Change List Index", () => {
  test("has its closed lists read once, with the entries that they gained as they closed", async () => {
    const { source, dir, run } = await mirrored({ "/a": "a" });
    source.put("/b", "b");
    await run();
    source.put("/c", "c");
    source.closeChangeList();
    source.put("/d", "d");
    source.closeChangeList();
    source.delete("/b");
    expect(await run()).toMatchObject({ ok: true, created: 2, deleted: 1, sets: [{ method: "incremental" }] });
    source.takeRequests();

    source.put("/e", "e");
    expect(await run()).toMatchObject({ ok: true, created: 1 });
    expect(lists(source)).toEqual(["/changelist.xml", "/changelist-2.xml"]);
    expect(readTree(dir)).toEqual(source.files());
    expect(await position(dir)).toBe(time(source.clock));
  });

  test("has no list read that ended before the first baseline", async () => {
    const source = await Source.of({ "/a": "a" });
    source.closeChangeList();
    source.put("/b", "b");
    source.hooks.set("/changelist-0.xml", { status: 500 });
    const { first, run } = await mirrorOf(source);
    expect(first).toMatchObject({ ok: true, created: 2, warnings: [] });
    expect((await run()).ok).toBe(true);
    expect(lists(source)).toEqual(["/changelist.xml", "/changelist-1.xml"]);
  });

  test("with a list that fails holds the position, and loses nothing", async () => {
    const { source, dir, run, held } = await mirrored({ "/a": "a0", "/b": "b0" });
    source.put("/a", "a1");
    source.delete("/b");
    source.put("/c", "c");
    source.closeChangeList();
    source.put("/a", "a2");
    source.put("/b", "b2");
    source.failNext("/changelist-0.xml", { status: 500 });
    expect(await run()).toMatchObject({ ok: false, updated: 2, failures: [{ url: `${source.url}/changelist-0.xml` }] });
    expect(await position(dir)).toBe(time(20));
    expect(await run()).toMatchObject({ ok: true, created: 1, deleted: 0 });
    expect(held()).toEqual({ "/a": "a2", "/b": "b2", "/c": "c" });
  });

  test("with a list that has gone leads to a baseline", async () => {
    const { source, dir, run } = await mirrored({ "/a": "a" });
    source.put("/b", "b");
    source.closeChangeList();
    source.put("/c", "c");
    source.routes.set("/changelist-0.xml", { status: 404 });
    expect(await run()).toMatchObject({ ok: true, created: 2, sets: [{ method: "baseline" }] });
    expect(readTree(dir)).toEqual(source.files());
  });
});

test("nothing of a Change List that is cut short is applied", async () => {
  const { source, dir, run, held } = await mirrored({ "/a": "a", "/b": "b" });
  source.delete("/a");
  source.put("/a", "back");
  source.failNext("/changelist.xml", source.changeList().replace(/<url>.*\n<\/urlset>\n$/, ""));
  await expect(run()).rejects.toMatchObject({ message: expect.stringContaining("/changelist.xml") });
  expect(held()).toEqual({ "/a": "a", "/b": "b" });
  expect(await position(dir)).toBe(time(20));
  expect(await run()).toMatchObject({ ok: true, updated: 1, deleted: 0 });
});

test("a rolling window, always closed, is followed until it rolls past the position", async () => {
  const { source, dir, run } = await mirrored(numbered(5));
  source.routes.set("/changelist.xml", () => {
    source.boundaries = [source.clock - 40, source.clock];
    return source.changeList(0);
  });
  const used = [];
  for (const count of [3, 0, 4, 5, 1]) {
    for (let n = 0; n < count; n++) source.put(`/f${n}`, `at ${source.clock}`);
    const result = await run();
    expect(result).toMatchObject({ ok: true, updated: count });
    expect(readTree(dir)).toEqual(source.files());
    used.push(...methods(result));
  }
  expect(used).toEqual(["incremental", "incremental", "incremental", "baseline", "incremental"]);
});

describe("a gap", () => {
  test("leads to a baseline that says why, and then to changes again", async () => {
    const { source, dir, run } = await mirrored(numbered(3));
    source.delete("/f0");
    source.dropChanges();
    source.put("/new", "new");
    const result = await run();
    expect(result).toMatchObject({ ok: true, created: 1, deleted: 1, unchanged: 2 });
    expect(result.sets).toMatchObject([{ method: "baseline", reason: expect.stringContaining("gap") }]);
    expect(readTree(dir)).toEqual(source.files());
    expect(methods(await run())).toEqual(["incremental"]);
  });

  test("that the listing is too old to fill stays a failure until it is renewed", async () => {
    const source = await Source.of({ "/a": "a" });
    source.freezeListing();
    const { dir, run } = await mirrorOf(source);
    source.put("/lost", "lost");
    source.dropChanges();
    source.put("/seen", "seen");
    expect(await run()).toMatchObject({ ok: false, created: 1, failures: [{ code: "gap" }] });
    expect(await run()).toMatchObject({ ok: false, failures: [{ code: "gap" }] });
    source.freezeListing();
    expect(await run()).toMatchObject({ ok: true, created: 1 });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("is not reported as in sync when a renewed listing fills only a part of it", async () => {
    const { source, run, held } = await mirrored({ "/a": "a" });
    source.put("/listed", "listed");
    source.freezeListing();
    source.put("/lost", "lost");
    source.dropChanges();
    const result = await run();
    expect(Object.keys(held())).toEqual(["/a", "/listed"]);
    expect(result).toMatchObject({ ok: false, failures: [{ code: "gap" }] });
  });
});

describe("a Resource List older than the changes", () => {
  async function movedOn() {
    const source = await Source.of({ "/same": "same", "/changed": "old", "/gone": "gone" });
    source.freezeListing();
    const mirror = await mirrorOf(source);
    source.put("/changed", "newer");
    source.delete("/gone");
    source.put("/added", "added");
    await mirror.run();
    return mirror;
  }

  test.each([
    ["as it was", () => {}],
    ["written anew", (source) => Object.assign(source, { partSize: 2 })],
    ["written anew, with the changes withdrawn", (source) => Object.assign(source, { partSize: 2 }).dropChanges()],
  ])("undoes none of them: %s", async (_, alter) => {
    const { source, dir, run } = await movedOn();
    alter(source);
    expect(await run({ baseline: true })).toMatchObject({ ok: true, created: 0, updated: 0, deleted: 0 });
    expect(readTree(dir)).toEqual(source.files());
    expect(await position(dir)).toBe(time(source.clock));
  });

  test("gives a first sync a warning if the changes do not reach back to it", async () => {
    const source = await Source.of({ "/a": "a" });
    source.freezeListing();
    source.put("/b", "b");
    source.dropChanges();
    expect(codes((await mirrorOf(source)).first.warnings)).toEqual(["changes-incomplete"]);
  });
});

describe("a Source that offers only changes", () => {
  test("is followed, with a warning each time", async () => {
    const { source, dir, run, first } = await mirrored({ "/a": "a", "/b": "b" }, { capabilities: ["changelist"] });
    expect(first).toMatchObject({ created: 2, warnings: [{ code: "partial-copy" }] });
    source.delete("/a");
    expect(await run({ baseline: true })).toMatchObject({ ok: true, deleted: 1, warnings: [{ code: "partial-copy" }] });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("reports a gap, and deletes nothing for it", async () => {
    const { source, run, held } = await mirrored({ "/a": "a" }, { capabilities: ["changelist"] });
    source.put("/lost", "lost");
    source.dropChanges();
    source.put("/b", "b");
    expect(await run()).toMatchObject({ ok: false, failures: [{ code: "gap" }] });
    expect(held()).toEqual({ "/a": "a", "/b": "b" });
  });

  test("gets a baseline when it begins to offer a Resource List", async () => {
    const source = await Source.of({ "/early": "early" }, { capabilities: ["changelist"] });
    source.dropChanges();
    const { run } = await mirrorOf(source);
    source.capabilities.push("resourcelist");
    expect(await run()).toMatchObject({ ok: true, created: 1, warnings: [] });
  });
});

describe("a baseline", () => {
  async function withOmission() {
    const mirror = await mirrored({ "/a": "a" });
    mirror.source.put("/omitted", "omitted");
    mirror.source.history.pop();
    return mirror;
  }

  test.each([{ baseline: true }, { baselineEvery: 0 }])("finds what the changes omit: %j", async (options) => {
    const { run } = await withOmission();
    expect(await run()).toMatchObject({ created: 0, sets: [{ method: "incremental" }] });
    expect(await run(options)).toMatchObject({ ok: true, created: 1, unchanged: 1, sets: [{ method: "baseline" }] });
  });

  test("is done by itself after seven days, and then not for seven more", async () => {
    const { run } = await withOmission();
    const now = Date.now;
    const used = [];
    onTestFinished(() => vi.restoreAllMocks());
    for (const days of [6.9, 7.1, 14]) {
      vi.spyOn(Date, "now").mockImplementation(() => now() + days * DAY);
      used.push(...methods(await run()));
    }
    expect(used).toEqual(["incremental", "baseline", "incremental"]);
  });

  test("that is asked for fetches a file that has gone from the disk", async () => {
    const { source, dir, run } = await mirrored(numbered(3));
    rmSync(join(dir, source.folder, "f1"));
    expect(await run({ baseline: true })).toMatchObject({ ok: true, updated: 1, unchanged: 2 });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("keeps the resources of a part that answers 304 while another part changes", async () => {
    const { source, dir, run } = await mirrored(numbered(6), { capabilities: ["resourcelist"], partSize: 3 });
    source.routes.set("/resourcelist-0.xml", source.lookUp("/resourcelist-0.xml"));
    source.delete("/f5");
    source.put("/f4", "changed");
    expect(await run()).toMatchObject({ ok: true, updated: 1, deleted: 1, unchanged: 4 });
    expect(source.takeRequests().find(({ path }) => path === "/resourcelist-0.xml").status).toBe(304);
    expect(readTree(dir)).toEqual(source.files());
  });
});

describe("the retry list", () => {
  test("lets the position move on, blocks nothing, and is tried on each run", async () => {
    const { source, dir, run } = await mirrored({ "/a": "a" });
    source.put("/bad", "bad");
    source.put("/good", "good");
    source.routes.set("/bad", { status: 500 });
    expect(await run()).toMatchObject({ ok: false, created: 1, failed: 1 });
    expect(await position(dir)).toBe(time(30));
    source.dropChanges();
    expect(await run()).toMatchObject({ ok: false, created: 0, failed: 1, sets: [{ method: "incremental" }] });
    expect((await status({ dir })).retries).toMatchObject([
      { url: `${source.url}/bad`, code: "http-500", attempts: 2 },
    ]);
    source.routes.clear();
    expect(await run()).toMatchObject({ ok: true, created: 1, failed: 0 });
    expect(await status({ dir })).toMatchObject({ pending: 0, files: 3 });
  });

  test.each([[["resourcelist", "changelist"]], [["resourcelist"]]])(
    "takes the Source's later word on a resource: %j",
    async (capabilities) => {
      const source = await Source.of({ "/a": "a", "/deleted": "1", "/updated": "1", "/same": "1" }, { capabilities });
      for (const path of ["/deleted", "/updated", "/same"]) source.routes.set(path, { status: 500 });
      const { first, run, held } = await mirrorOf(source);
      expect(first).toMatchObject({ created: 1, failed: 3 });
      source.routes.clear();
      source.delete("/deleted");
      source.put("/updated", "2");
      expect(await run()).toMatchObject({ ok: true, created: 2, deleted: 0 });
      expect(source.takeDownloads()).toEqual(["/same", "/updated"]);
      expect(held()).toEqual({ "/a": "a", "/same": "1", "/updated": "2" });
    },
  );

  test("is worked off though the listing has not changed", async () => {
    const source = await Source.of(numbered(3), { capabilities: ["resourcelist"] });
    source.failNext("/f1", { status: 500 });
    const { run } = await mirrorOf(source);
    expect(await run()).toMatchObject({ ok: true, created: 1, unchanged: 2 });
  });
});

test("whatever a Source does between runs, a run that is ok leaves an exact copy", async () => {
  const path = fc.constantFrom("/a", "/b", "/c", "/d");
  const step = fc.oneof(
    { weight: 4, arbitrary: fc.tuple(fc.constantFrom("put", "put", "delete", "break"), path) },
    { weight: 3, arbitrary: fc.tuple(fc.constantFrom("close", "freeze", "rebase", "sync", "sync", "baseline")) },
  );
  const settings = fc.record({ hash: fc.constantFrom("md5", null), partSize: fc.constantFrom(undefined, 2) });
  const property = fc.asyncProperty(
    settings,
    fc.array(step, { minLength: 20, maxLength: 30 }),
    async (given, steps) => {
      const { source, dir, run } = await mirrored({ "/a": "a", "/stays": "stays" }, given);
      const check = async (options) => {
        const { ok } = await run(options);
        if (ok || source.routes.size === 0) expect([ok, readTree(dir)]).toEqual([true, source.files()]);
        source.routes.clear();
      };
      const actions = {
        put: (at) => source.put(at, `${at} ${source.clock}`),
        delete: (at) => source.resources.has(at) && source.delete(at),
        break: (at) => source.routes.set(at, { status: 500 }),
        close: () => source.closeChangeList(),
        freeze: () => source.freezeListing(),
        rebase: () => [source.freezeListing(), source.dropChanges()],
        sync: () => check(),
        baseline: () => check({ baseline: true }),
      };
      for (const [name, at] of [...steps, ["sync"], ["sync"]]) await actions[name](at);
    },
  );
  await fc.assert(property, {
    seed: 2,
    numRuns: 12,
    endOnFailure: true,
  });
});

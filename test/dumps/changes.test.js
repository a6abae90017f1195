import { describe, expect, test } from "vitest";
import { log, sync } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { PASS } from "../support/server.js";
import { sitemapindex, time, urlset } from "../support/xml.js";

/** A mirror of a Source of three files. */
async function mirrored(settings, prepare = () => {}) {
  const source = await DumpSource.of(someFiles(3), settings);
  prepare(source);
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true });
  source.takeRequests();
  return { source, dir };
}

const withChangeDump = (settings) =>
  mirrored({ capabilities: ["resourcelist"], ...settings }, (source) => source.publishChangePackage());

describe("Change Dumps", () => {
  test.each([{ hash: "md5" }, { hash: null }])(
    "give events and bytes, the last of a resource changed twice: %j",
    async (settings) => {
      const { source, dir } = await withChangeDump(settings);
      source.put("/r00", "second");
      source.put("/short-lived", "x");
      source.put("/r00", "third");
      source.delete("/short-lived");
      source.delete("/r01");
      source.publishChangePackage();
      source.put("/r01", "back");
      source.publishChangePackage();
      expect(await sync({ dir })).toMatchObject({ ok: true, warnings: [] });
      const traffic = source.takeTraffic();
      expect(traffic).toMatchObject({ packages: ["/packages/2.zip", "/packages/3.zip"], resources: [] });
      expect(traffic.documents).not.toContain("/resourcelist.xml");
      expect(readTree(dir)).toEqual(source.files());
      expect((await collect(log({ dir, since: 3 }))).map(({ change }) => change)).toEqual([
        "updated",
        "deleted",
        "created",
      ]);
      await sync({ dir });
      expect(source.takeTraffic().packages).toEqual([]);
    },
  );

  test("follow a Resource Dump, with nothing else offered, and a later baseline undoes nothing", async () => {
    const source = await DumpSource.of(someFiles(4), { capabilities: [] });
    source.publishDump({ perPackage: 2 });
    source.put("/r00", "second");
    source.delete("/r01");
    source.publishChangePackage({ from: 40 });
    const dir = tempDir();
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true });
    expect(readTree(dir)).toEqual(source.files());
    source.publishDump({ perPackage: 2 });
    source.put("/r00", "third");
    source.delete("/r02");
    source.publishChangePackage();
    await sync({ dir });
    expect(await sync({ dir, baseline: true })).toMatchObject({ ok: true, created: 0, updated: 0, deleted: 0 });
    expect(readTree(dir)).toEqual(source.files());
    expect(source.takeTraffic().resources).toEqual([]);
  });

  test("resume at the package that a run was in", async () => {
    const { source, dir } = await withChangeDump();
    for (const round of [1, 2, 3]) {
      source.put("/r00", `version ${round}`);
      source.delete(round === 1 ? "/r01" : "/never");
      source.publishChangePackage();
    }
    const controller = new AbortController();
    source.failNext("/packages/4.zip", () => controller.abort() ?? PASS);
    await expect(sync({ dir, signal: controller.signal })).rejects.toMatchObject({ code: "interrupted" });
    source.takeRequests();
    expect(await sync({ dir })).toMatchObject({ ok: true });
    expect(source.takeTraffic()).toMatchObject({ packages: ["/packages/4.zip"], resources: [] });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("under an index", async () => {
    const { source, dir } = await withChangeDump();
    source.put("/new", "new");
    source.publishChangePackage();
    const parts = source.changePackages.map(({ from, until, ...entry }, n) => {
      source.routes.set(`/changedump-${n}.xml`, urlset({ capability: "changedump", from, until }, [entry]));
      return { loc: `${source.url}/changedump-${n}.xml`, from, until };
    });
    source.routes.set("/changedump.xml", sitemapindex({ capability: "changedump", from: time(0) }, parts));
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, sets: [{ method: "incremental" }] });
    expect(source.takeTraffic()).toMatchObject({ packages: ["/packages/2.zip"], resources: [] });
  });

  test("an unusable package is made up for by the Resource List, or else holds the position", async () => {
    const { source, dir } = await withChangeDump();
    source.put("/new", "new");
    source.publishChangePackage({ edit: (members) => members.slice(1) });
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, sets: [{ method: "baseline" }] });

    const only = await mirrored({ capabilities: [] }, (other) => other.publishChangePackage());
    only.source.put("/new", "new");
    only.source.publishChangePackage();
    only.source.failNext("/packages/2.zip", { status: 404 });
    expect(await sync({ dir: only.dir })).toMatchObject({ ok: false, failures: [{ code: "http-404" }] });
    expect(await sync({ dir: only.dir })).toMatchObject({ ok: true, created: 1 });
  });

  test("supply the bytes for many changes of a Change List, but not for a few", async () => {
    const { source, dir } = await mirrored({}, (other) => other.publishChangePackage());
    source.put("/r00", "second");
    source.publishChangePackage();
    await sync({ dir });
    expect(source.takeTraffic()).toMatchObject({ packages: [], resources: ["/r00"] });
    for (const [path, body] of Object.entries(someFiles(9, "/s"))) source.put(path, body);
    source.publishChangePackage();
    source.put("/s00", "after the package");
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 9 });
    expect(source.takeTraffic()).toMatchObject({ packages: ["/packages/3.zip"], resources: ["/s00"] });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("a Change List whose entries are packages of another format says so, and mirrors none of them", async () => {
    const source = await DumpSource.of({}, { capabilities: ["changelist"] });
    const entry = {
      loc: `${source.url}/day.tar.bz2`,
      type: "application/x-bzip2",
      length: 6_003_549_956,
      from: time(0),
      until: time(9),
    };
    source.routes.set("/changelist.xml", urlset(source.head("changelist", { from: time(0) }), [entry]));
    // It is far shorter than listed, which would be the fault if more than its start were read.
    source.routes.set("/day.tar.bz2", "BZh91AY&SY");
    await expect(sync({ url: source.url, dir: tempDir() })).rejects.toMatchObject({ code: "unsupported-format" });
  });
});

describe("after time offline", () => {
  async function offline() {
    let old;
    const { source, dir } = await mirrored({}, (other) => {
      old = other.archiveChanges();
      other.put("/seen", "seen");
    });
    source.put("/r00", "second");
    source.delete("/r01");
    const first = source.archiveChanges();
    source.put("/r00", "third");
    const second = source.archiveChanges();
    source.put("/new", "new");
    return { source, dir, old, first, second };
  }

  test.each([
    ["with times", () => {}],
    [
      "without times",
      (source) => {
        for (const entry of source.archives["changelist-archive"])
          Object.assign(entry, { from: undefined, until: undefined });
      },
    ],
    [
      "as the draft's sitemapindex",
      (source) =>
        source.routes.set(
          "/changelist-archive.xml",
          sitemapindex(
            { capability: "changelist" },
            source.archives["changelist-archive"].map(({ loc, until }) => ({ loc, lastmod: until })),
          ),
        ),
    ],
    [
      "under an index",
      (source) => {
        const parts = source.archives["changelist-archive"].map((entry, n) => {
          source.routes.set(`/archive/part-${n}.xml`, urlset({ capability: "changelist-archive" }, [entry]));
          return { loc: `${source.url}/archive/part-${n}.xml` };
        });
        source.routes.set("/changelist-archive.xml", sitemapindex({ capability: "changelist-archive" }, parts));
      },
    ],
    [
      "found by its link",
      (source) => {
        source.capabilities = ["resourcelist", "changelist"];
        const link = `<rs:ln rel="archives" href="${source.url}/changelist-archive.xml"/>`;
        source.routes.set("/changelist.xml", source.changeList().replace("<rs:md", `${link}<rs:md`));
      },
    ],
  ])("a Change List Archive %s is read as far as needed", async (_, vary) => {
    const { source, dir, old, first, second } = await offline();
    vary(source);
    expect(await sync({ dir })).toMatchObject({
      ok: true,
      created: 1,
      updated: 1,
      deleted: 1,
      sets: [{ method: "incremental" }],
    });
    const { documents, resources } = source.takeTraffic();
    expect(documents).toEqual(expect.arrayContaining([first, second]));
    expect(documents.filter((path) => path === old || path === "/resourcelist.xml")).toEqual([]);
    expect(resources).toEqual(["/new", "/r00"]);
    expect(readTree(dir)).toEqual(source.files());
    await sync({ dir });
    expect(source.takeTraffic().documents.filter((path) => path.includes("archive"))).toEqual([]);
  });

  test.each([
    ["left out", (source) => source.archives["changelist-archive"].splice(1, 1)],
    ["gone", (source, path) => source.routes.delete(path)],
  ])("an archived list that is %s leads to a baseline", async (_, spoil) => {
    const { source, dir, first } = await offline();
    spoil(source, first);
    expect(await sync({ dir })).toMatchObject({ ok: true, sets: [{ method: "baseline" }] });
    expect(readTree(dir)).toEqual(source.files());
  });

  test.each([[["resourcelist"]], [["resourcelist", "changelist"]]])(
    "a Change Dump Archive fills the gap, with %j",
    async (capabilities) => {
      const { source, dir } = await mirrored({ capabilities }, (other) => {
        other.publishChangePackage();
        other.archiveChangeDump();
      });
      source.put("/r00", "second");
      source.delete("/r01");
      source.publishChangePackage();
      source.archiveChangeDump();
      source.put("/r02", "second");
      source.publishChangePackage();
      source.dropChanges();
      expect(await sync({ dir })).toMatchObject({
        ok: true,
        updated: 2,
        deleted: 1,
        sets: [{ method: "incremental" }],
      });
      expect(source.takeTraffic()).toMatchObject({ packages: ["/packages/3.zip", "/packages/5.zip"], resources: [] });
      expect(readTree(dir)).toEqual(source.files());
    },
  );
});

describe("a mirror of the past", () => {
  test("is built from archived dumps and change dumps, and stays as it is", async () => {
    const source = await DumpSource.of(someFiles(3));
    const states = new Map();
    for (const round of [1, 2, 3]) {
      source.publishDump();
      source.archiveDump();
      states.set(source.clock, source.files());
      for (const change of [
        () => source.put("/r00", `a${round}`),
        () => source.put(`/n${round}`, "n"),
        () => source.put("/r00", `b${round}`),
        () => source.delete(`/n${round}`),
      ]) {
        change();
        states.set(source.clock + 5, source.files());
      }
      source.publishChangePackage();
      source.archiveChangeDump();
      source.dropChanges();
    }
    for (const [clock, files] of states) {
      const dir = tempDir();
      expect(await sync({ url: source.url, dir, at: time(clock) }), `at ${clock}`).toMatchObject({ failures: [] });
      expect(readTree(dir), `at ${clock}`).toEqual(files);
      expect(await sync({ dir, baseline: true })).toMatchObject({ ok: true, created: 0, updated: 0, deleted: 0 });
    }
    expect(source.takeTraffic().resources).toEqual([]);
  });

  test("uses mementos and unchanged resources, and reports what cannot be had", async () => {
    const source = await DumpSource.of({ "/same": "same", "/remembered": "old", "/lost": "old", "/deleted": "old" });
    const entry = source.entry.bind(source);
    source.entry = (path, version) => ({
      ...entry(path, version),
      links: path === "/remembered" ? [{ rel: "memento", href: `${source.url}/memento/1` }] : [],
    });
    source.routes.set("/memento/1", "old");
    source.archiveListing();
    source.put("/remembered", "new");
    source.put("/lost", "new");
    source.delete("/deleted");
    const dir = tempDir();
    const result = await sync({ url: source.url, dir, at: time(45) });
    expect(result.failures.map(({ url, code }) => [new URL(url).pathname, code])).toEqual([
      ["/deleted", "version-unavailable"],
      ["/lost", "version-unavailable"],
    ]);
    expect(readTree(dir)).toEqual({ [`${source.folder}/same`]: "same", [`${source.folder}/remembered`]: "old" });
  });

  test("says when the changes up to that time are not offered, or nothing is", async () => {
    const source = await DumpSource.of({ "/a": "a" });
    source.archiveListing();
    source.put("/b", "b");
    source.put("/c", "c");
    source.dropChanges();
    expect(await sync({ url: source.url, dir: tempDir(), at: time(25) })).toMatchObject({
      ok: false,
      created: 1,
      failures: [{ code: "gap" }],
    });
    await expect(sync({ url: source.url, dir: tempDir(), at: "1999" })).rejects.toMatchObject({ code: "no-history" });
  });

  test("must be a new one", async () => {
    const { source, dir } = await mirrored();
    await expect(sync({ url: source.url, dir, at: time(10) })).rejects.toMatchObject({ code: "usage" });
    await expect(sync({ url: source.url, dir: tempDir(), at: "yesterday" })).rejects.toMatchObject({ code: "usage" });
  });
});

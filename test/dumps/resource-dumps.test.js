import { execFileSync, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";
import { PASS } from "../support/server.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

const codes = ({ warnings }) => warnings.map(({ code }) => code);

async function dumped(count, settings, options) {
  const source = await DumpSource.of(someFiles(count), settings);
  const packages = source.publishDump(options);
  return { source, packages, dir: tempDir() };
}

describe("choosing", () => {
  test.each([[["resourcelist", "changelist"]], [["resourcelist"]], [["changelist"]]])(
    "a first sync takes the dump and catches up, with %j",
    async (capabilities) => {
      const { source, dir } = await dumped(10, { capabilities }, { perPackage: 4 });
      source.put("/r01", "revised");
      source.put("/new", "new");
      source.delete("/r02");
      const result = await sync({ url: source.url, dir });
      expect(result).toMatchObject({ ok: true, warnings: [] });
      expect(result.packages).toHaveLength(3);
      expect(readTree(dir)).toEqual(source.files());
      expect(source.takeTraffic()).toMatchObject({ packages: { length: 3 }, resources: ["/new", "/r01"] });
      await sync({ dir, baseline: true });
      expect(source.takeTraffic()).toMatchObject({ packages: [], resources: [] });
      expect(readTree(dir)).toEqual(source.files());
    },
  );

  test("a mirror that lacks three files, or has lost its state, downloads no dump", async () => {
    const { source, dir } = await dumped(20);
    await sync({ url: source.url, dir });
    for (const lose of [[], [".rsmirror"]]) {
      for (const path of [...lose, ...["r01", "r02", "r03"].map((name) => `${source.folder}/${name}`)])
        rmSync(join(dir, path), { recursive: true });
      source.takeRequests();
      expect(await sync({ url: source.url, dir, baseline: true })).toMatchObject({ ok: true });
      expect(source.takeTraffic()).toMatchObject({ packages: [], resources: ["/r01", "/r02", "/r03"] });
    }
    expect(readTree(dir)).toEqual(source.files());
  });

  test("the copies of the manifests single out the package that is needed", async () => {
    const source = await DumpSource.of(someFiles(20), { capabilities: ["resourcelist"] });
    const dir = tempDir();
    await sync({ url: source.url, dir });
    for (const [path, body] of Object.entries(someFiles(8, "/s"))) source.put(path, body);
    source.put("/r00", "revised");
    source.publishDump({ perPackage: 10, contents: true });
    source.takeRequests();
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 8, updated: 1 });
    expect(source.takeTraffic()).toMatchObject({ packages: ["/packages/3.zip"], resources: ["/r00"] });
  });

  test("a narrow filter and --no-dumps fetch one by one", async () => {
    const { source } = await dumped(30);
    await sync({ url: source.url, dir: tempDir(), include: ["r0[0-4]"] });
    expect(source.takeTraffic()).toMatchObject({ packages: [], resources: { length: 5 } });
    await sync({ url: source.url, dir: tempDir(), dumps: false });
    expect(source.takeTraffic()).toMatchObject({ packages: [], resources: { length: 30 } });
  });

  test.each([[["resourcelist"]], [[]]])("a dry run shows the choice and its cost, with %j", async (capabilities) => {
    const { source, packages, dir } = await dumped(10, { capabilities });
    const result = await sync({ url: source.url, dir, dryRun: true });
    expect(result.packages).toEqual([{ url: packages[0].loc, length: packages[0].length }]);
    if (capabilities.length > 0)
      expect(result.sets[0].reason).toMatch(/taking the dump \(1 package, [\d.]+ kB\), and not .*10 requests/);
    else expect(codes(result)).toEqual(["not-downloaded"]);
    expect(source.takeTraffic()).toMatchObject({ packages: [], resources: [] });
    expect(readdirSync(dir)).toEqual([]);
  });

  test("the cost of fetching one by one counts each resource once, as the changes have left it", async () => {
    const source = await DumpSource.of({ "/a": "1", "/b": "22", "/c": "333", "/d": "4444" });
    source.publishDump();
    source.freezeListing();
    source.put("/a", "x".repeat(100));
    source.delete("/b");
    source.delete("/c");
    source.put("/e", "x".repeat(20));
    const result = await sync({ url: source.url, dir: tempDir(), dryRun: true });
    expect(result.sets[0].reason).toContain("(3 requests, 124 B)");
  });
});

describe("a Source that offers only dumps", () => {
  test.each([{ contents: false }, { contents: true }])(
    "is followed, though it serves no resource: %j",
    async (options) => {
      const { source, dir } = await dumped(12, { capabilities: [] }, { perPackage: 5, ...options });
      for (const path of [...source.resources.keys(), "/new"]) source.hooks.set(path, { status: 404 });
      expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 12 });
      source.takeRequests();
      expect(await sync({ dir })).toMatchObject({ ok: true, unchanged: 12 });
      expect(source.takeTraffic().packages).toEqual([]);
      source.put("/r01", "revised");
      source.put("/new", "new");
      source.delete("/r07");
      source.publishDump({ perPackage: 5, ...options });
      expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, updated: 1, deleted: 1 });
      expect(readTree(dir)).toEqual(source.files());
    },
  );

  test("deletes nothing when a package is unreadable", async () => {
    const { source, dir } = await dumped(6, { capabilities: [] }, { perPackage: 3 });
    await sync({ url: source.url, dir });
    source.put("/r00", "revised");
    source.publishDump({ perPackage: 3 });
    source.hooks.set("/packages/4.zip", { status: 404 });
    expect(await sync({ dir })).toMatchObject({ ok: false, updated: 1, deleted: 0, failures: [{ code: "http-404" }] });
    expect(readTree(dir)).toEqual(source.files());
  });
});

test.each([
  [["resourcelist"], [2, 3, 4]],
  [[], [3, 4]],
])("packages do not pile up on disk, and a run resumes where it was, with %j", async (capabilities, possible) => {
  const { source, dir } = await dumped(20, { capabilities }, { perPackage: 5 });
  const controller = new AbortController();
  const leftovers = [];
  source.hooks.set("/packages/3.zip", () => {
    const temporaries = join(dir, ".rsmirror/tmp");
    const bodies = [1, 2].map((n) => source.routes.get(`/packages/${n}.zip`));
    const isPackage = (name) => {
      try {
        return bodies.some((body) => body.equals(readFileSync(join(temporaries, name))));
      } catch {
        // A member that has just been moved into place.
        return false;
      }
    };
    leftovers.push(...readdirSync(temporaries).filter(isPackage));
    controller.abort();
    return PASS;
  });
  await expect(sync({ url: source.url, dir, signal: controller.signal })).rejects.toMatchObject({
    code: "interrupted",
  });
  expect(leftovers.length).toBeLessThanOrEqual(possible.length - 2);
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true });
  const { packages, resources } = source.takeTraffic();
  expect(resources).toEqual([]);
  // The third may have been asked for while the second was still being unpacked.
  const paths = possible.map((n) => `/packages/${n}.zip`);
  expect([paths, paths.slice(-2)]).toContainEqual(packages);
  expect(readTree(dir)).toEqual(source.files());
});

describe("packages as they are made", () => {
  const rename = (change) => (members) => members.map((member) => ({ ...member, ...change(member) }));
  test.each([
    ["ZIP64", { zip64: true }],
    ["names with a leading slash", { edit: rename(({ name }) => ({ name: `/${name}` })) }],
    ["names with backslashes", { edit: rename(({ name }) => ({ name: name.replace("/", "\\") })) }],
    ["stored members", { edit: rename(() => ({ stored: true })) }],
    [
      "the manifest last, and unlisted files",
      { edit: (members) => [{ name: "bits/" }, { name: "extra", body: "x" }, ...members.reverse()] },
    ],
  ])("%s", async (_, options) => {
    const { source, dir } = await dumped(5, {}, options);
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 5, warnings: [] });
    expect(source.takeTraffic().resources).toEqual([]);
    expect(readTree(dir)).toEqual(source.files());
  });

  async function fromZip(source, body, loc = "/packages/x.zip") {
    source.routes.set(loc, body);
    source.routes.set(
      "/resourcedump.xml",
      urlset(source.head("resourcedump", { at: time(source.clock) }), [{ loc: source.url + loc }]),
    );
    source.capabilities = ["resourcedump"];
    const dir = tempDir();
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, warnings: [] });
    expect(source.takeTraffic().resources).toEqual([]);
    expect(readTree(dir)).toEqual(source.files());
  }
  const manifestOf = (source, paths, head = {}) =>
    urlset(
      { capability: "resourcedump-manifest", ...head },
      Object.entries(paths).map(([loc, path]) => ({ ...source.entry(loc, source.resources.get(loc)), path })),
    );

  test("non-ASCII names, flagged or not, and paths that have nothing to do with loc", async () => {
    const source = await DumpSource.of({ "/a": "1", "/b": "2", "/c": "3", "/d": "4", "/e": "5" });
    const paths = { "/a": "/grüße.txt", "/b": "論文.pdf", "/c": "/café", "/d": "/etc/passwd", "/e": "/x%20y" };
    const members = [
      { name: "manifest.xml", body: manifestOf(source, paths) },
      { name: "grüße.txt".normalize("NFD"), body: "1" },
      { name: "論文.pdf", body: "2", utf8: false },
      { name: Buffer.from("caf\x82", "latin1"), body: "3", utf8: false },
      { name: "/etc/passwd", body: "4" },
      { name: "x y", body: "5" },
    ];
    await fromZip(source, zip(members));
  });

  test("a manifest index, whose parts are in the package", async () => {
    const source = await DumpSource.of({ "/a": "1", "/b": "2" });
    const parts = [
      { loc: "/manifests/1.xml", path: "/manifests/1.xml" },
      { loc: "/manifests/2.xml" },
      { loc: "/manifest.xml" },
    ];
    const members = [
      { name: "manifest.xml", body: sitemapindex({ capability: "resourcedump-manifest" }, parts) },
      { name: "manifests/1.xml", body: manifestOf(source, { "/a": "/a" }) },
      { name: "manifests/2.xml", body: manifestOf(source, { "/b": "/b" }) },
      ...[
        { name: "a", body: "1" },
        { name: "b", body: "2" },
      ],
    ];
    await fromZip(source, zip(members));
  });

  test.skipIf(spawnSync("zip", ["-v"]).error).each([[[]], [["-fz"]]])(
    "by Info-ZIP %j, streamed, with a large member",
    async (flags) => {
      const source = await DumpSource.of({ "/large": randomBytes(1_500_000).toString("hex"), "/empty": "" });
      const cwd = tempDir();
      for (const [path, { body }] of source.resources) writeFileSync(join(cwd, path), body);
      writeFileSync(join(cwd, "manifest.xml"), manifestOf(source, { "/large": "/large", "/empty": "/empty" }));
      const target = flags.length > 0 ? join(tempDir(), "x.zip") : "-";
      const streamed = execFileSync("zip", ["-q", ...flags, target, "large", "empty", "manifest.xml"], {
        cwd,
        maxBuffer: 1e8,
      });
      await fromZip(source, target === "-" ? streamed : readFileSync(target));
    },
  );

  test.each(["/direct.zip", "/direct"])("a capability entry that points straight at %s", async (path) => {
    const source = await DumpSource.of({ "/a": "1" });
    const body = zip([
      { name: "/a", body: "1" },
      { name: "/manifest.xml", body: manifestOf(source, { "/a": "/a" }, { from: time(10) }) },
    ]);
    source.routes.set(path, { body, headers: { etag: `"${md5(body)}"` } });
    source.routes.set(
      "/capabilitylist.xml",
      urlset({ capability: "capabilitylist" }, [{ loc: source.url + path, capability: "resourcedump" }]),
    );
    const dir = tempDir();
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 1 });
    expect(source.takePaths()).not.toContain("/a");
    expect(await sync({ dir })).toMatchObject({ ok: true, unchanged: 1, packages: [] });
    expect(source.takeRequests().at(-1)).toMatchObject({ path, status: 304 });
  });

  test("an index of dumps is united, but of the draft's snapshots only the newest is taken", async () => {
    const { source, packages } = await dumped(4, { capabilities: [] }, { perPackage: 2 });
    const dumps = packages.map((entry, n) => {
      source.routes.set(`/resourcedump-${n}.xml`, urlset({ capability: "resourcedump" }, [entry]));
      return { loc: `${source.url}/resourcedump-${n}.xml`, lastmod: time(n * 100_000) };
    });
    source.routes.set("/resourcedump.xml", sitemapindex({ capability: "resourcedump", at: time(0) }, dumps));
    expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 4 });
    source.routes.set(
      "/resourcedump.xml",
      sitemapindex({ capability: "resourcedump", modified: time(100_000) }, dumps),
    );
    const dir = tempDir();
    await sync({ url: source.url, dir });
    expect(Object.keys(readTree(dir))).toEqual([`${source.folder}/r02`, `${source.folder}/r03`]);
  });
});

describe("a bad member is fetched from its loc", () => {
  const second = (change) => (members) =>
    members.flatMap((member) => (member.name === "bits/1" ? change(member) : member));
  const large = "x".repeat(3_000_000);
  test.each([
    ["missing", {}, () => [], /not in the package/],
    ["with another hash", {}, (member) => ({ ...member, body: member.body.toUpperCase() }), /its hash is md5:/],
    ["with no hash and a wrong CRC", { hash: null }, (member) => ({ ...member, crc: 1 }), /CRC is wrong/],
    [
      "large, with no hash and a wrong CRC",
      { hash: null },
      (member) => ({ ...member, body: large, crc: 1 }),
      /CRC is wrong/,
    ],
    ["inflating past its size", { hash: null }, (member) => ({ ...member, body: large, size: 10 }), /inflates past/],
    [
      "large, inflating past its size",
      { hash: null },
      (member) => ({ ...member, body: large, size: 2_000_000 }),
      /inflates past/,
    ],
    ["in another compression", {}, (member) => ({ ...member, method: 12 }), /method 12/],
  ])("%s", async (_, settings, change, message) => {
    for (const capabilities of [["resourcelist"], []]) {
      const { source, dir } = await dumped(5, { ...settings, capabilities }, { edit: second(change) });
      const result = await sync({ url: source.url, dir });
      expect(result).toMatchObject({
        ok: true,
        created: 5,
        warnings: [{ code: "member-unusable", message: expect.stringMatching(message) }],
      });
      expect(source.takeTraffic().resources).toEqual(["/r01"]);
      expect(readTree(dir)).toEqual(source.files());
    }
  });
});

describe("an unusable package", () => {
  const withMember = (member) => (source) => source.publishDump({ edit: (members) => [...members, member] });
  const replaced =
    (change, entry = {}) =>
    (source) => {
      const [{ loc }] = source.publishDump();
      const path = new URL(loc).pathname;
      source.routes.set(path, change(source.routes.get(path)));
      source.routes.set(
        "/resourcedump.xml",
        urlset(source.head("resourcedump", { at: time(source.clock) }), [{ loc, ...entry }]),
      );
    };
  const cases = [
    ["a name that climbs out", withMember({ name: "../../escape", body: "x" }), /climbs out/],
    ["a symbolic link", withMember({ name: "link", body: "/etc/passwd", mode: 0o120777 }), /symbolic link/],
    ["duplicate names", withMember({ name: "/bits/1", body: "other" }), /more than one file named "bits\/1"/],
    [
      "a size past the limit",
      withMember({ name: "bomb", body: "x", size: 4_000_000_000 }),
      /inflate past the limit of 256/,
    ],
    [
      "no manifest",
      (source) => source.publishDump({ edit: (members) => members.slice(1) }),
      /no manifest "manifest.xml"/,
    ],
    [
      "a cut manifest",
      (source) =>
        source.publishDump({ edit: ([{ name, body }, ...rest]) => [{ name, body: body.slice(0, -20) }, ...rest] }),
      /manifest.xml, line/,
    ],
    ["a cut file", replaced((body) => body.subarray(0, -30)), /not a whole ZIP/],
    ["a wrong hash", replaced((body) => body, { hash: `md5:${md5("other")}` }), /its hash is/],
    ["a login page", replaced(() => "<html>Sign in</html>"), /HTML or XML page/],
    ["cut xz bytes", replaced(() => Buffer.from("\xfd7zXZ\0rest", "latin1")), /xz data is damaged or cut short/],
    ["bzip2 bytes", replaced(() => "BZh91AY&SY"), /in the bzip2 format/],
  ];

  test.each(cases)("with %s falls back to the lists", async (_, publish, message) => {
    const source = await DumpSource.of(someFiles(5));
    publish(source);
    const dir = tempDir();
    expect(await sync({ url: source.url, dir })).toMatchObject({
      ok: true,
      created: 5,
      warnings: [{ message: expect.stringMatching(message) }],
    });
    expect(readTree(dir)).toEqual(source.files());
  });

  test.each(cases)("with %s, and no lists, leaves the mirror as it was", async (_, publish, message) => {
    const source = await DumpSource.of(someFiles(5), { capabilities: [] });
    source.publishDump();
    const outer = tempDir();
    const dir = join(outer, "a/mirror");
    mkdirSync(dir, { recursive: true });
    await sync({ url: source.url, dir });
    const before = readTree(dir);
    source.put("/r00", "revised");
    publish(source);
    await expect(sync({ dir })).rejects.toThrow(message);
    expect(readTree(dir)).toEqual(before);
    expect(Object.keys(readTree(outer)).filter((path) => !path.startsWith("a/mirror/"))).toEqual([]);
    expect(readdirSync(join(dir, ".rsmirror/tmp"))).toEqual([]);
  });
});

test("dumps that hold other resources than the lists are mirrored beside them, for good", async () => {
  const source = await DumpSource.of(someFiles(5, "/files/"), { capabilities: ["resourcelist"] });
  source.publishDump({ perPackage: 2 });
  const attached = source.files();
  for (const [path, { body }] of source.resources) source.routes.set(path, body);
  source.resources.clear();
  source.put("/records/1", "record");
  const dir = tempDir();
  for (const run of [1, 2]) {
    expect(await sync({ url: source.url, dir }), `run ${run}`).toMatchObject({ ok: true, deleted: 0 });
    expect(readTree(dir)).toEqual({ ...attached, ...source.files() });
  }
});

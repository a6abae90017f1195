import { randomBytes } from "node:crypto";
import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { audit, sync } from "../../dist/index.js";
import { canInject, runWithFault } from "../support/crash.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";
import { gzip, tar, tarfile, xz } from "../support/tar.js";
import { md5, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

// Every package here is labelled as a ZIP, by its name and its type.
const tarGz = (members) => gzip(tar(members));
const tarXz = (members) => xz(tar(members));
const FORMATS = Object.entries({ zip, tar, tarGz, tarXz });
const LARGE = { "/text": "text ".repeat(500_000), "/hex": randomBytes(1_200_000).toString("hex"), "/empty": "" };
const temporaries = (dir) => readdirSync(join(dir, ".rsmirror/tmp"));

const under = (folder, members) => members.map((member) => ({ ...member, name: folder + member.name }));
const withPaths = ([manifest, ...files], to) => [
  { ...manifest, body: manifest.body.replaceAll('path="/bits/', `path="${to}`) },
  ...files,
];
const renamed = (members, to) =>
  withPaths(members, `/${to}`).map((member) => ({ ...member, name: member.name.replace("bits/", to) }));
/** The same files as two packages' members, each with its part of the manifest. */
function halves([{ name, body }, ...files]) {
  return [0, 1].map((half) => {
    const isOurs = (text) => Number(/bits\/(\d+)/.exec(text)?.[1] ?? 0) % 2 === half;
    const manifest = body.replace(/<url>.*?<\/url>/gs, (entry) => (isOurs(entry) ? entry : ""));
    return [{ name, body: manifest }, ...files.filter((file) => isOurs(file.name))];
  });
}
const nested =
  (outer, first, second = first) =>
  (members) =>
    outer(halves(members).map((half, n) => ({ name: `providers/${n}`, body: [first, second][n](half) })));
const inTwo =
  (compress, between = Buffer.alloc(0)) =>
  (members) => {
    const bytes = tar(members);
    return Buffer.concat([compress(bytes.subarray(0, 700)), between, compress(bytes.subarray(700))]);
  };

/** Mirrors a Source that offers nothing but this package, and no hashes that could cover for a wrong member. */
async function expectRead(pack, files = someFiles(4)) {
  const source = await DumpSource.of(files, { capabilities: [], hash: null });
  source.publishDump({ pack });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, warnings: [] });
  expect(source.takeTraffic().resources).toEqual([]);
  expect(md5(JSON.stringify(Object.entries(readTree(dir)).sort()))).toBe(
    md5(JSON.stringify(Object.entries(source.files()).sort())),
  );
  expect(temporaries(dir)).toEqual([]);
}

describe("a package is read", () => {
  const LONG = `${"größe".repeat(12)}/論文-${"x".repeat(60)}`;
  test.each([
    ["with the manifest last", (members) => tarGz(members.reverse())],
    ["with ./ before its names", (members) => tarXz(under("./", members))],
    ["with one top folder", (members) => tarXz(under("dump 1/", members))],
    ["as a ZIP with one top folder", (members) => zip(under("dump/", members))],
    ["with paths that name the top folder", (members) => tar(under("dump/", withPaths(members, "dump/bits/")))],
    ["with the manifest in a folder of its own", ([first, ...rest]) => tar([...under("meta/", [first]), ...rest])],
    [
      "with a manifest in each of two folders",
      (members) => tar(halves(members).flatMap((half, n) => under(`${n}/`, half))),
    ],
    ["with manifest_.xml", ([{ body }, ...files]) => tar([...files, { name: "manifest_.xml", body }])],
    ["with an absolute prefix in its paths", (members) => tar(under("d/", withPaths(members, "/srv/tmp/d/bits/")))],
    [
      "with another manifest.xml below its own",
      (members) => tar(under("d/", [...members, { name: "x/manifest.xml", body: "<x/>" }])),
    ],
    ["in the V7 form", (members) => tar(members, "--format=v7")],
    ...["ustar", "pax", "gnu"].map((form) => [
      `with long ${form} names`,
      (members) => tar(renamed(members, LONG), `--format=${form}`),
    ]),
    ...["USTAR_FORMAT", "PAX_FORMAT", "GNU_FORMAT"].map((form) => [
      `from tarfile in ${form}`,
      (members) => tarfile([{ name: "folder", type: "5" }, ...renamed(members, LONG)], form),
    ]),
    ["with a long name that is cut after a slash", (members) => tar(renamed(members, `${"x".repeat(99)}/`))],
    ["with names in Latin-1", (members) => tarfile(renamed(members, "café"), "GNU_FORMAT", "latin-1")],
    ["with a first name that looks like a signature", (members) => tar([{ name: "BZh9", body: "" }, ...members])],
    ["as joined gzip streams", inTwo(gzip)],
    ["as joined xz streams, with padding", inTwo(xz, Buffer.alloc(8))],
    ["as joined tars", ([first, ...rest]) => Buffer.concat([tarGz([first]), tarGz(rest)])],
    [
      "as xz with SHA-256 and the largest dictionary",
      (members) => xz(tar(members), "-Csha256", "--lzma2=dict=256MiB,mf=hc3"),
    ],
    [
      "with unlisted archives that are no packages",
      (members) =>
        tarGz([
          ...members,
          { name: "a.zip", body: zip([{ name: "a", body: "a" }]) },
          { name: "notes.gz", body: gzip("notes") },
        ]),
    ],
    [
      "with a manifest and a package beside it",
      (members) => tarXz([...halves(members)[0], { name: "more", body: zip(halves(members)[1]) }]),
    ],
  ])("%s", (_, pack) => expectRead(pack));

  test.each(FORMATS.slice(1))("as %s with large members", (_, pack) => expectRead(pack, LARGE));

  test.each(FORMATS)("as %s with packages of every format inside", async (_, outer) => {
    await expectRead(nested(outer, zip, tar));
    await expectRead(nested(outer, tarGz, tarXz), LARGE);
  });

  test.each(["tar", "tarGz", "tarXz"])("as %s, when a capability entry points straight at it", async (format) => {
    const source = await DumpSource.of(someFiles(2), { capabilities: [] });
    source.publishDump({ pack: new Map(FORMATS).get(format) });
    source.routes.set("/resourcedump.xml", source.routes.get("/packages/1.zip"));
    expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 2 });
    expect(source.takeTraffic().resources).toEqual([]);
  });

  test("whose label is that of a format that cannot be read", async () => {
    const source = await DumpSource.of(someFiles(2), { capabilities: [] });
    const [entry] = source.publishDump({ pack: tarXz });
    source.routes.set(
      "/resourcedump.xml",
      urlset({ capability: "resourcedump" }, [{ ...entry, type: "application/zstd" }]),
    );
    expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 2 });
  });
});

test("a package that is a listed resource stays one", async () => {
  const manifest = urlset({ capability: "resourcedump-manifest" }, [{ loc: "http://127.0.0.1:1/x", path: "/x" }]);
  const body = zip([
    { name: "manifest.xml", body: manifest },
    { name: "x", body: "x" },
  ]);
  for (const pack of [tarXz, nested(tar, tarGz)]) {
    const source = await DumpSource.of({ "/a.zip": body, "/b.zip": body }, { capabilities: [] });
    source.publishDump({ pack });
    expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 2, warnings: [] });
  }
});

test("another file of the same name is not taken for a missing member", async () => {
  const source = await DumpSource.of(someFiles(4), { capabilities: [], hash: null });
  source.publishDump({
    pack: ([manifest, , ...files]) => tar([manifest, { name: "0", body: "BODY of /r 0" }, ...files]),
  });
  const dir = tempDir();
  expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, warnings: [{ code: "member-unusable" }] });
  expect(readTree(dir)).toEqual(source.files());
});

test.each([[["resourcelist", "changelist"]], [[]]])(
  "dumps and change dumps are synced, audited and repaired, with %j",
  async (capabilities) => {
    const source = await DumpSource.of(someFiles(8), { capabilities });
    const pack = nested(tarXz, tarXz, zip);
    const [{ loc, length }] = source.publishDump({ pack });
    source.packedUntil = source.clock;
    const dir = tempDir();
    expect((await sync({ url: source.url, dir, dryRun: true })).packages).toEqual([{ url: loc, length }]);
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 8, warnings: [] });
    for (const [path, body] of Object.entries(someFiles(8, "/s"))) source.put(path, body);
    source.put("/r01", "revised");
    source.delete("/r02");
    source.publishChangePackage({ pack });
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 8, updated: 1, deleted: 1, warnings: [] });
    expect(source.takeTraffic()).toMatchObject({ packages: { length: 2 }, resources: [] });
    expect(await audit({ dir })).toMatchObject({ ok: true, intact: 15 });
    for (const name of ["r03", "r04", "r05", "r06"]) rmSync(join(dir, source.folder, name));
    writeFileSync(join(dir, source.folder, "r07"), "BODY of /r 7");
    if (capabilities.length === 0) for (const path of source.resources.keys()) source.hooks.set(path, { status: 404 });
    expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 5 });
    expect(readTree(dir)).toEqual(source.files());
  },
);

describe("a package is refused", () => {
  const plus = (member) => (members) => tarfile([...members, member]);
  const flipped = (bytes, at) =>
    bytes.fill(bytes.at(at) ^ 1, (bytes.length + at) % bytes.length, ((bytes.length + at) % bytes.length) + 1);
  const lastHeader = (bytes) => bytes.lastIndexOf("bits/3\0");
  const changed = (pack, change) => (members) => change(pack(members));
  const zeros = () => Buffer.concat(Array(30).fill(xz(Buffer.alloc(10_000_000))));
  test.each([
    ["cut between members", changed(tar, (bytes) => bytes.subarray(0, lastHeader(bytes))), /not a whole tar/],
    ["cut in a member", changed(tar, (bytes) => bytes.subarray(0, lastHeader(bytes) + 515)), /not a whole tar/],
    ["cut, and then compressed", changed(tar, (bytes) => xz(bytes.subarray(0, lastHeader(bytes)))), /not a whole tar/],
    ["with a damaged header", changed(tar, (bytes) => flipped(bytes, lastHeader(bytes))), /damaged tar/],
    [
      "with a blank header",
      changed(tar, (bytes) => bytes.fill(0, lastHeader(bytes), lastHeader(bytes) + 512)),
      /damaged tar/,
    ],
    ["without the end of its gzip", changed(tarGz, (bytes) => bytes.subarray(0, -4)), /gzip data is damaged or cut/],
    ["with a wrong gzip CRC", changed(tarGz, (bytes) => flipped(bytes, -6)), /gzip data is damaged or cut/],
    ["without the end of its xz", changed(tarXz, (bytes) => bytes.subarray(0, -4)), /xz data is damaged or cut/],
    ["with damaged xz", changed(tarXz, (bytes) => flipped(bytes, 200)), /xz data is damaged or cut/],
    ["with too large a dictionary", (members) => xz(tar(members), "--lzma2=dict=384MiB,mf=hc3"), /larger than 256 MiB/],
    ["with no tar in its gzip", () => gzip("text"), /is not a tar file/],
    ["with ..", plus({ name: "a/../../b" }), /climbs out/],
    ["with .. in a pax header", plus({ name: "a", pax: { path: "../b" } }), /climbs out/],
    ["with a repeated name", plus({ name: "./bits/1" }), /more than one file named "bits\/1"/],
    ["with a hard link", plus({ name: "a", type: "1" }), /"a" is a hard link/],
    ["with a symbolic link", plus({ name: "a", type: "2" }), /"a" is a symbolic link/],
    ["with a device", plus({ name: "a", type: "3" }), /"a" is a device/],
    ["with a sparse file", plus({ name: "a", pax: { "GNU.sparse.major": "1" } }), /"a" is a sparse file/],
    ["that inflates past the limit", (members) => Buffer.concat([tarXz(members), zeros()]), /inflate past the limit/],
    ["nested twice", nested(tar, tarGz, (half) => tar([{ name: "deep", body: zip(half) }])), /more than one level/],
    [
      "with a cut package inside",
      nested(
        tar,
        zip,
        changed(tarXz, (bytes) => bytes.subarray(0, -9)),
      ),
      /"providers\/1" in it: its xz/,
    ],
    [
      "with an empty package inside",
      (members) =>
        tar([
          { name: "1.zip", body: zip(members) },
          { name: "2.tar.xz", body: "" },
        ]),
      /"2.tar.xz" in it/,
    ],
    ["with a package inside that has no manifest", nested(zip, zip, (half) => tar(half.slice(1))), /no manifest/],
  ])("%s", async (_, pack, message) => {
    const source = await DumpSource.of(someFiles(4), { capabilities: [] });
    source.publishDump();
    const dir = tempDir();
    await sync({ url: source.url, dir });
    const before = readTree(dir);
    source.put("/r00", "revised");
    source.publishDump({ pack });
    await expect(sync({ dir })).rejects.toThrow(message);
    expect([readTree(dir), temporaries(dir)]).toEqual([before, []]);
    source.offer("resourcelist");
    expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({
      ok: true,
      created: 4,
      warnings: [{ message: expect.stringMatching(message) }],
    });
  });

  test("in part, and nothing is deleted, when a package beside its manifest is broken", async () => {
    const source = await DumpSource.of(someFiles(4), { capabilities: [] });
    source.publishDump();
    const dir = tempDir();
    await sync({ url: source.url, dir });
    source.put("/r00", "revised");
    const pack = (members) =>
      tar([...halves(members)[0], { name: "b", body: tarGz(halves(members)[1]).subarray(0, -9) }]);
    source.publishDump({ pack });
    expect(await sync({ dir })).toMatchObject({ ok: false, deleted: 0, failures: [{ code: "package-unusable" }] });
  });
});

test.skipIf(!canInject).each([undefined, "ENOSPC"])(
  "a kill or a full disk (%s) while a package is opened is not its fault",
  async (error) => {
    const source = await DumpSource.of(someFiles(40));
    source.publishDump({ pack: nested(tarXz, tarXz) });
    const dir = tempDir();
    const result = await runWithFault(["sync", source.url, dir], join(dir, ".rsmirror/tmp"), {
      call: "write",
      at: 20,
      error,
    });
    expect(result.stderr).toMatch(/fault in write of .*\/tmp\/[^/]+\/1\n/);
    if (error) expect(result.json).toMatchObject({ ok: false, error: { code: "disk-full" } });
    else expect(result.signal).toBe("SIGKILL");
    expect(await sync({ url: source.url, dir })).toMatchObject({ ok: true, created: 40, warnings: [] });
    expect([source.takeTraffic().resources, readTree(dir), temporaries(dir)]).toEqual([[], source.files(), []]);
  },
);

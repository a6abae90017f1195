// The cheaper ways to a resource's bytes, as the built command shows them.
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { md5, RS } from "../support/xml.js";

/** `sync` gives the exit code and all that was printed. `inSync` must succeed, and gives the text. */
function mirrorOf(source) {
  const dir = tempDir();
  const sync = async () => {
    source.takeRequests();
    const { code, stdout, stderr } = await rsmirror(["sync", source.url, dir, "--retries", "0"]);
    return { code, text: stderr + stdout };
  };
  const inSync = async () => {
    const { code, text } = await sync();
    expect([code, readTree(dir)], text).toEqual([0, source.files()]);
    return text;
  };
  return { sync, inSync };
}

function link(source, linksOf) {
  const entry = source.entry.bind(source);
  source.entry = (path, version) => ({ ...entry(path, version), links: linksOf(path, version) });
}

test("a mirror with wrong bytes is named once, and the next one is used", async () => {
  const source = await DumpSource.of(someFiles(5));
  const [wrong, right] = [await Server.start(), await Server.start()];
  wrong.lookUp = () => "wrong";
  right.lookUp = (path) => source.resources.get(path).body;
  link(source, (path) => [wrong, right].map(({ url }, n) => ({ rel: "duplicate", href: url + path, pri: n + 1 })));
  const text = await mirrorOf(source).inSync();
  expect(text.split("\n").filter((line) => line.includes(wrong.url))).toHaveLength(1);
  expect([source.takeDownloads(), right.takePaths().length]).toEqual([[], 5]);
});

test("a patch that comes gzipped unasked is applied, and a wrong one is made up for", async () => {
  const source = await DumpSource.of({ "/a": '{"n":1}', "/b": '{"n":1}' });
  const { inSync } = mirrorOf(source);
  await inSync();
  const patch = JSON.stringify([{ op: "replace", path: "/n", value: 2 }]);
  source.routes.set("/patch", { body: gzipSync(patch), headers: { "content-encoding": "gzip" } });
  const type = "application/json-patch+json";
  link(source, () => [{ rel: `${RS}patch`, href: `${source.url}/patch`, type, hash: `md5:${md5(patch)}` }]);
  source.put("/a", '{"n":2}');
  source.put("/b", '{"n":3}');
  expect(await inSync()).toMatch(/warning: .*\/b\b/);
  expect(source.takeDownloads()).toEqual(["/b", "/patch", "/patch"]);
});

test("an archive that is down leaves a gap, and closes it when it is back", async () => {
  const source = await DumpSource.of(someFiles(2));
  source.freezeListing();
  const { sync, inSync } = mirrorOf(source);
  await inSync();
  source.put("/archived", "one");
  source.delete("/r00");
  const archived = source.archiveChanges();
  source.put("/current", "two");
  source.hooks.set(archived, { status: 503 });
  expect(await sync()).toEqual({ code: 3, text: expect.stringContaining(archived) });
  source.hooks.clear();
  await inSync();
  expect(source.takeTraffic().resources).toEqual(["/archived"]);
});

test("damaged packages are made up for by the lists, and counted", async () => {
  const source = await DumpSource.of(someFiles(6));
  const spoil = (members) => members.map((member, n) => (n === 1 ? { ...member, body: "spoilt" } : member));
  const packages = source.publishDump({ perPackage: 2, edit: spoil });
  for (const { loc } of packages.slice(1)) source.hooks.set(new URL(loc).pathname, "cut");
  const text = await mirrorOf(source).inSync();
  expect(text).toContain("[package-unusable] occurred 2 times");
  expect(source.takeTraffic().resources).toEqual(["/r00", "/r02", "/r03", "/r04", "/r05"]);
});

test("a damaged package that nothing can stand in for ends with 3, and is the only one to be tried again", async () => {
  const source = await DumpSource.of(someFiles(4), { capabilities: [] });
  const path = new URL(source.publishDump({ perPackage: 2 })[1].loc).pathname;
  source.hooks.set(path, source.routes.get(path).subarray(0, -30));
  const { sync, inSync } = mirrorOf(source);
  expect(await sync()).toEqual({
    code: 3,
    text: expect.stringContaining(`failed: [length-mismatch] ${source.url}${path}`),
  });
  source.hooks.clear();
  await inSync();
  expect(source.takeTraffic().packages).toEqual([path]);
});

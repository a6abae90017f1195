// Following links in a ResourceSync Source, and under serve.
import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { eventually, Hub, PushingSource, served, treeOf } from "../serve/support.js";
import { DumpSource } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { md5 } from "../support/xml.js";
import { Invenio } from "./repositories.js";
import { html, item } from "./site.js";

const pdfs = (dir) =>
  Object.values(treeOf(dir) ?? {})
    .filter((body) => body.startsWith("%PDF"))
    .sort();

/** Gives each resource whose body begins with "record" an `rs:ln` to a file, with that file's hash. */
function withLinks(source) {
  const entry = source.entry.bind(source);
  source.entry = (path, version) => {
    const name = /^record (\w+)/.exec(version.body)?.[1];
    const links = name
      ? [{ rel: "item", href: `${source.url}/files/${name}`, hash: `md5:${md5(`%PDF ${name}`)}` }]
      : [];
    return { ...entry(path, version), links };
  };
  for (const name of ["a", "b", "c"]) source.routes.set(`/files/${name}`, `%PDF ${name}`);
  return source;
}

test("rs:ln is followed in Resource Lists and Change Lists, and its hash is checked", async () => {
  const source = withLinks(await Source.of({ "/1": "record a", "/2": "record b" }));
  const dir = tempDir();
  const run = () => sync({ url: source.url, dir, follow: ["item"], retries: 0 });
  expect(await run()).toMatchObject({ ok: true, created: 4 });
  source.takeRequests();
  source.put("/1", "record c");
  source.delete("/2");
  source.failNext("/files/c", "%PDF other");
  expect(await run()).toMatchObject({ deleted: 3, failures: [{ code: "hash-mismatch" }] });
  expect(await run()).toMatchObject({ ok: true, created: 1 });
  expect([pdfs(dir), source.takeDownloads()]).toEqual([["%PDF c"], ["/1", "/files/c", "/files/c"]]);
});

test("pages that are served only in a dump are read from there", async () => {
  const source = withLinks(
    await DumpSource.of({ "/1": "record a", "/2.html": html(item("/files/b")).body }, { capabilities: [] }),
  );
  source.publishDump();
  source.resources.clear();
  const dir = tempDir();
  for (const baseline of [false, true])
    expect(await sync({ url: source.url, dir, follow: ["item"], baseline })).toMatchObject({ ok: true });
  expect([pdfs(dir), source.takeTraffic().resources]).toEqual([
    ["%PDF a", "%PDF b"],
    // Only a new download can tell whether a file without a hash or a validator has changed.
    ["/files/a", "/files/b", "/files/b"],
  ]);
});

test("a file that cannot be a page is not asked for its links", async () => {
  const source = await Source.of({ "/a.pdf": "%PDF a", "/1.html": html("").body });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  source.takeRequests();
  await sync({ dir, follow: ["item"] });
  expect(source.takeDownloads()).toEqual(["/1.html"]);
});

test("a notification brings its page's files, and does not ask again for those that have failed", async () => {
  const hub = await Hub.start();
  const source = await PushingSource.of({ "/1": "record a", "/2": "record closed" }, { hubUrl: `${hub.url}/` });
  withLinks(source).notified = source.clock;
  const dir = tempDir();
  await sync({ url: source.url, dir, follow: ["item"] });
  const server = await served(dir);
  await eventually(() => server.metric("pulls_total")).toBeGreaterThanOrEqual(2);
  source.takeRequests();
  source.put("/1", "record b");
  await hub.deliver(source.topic, source.payload());
  await eventually(() => pdfs(dir)).toEqual(["%PDF b"]);
  await server.close();
  expect(source.takePaths()).toEqual(["/1", "/files/b"]);
});

test("serve follows links as it polls, and another mirror can copy all that it has", async () => {
  const site = await Invenio.of(2);
  await sync({ url: site.url, dir: site.dir, follow: ["item", "describedby"] });
  const server = await served(site.dir);
  site.attach(1);
  await server.ping(site.url);
  await eventually(() => pdfs(site.dir)).toEqual(site.open());
  await eventually(() => server.read("resourcelist.xml")).toContain("paper-3.pdf");
  for (const path of ["resourcelist.xml", "changelist.xml", ""])
    expect(await server.read(path)).not.toMatch(/1#[0-9a-f]{16}/);
  const copy = tempDir();
  expect(await sync({ url: server.url, dir: copy })).toMatchObject({ ok: true, created: 11 });
  expect(Object.values(readTree(copy)).sort()).toEqual(Object.values(readTree(site.dir)).sort());
});

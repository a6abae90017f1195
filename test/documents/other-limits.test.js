// The limits on feeds, pages, patches and mirrors.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { patchJson } from "../../dist/formats/patch/json-patch.js";
import { withinTime } from "../../dist/formats/patch/time-limit.js";
import { patchXml } from "../../dist/formats/patch/xml-patch.js";
import { sync } from "../../dist/index.js";
import { FeedDocument } from "../../dist/protocols/atom/reader.js";
import { entry, feed } from "../atom/support.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { RS, urlset } from "../support/xml.js";

const long = (length) => "a".repeat(length);
const many = (count, make) => Array.from({ length: count }, (_, n) => make(n)).join("");
const links = (count, more = "") => many(count, (n) => `<link href="/${n}${more}"/>`);
const readFeed = (text) => collect(new FeedDocument({ url: "http://example.org/" }).batches([Buffer.from(text)]));
const withRoot = (attributes) => feed(entry("urn:a", 1, links(1))).replace("<feed", `$& ${attributes}`);

test.each([
  ["10,001 links", () => feed(entry("urn:a", 1, links(10_001))), /10,000 links/],
  ["long links", () => feed(entry("urn:a", 1, links(6, long(9e5)))), /5,000,000 characters/],
  ["a long id in many names", () => feed(entry(`urn:${long(9e5)}`, 1, links(1000))), /5,000,000 characters/],
  ["much inline content", () => feed(entry("urn:a", 1, `<content>${long(9e5)}</content>`.repeat(6))), /5,000,000/],
  [
    "long inline markup",
    () => feed(entry("urn:a", 1, `<content>${`<a b="${long(1e5)}"/>`.repeat(11)}</content>`)),
    /1,000,000/,
  ],
])("a feed's entry with %s is skipped", async (_, make, message) => {
  const problems = [];
  const document = new FeedDocument({ url: "http://example.org/", onProblem: (...problem) => problems.push(problem) });
  expect((await collect(document.batches([Buffer.from(make())]))).flat()).toEqual([]);
  expect(problems).toEqual([["unusable-entry", expect.stringMatching(message), expect.any(Number)]]);
});

test.each([
  ["a long xml:base", () => withRoot(`xml:base="/${long(10_000)}/"`), /10,000 characters/],
  ["many namespaces", () => withRoot(many(1000, (n) => `xmlns:a${n}="urn:a" `)), /10,000 characters/],
  ["deep nesting", () => feed("<a>".repeat(100)), /100 deep/],
  ["endless white space", () => " ".repeat(2e6), /white space/],
])("a feed with %s is refused", async (_, make, message) => {
  await expect(readFeed(make())).rejects.toMatchObject({
    code: "limit-exceeded",
    message: expect.stringMatching(message),
  });
});

test("an entry may have 10,000 links of an ordinary length", async () => {
  const [event] = (await readFeed(feed(entry(`urn:${long(100)}`, 1, links(10_000, long(100)))))).flat();
  expect(event.files).toHaveLength(10_000);
});

test("under a memory cap, inspect refuses an endless entry", async () => {
  const path = join(tempDir(), "feed.gz");
  const start = feed(entry("urn:a", 1, "")).replace("</entry></feed>", "");
  writeFileSync(
    path,
    Buffer.concat([gzipSync(start), ...Array(3000).fill(gzipSync(`<content>${long(9e5)}</content>`))]),
  );
  const { json } = await rsmirror(["inspect", path, "--json"], { env: { NODE_OPTIONS: "--max-old-space-size=192" } });
  expect(json.problems.at(-1)).toMatchObject({ code: "limit-exceeded", message: expect.stringContaining("5,000,000") });
});

test.each([
  ["/", (url) => `<html><base href="${url}/${long(9e5)}/">${many(20_000, (n) => `<link rel=resourcesync href=${n}>`)}`],
  ["/robots.txt", (url) => many(6, (n) => `Sitemap: ${url}/${n}${long(9e5)}\n`)],
])("%s may name 5,000,000 characters of URLs", async (path, make) => {
  const server = await Server.start();
  server.routes.set(path, make(server.url));
  await expect(sync({ url: server.url, dir: tempDir() })).rejects.toThrow(/more than 5,000,000 characters of links/);
});

test("a long robots.txt is read to its end", async () => {
  const server = await Server.start();
  server.routes
    .set("/robots.txt", `${`Disallow: /${long(1000)}\n`.repeat(2500)}Sitemap: ${server.url}/last`)
    .set("/last", `${server.url}/a`)
    .set("/a", "a");
  expect(await sync({ url: server.url, dir: tempDir() })).toMatchObject({ ok: true, created: 1 });
});

test("one operation of a patch is stopped when the time is up", () => {
  const endless = {
    next() {
      for (;;);
    },
  };
  expect(() => [...withinTime(endless, 50)]).toThrow("it takes too long");
});

test("a patch that would take far more memory than its text is refused", () => {
  expect(() => [...patchXml(`<r>${"<a/>".repeat(100_000)}</r>`, ["<d/>"])]).toThrow(/100,000 elements/);
  const value = `${"[".repeat(900)}${Array(50_000).fill(1)}${"]".repeat(900)}`;
  expect(() => [...patchJson("{}", [`[{"op":"add","path":"/a","value":${value}}]`], 4e6)]).toThrow(/nested too deeply/);
});

test("a JSON patch may test a long array", () => {
  const list = Array.from({ length: 20_000 }, (_, n) => n);
  const tested = (value) =>
    patchJson(JSON.stringify(list), [JSON.stringify([{ op: "test", path: "", value }])], 4e6).next();
  expect(tested(list).value).toBe(JSON.stringify(list));
  expect(() => tested(list.toReversed())).toThrow(/does not fit/);
});

test.each([
  ["32 patches in a chain are applied", 32, 0, true],
  ["33 patches are not fetched", 33, 0, false],
  ["a patch to a document of over 4 MB is not fetched", 1, 4e6, false],
])("%s", async (_, count, size, applied) => {
  const body = (n) => JSON.stringify({ n, text: long(size) });
  const source = await Source.of({ "/doc": body(0) });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  const { entry } = source;
  source.entry = (path, version) => {
    const href = `${source.url}/patch${JSON.parse(version.body).n}`;
    return {
      ...entry.call(source, path, version),
      links: [{ rel: `${RS}patch`, href, type: "application/json-patch" }],
    };
  };
  for (let n = 1; n <= count; n++) {
    source.put("/doc", body(n));
    source.routes.set(`/patch${n}`, JSON.stringify([{ op: "replace", path: "/n", value: n }]));
  }
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
  expect(source.takeDownloads()).toEqual(applied ? Array(count).fill(expect.stringMatching(/^\/patch/)) : ["/doc"]);
  expect(readTree(dir)).toEqual(source.files());
});

test("ten mirrors of an entry are tried, and no more", async () => {
  const source = await Source.of({ "/a": "a" }, { capabilities: ["resourcelist"] });
  const mirrors = await Promise.all(Array.from({ length: 11 }, () => Server.start()));
  const links = mirrors.map(({ url }, n) => ({ rel: "duplicate", href: `${url}/a`, pri: n + 1 }));
  const listed = { ...source.entry("/a", source.resources.get("/a")), links };
  source.routes.set("/resourcelist.xml", urlset({ capability: "resourcelist" }, [listed]));
  expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 1 });
  expect(mirrors.map(({ requests }) => requests.length)).toEqual([...Array(10).fill(1), 0]);
});

test("an XML patch may not remove the root", () => {
  expect(() => [...patchXml("<r/>", ['<d><remove sel="r"/></d>'])]).toThrow("removes the root");
});

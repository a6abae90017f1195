import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { DocumentReader } from "../../dist/protocols/resourcesync/reader.js";
import { collect, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { sitemapindex, urlset } from "../support/xml.js";
import { chunked, OPEN, read } from "./read.js";

const A = "http://example.org/";
const env = { NODE_OPTIONS: "--max-old-space-size=192" };
const INDEX = OPEN.replace("urlset", "sitemapindex");
const long = (length) => "a".repeat(length);

/** A small gzip file that inflates to `start` and then `unit` many times. */
function repeated(start, unit, times) {
  return Buffer.concat([gzipSync(start), ...Array(times).fill(gzipSync(unit))]);
}

describe("under a memory cap, inspect refuses", () => {
  test.each([
    ["an endless text", () => repeated(`${OPEN}<url><loc>`, long(1e6), 3000), /longer than 1,000,000/],
    ["an endless attribute", () => repeated(`${OPEN}<url a="`, long(1e6), 3000), /longer than 1,000,000/],
    ["an endless name", () => repeated("<", long(1e6), 3000), /longer than 1,000,000/],
    ["an endless comment", () => repeated(`${OPEN}<!--`, long(1e6), 3000), /longer than 1,000,000/],
    ["endless CDATA", () => repeated(`${OPEN}<![CDATA[`, long(1e6), 3000), /longer than 1,000,000/],
    ["an endless DOCTYPE", () => repeated("<!DOCTYPE a [", long(1e6), 3000), /longer than 1,000,000/],
    ["endless ampersands", () => repeated(`${OPEN}<url><loc>`, "&".repeat(1e6), 3000), /longer than 1,000,000/],
    [
      "a text in endless pieces",
      () => repeated(`${OPEN}<url><loc>`, `${long(1e5)}<b/>`, 3000),
      /longer than 1,000,000/,
    ],
    ["endless white space", () => repeated("", " ".repeat(1e6), 3000), /white space/],
    ["an endless line", () => repeated(A, long(1e6), 3000), /line is longer than 1,000,000/],
    ["endless nesting", () => repeated(OPEN, "<a>".repeat(1e5), 3000), /nested more than 100 deep/],
    ["long tags inside each other", () => repeated(OPEN, `<a b="${long(9e5)}">`, 99), /longer than 1,000,000/],
    ["endless links", () => repeated(OPEN, '<rs:ln rel="a" href="b"/>'.repeat(1e4), 3000), /10,000 links/],
    ["long links", () => repeated(`${OPEN}<url>`, `<rs:ln rel="a" href="b" path="${long(9e5)}"/>`, 3000), /5,000,000/],
    ["a gzip bomb", () => repeated(OPEN, `<a/>${" ".repeat(9e5)}`, 3000), /more than 250 times/],
    [
      "a gzip bomb in a gzip file",
      () => gzipSync(repeated(OPEN, `<a/>${" ".repeat(9e5)}`, 3000)),
      /more than 250 times/,
    ],
    [
      "an endless index",
      () => repeated(INDEX, `<sitemap><loc>${A}a</loc></sitemap>`.repeat(1000), 3000),
      /200,000 entries/,
    ],
  ])("%s", async (_, make, cause) => {
    const path = join(tempDir(), "list.xml.gz");
    writeFileSync(path, make());
    const { code, json } = await rsmirror(["inspect", path, "--json"], { env });
    expect(code).toBe(3);
    expect(json.problems).toContainEqual(
      expect.objectContaining({ code: "limit-exceeded", message: expect.stringMatching(cause) }),
    );
  });
});

test("under a memory cap, sync and inspect refuse an index of more than 100 MB", async () => {
  const server = await Server.start();
  const entry = `<sitemap><loc>${server.url}/${long(4000)}</loc></sitemap>`;
  server.routes.set(`/${long(4000)}`, urlset({}));
  server.routes.set("/index.xml", repeated(INDEX, entry, 30_000));
  for (const args of [
    ["sync", `${server.url}/index.xml`, tempDir()],
    ["inspect", `${server.url}/index.xml`],
  ]) {
    const { code, stdout, stderr } = await rsmirror(args, { env });
    expect(stdout + stderr).toMatch(/larger than 100.0 MB/);
    expect([1, 3]).toContain(code);
  }
});

test("the size of a document is counted after inflation", async () => {
  const text = urlset({}, Array(1000).fill({ loc: A }));
  const batches = (maxBytes) => collect(new DocumentReader([gzipSync(text)], { maxBytes }).batches());
  expect((await batches(text.length)).flat()).toHaveLength(1000);
  await expect(batches(text.length - 1)).rejects.toMatchObject({ code: "limit-exceeded" });
});

test.each([1000, 65_536, 1e7])("what is just within the limits is read, in chunks of %i bytes", async (size) => {
  const loc = `${A}${"a/".repeat(495_000)}a`;
  const nested = `${"<a>".repeat(98)}${"</a>".repeat(98)}`;
  const text = `${OPEN}<url><loc>${loc}</loc><rs:md path="${long(990_000)}"/>${nested}</url></urlset>`;
  const { entries, error } = await read(chunked(Buffer.from(text), [size]));
  expect(error).toBeUndefined();
  expect([entries[0].loc.length, entries[0].path.length]).toEqual([loc.length, 990_000]);
});

test("a list may have more than the standard's 50,000 entries, each with its links", async () => {
  const entry = { loc: `${A}a`, links: [{ rel: "describedby", href: A + long(100) }] };
  const { entries, error } = await read(urlset({}, Array(60_000).fill(entry)));
  expect([entries.length, error]).toEqual([60_000, undefined]);
});

test.each([
  ["resourcelist", 8, true],
  ["resourcelist", 9, false],
  ["description", 8, true],
  ["description", 9, false],
])("%s indexes nested %i deep are followed: %s", async (capability, depth, followed) => {
  const server = await Server.start();
  for (let n = 0; n < depth; n++)
    server.routes.set(`/${n}.xml`, sitemapindex({ capability }, [{ loc: `${server.url}/${n + 1}.xml` }]));
  server.routes
    .set(`/${depth}.xml`, urlset({ capability: "resourcelist" }, [{ loc: `${server.url}/a` }]))
    .set("/a", "a");
  const url = `${server.url}/0.xml`;
  const result = await sync({ url, dir: tempDir() }).catch((error) => ({ ok: false, failures: [error] }));
  expect(result).toMatchObject(
    followed ? { ok: true, created: 1 } : { ok: false, failures: [{ code: "limit-exceeded" }] },
  );
  const { stdout } = await rsmirror(["inspect", url]);
  expect(stdout.includes("nested more than 8 deep")).toBe(!followed);
});

test("no entity is expanded, no file read and no DTD fetched", async () => {
  const server = await Server.start();
  const file = join(tempDir(), "private");
  writeFileSync(file, "private words");
  const laughs = Array.from({ length: 9 }, (_, n) => `<!ENTITY e${n + 1} "${`&e${n};`.repeat(10)}">`).join("");
  for (const dtd of [
    '[<!ENTITY e9 "word">]',
    `[<!ENTITY e0 "ha">${laughs}]`,
    `[<!ENTITY e9 SYSTEM "${pathToFileURL(file)}">]`,
    `[<!ENTITY % p SYSTEM "${server.url}/p.dtd">%p;]`,
    `SYSTEM "${server.url}/a.dtd"`,
  ]) {
    const { error, entries } = await read(`<!DOCTYPE urlset ${dtd}>${OPEN}<url><loc>${A}&e9;</loc></url></urlset>`);
    expect([entries, error.message]).toEqual([[], expect.stringMatching(/entities are never expanded/)]);
  }
  expect(server.requests).toEqual([]);
});

import { createReadStream, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inspect } from "../../dist/index.js";
import { pageLinks } from "../../dist/protocols/common/links.js";
import { readRobots } from "../../dist/protocols/resourcesync/robots.js";
import { CORPUS, hasCorpus } from "../support/corpus.js";
import { read } from "./read.js";

const filesOf = (set, pattern) =>
  readdirSync(join(CORPUS, set), { recursive: true })
    .filter((name) => pattern.test(name))
    .sort();
const errorsOf = ({ problems }) => [
  ...new Set(problems.filter(({ severity }) => severity === "error").map(({ code }) => code)),
];

describe.skipIf(!hasCorpus)("the examples of the specifications", () => {
  const inspected = (name) => inspect({ target: join(CORPUS, "resourcesync", name) });

  test("each gives what expected.json says", async () => {
    const found = {};
    for (const name of filesOf("resourcesync", /\.xml$/)) {
      const result = await inspected(name);
      const { root, capability, entries } = result;
      found[name] = errorsOf(result).includes("malformed") ? "malformed" : { root, capability, entries };
    }
    expect(found).toEqual(JSON.parse(readFileSync(join(CORPUS, "resourcesync/expected.json"), "utf8")));
  });

  test("only those that are wrong have errors", async () => {
    const found = {};
    for (const name of filesOf("resourcesync", /\.xml$/)) {
      const result = await inspected(name);
      if (!result.ok) found[name] = errorsOf(result);
    }
    expect(found).toEqual({
      // A link without rel.
      "draft-2013-01/ex2_6.xml": ["invalid-link"],
      // An HTML page, and an HTTP header.
      "v0.5/ex_10_3.xml": ["not-a-sitemap"],
      "v0.5/ex_10_4.xml": ["malformed"],
      // A made-up SHA-256 of 33 bytes.
      "v0.5/ex_8_4.xml": ["invalid-hash"],
      "v0.6/resourcesync_ex_8_4.xml": ["invalid-hash"],
      "v0.9/resourcesync_ex_8_4.xml": ["invalid-hash"],
      "v1.0/resourcesync_ex_27.xml": ["invalid-hash"],
      "v1.1/resourcesync_ex_27.xml": ["invalid-hash"],
    });
  });
});

/** By file: its capability, its number of entries, and the errors in it. */
const REAL = {
  "cdl-dump/changedump.xml": ["changedump", 1, "reversed-interval"],
  "cdl-dump/manifest.xml": ["resourcedump-manifest", 2],
  "cdl-dump/resourcedump.xml": ["resourcedump", 1, "reversed-interval"],
  "core/capabilitylist.xml": ["capabilitylist", 1],
  "core/changedump-manifest.xml": ["changedump-manifest", 3, "out-of-order"],
  "core/changelist-of-dumps.xml": ["changelist", 4, "missing-change"],
  "core/resourcedump-manifest.xml": ["resourcedump-manifest", 2],
  "core/resourcelist-index.xml": ["resourcelist", 2],
  "core/resourcelist_0001.xml": ["resourcelist", 2],
  "resync-1.0-output/changelist.xml": ["changelist", 2, "missing-from"],
  "resync-1.0-output/weird_name.xlm": ["resourcelist", 3],
  "resync-fixtures/archives1/caps1.xml": ["capabilitylist", 8],
  "resync-fixtures/archives1/dataset1/resourcelist-archive.xml": ["resourcelist-archive", 3],
  "resync-fixtures/archives1/dataset1/resourcelist.xml": ["resourcelist", 3],
  "resync-fixtures/archives1/dataset1/resourcelist1.xml": ["resourcelist", 3],
  "resync-fixtures/archives1/resourcesync": ["description", 2],
  "resync-fixtures/sitemapindex1/sitemap.xml": [null, 3],
  "resync-fixtures/sitemapindex1/sitemap00000.xml": [null, 6],
  "resync-fixtures/sitemapindex1/sitemap00001.xml": [null, 5],
  "resync-fixtures/sitemapindex1/sitemap00002.xml": [null, 6],
  "simulator-2015/capability-list.xml": ["capabilitylist", 2],
  "simulator-2015/change-list.xml": ["changelist", 1000],
  "simulator-2015/source-description.xml": ["description", 1],
  "timbuctoo-example/dataset1/capability.xml": ["capabilitylist", 1],
  "timbuctoo-example/dataset1/resourcelist.xml": ["resourcelist", 2, "missing-at"],
  "timbuctoo-example/dataset2/capability.xml": ["capabilitylist", 1],
  "timbuctoo-example/dataset2/resourcelist.xml": ["resourcelist", 2, "missing-at"],
  "timbuctoo-example/sourcedescription.xml": ["description", 2],
};

describe.skipIf(!hasCorpus)("documents of real Sources", () => {
  const path = (name) => join(CORPUS, "real", name);
  const entriesOf = async (name, url) => (await read(createReadStream(path(name)), url)).entries;

  test("each is read whole, with a loc, digest and length wherever it has one", async () => {
    const found = {};
    for (const name of filesOf("real", /\.(xml|xlm)$|\/resourcesync$/)) {
      const result = await inspect({ target: path(name) });
      found[name] = [result.capability, result.entries, ...errorsOf(result)];
      const text = readFileSync(path(name), "utf8");
      const written = (pattern) => [...text.matchAll(pattern)].map((match) => match[1]);
      const entries = await entriesOf(name);
      expect(entries.map(({ loc }) => loc)).toEqual(written(/<loc>\s*(\S+?)\s*<\/loc>/g));
      expect(entries.flatMap(({ length }) => length ?? [])).toEqual(written(/ length="(\d+)"/g).map(Number));
      const hex = (digest) => (digest.length === 32 ? digest : Buffer.from(digest, "base64").toString("hex"));
      expect(entries.flatMap(({ hashes }) => hashes.md5 ?? [])).toEqual(written(/ hash="md5:([^" ]+)/g).map(hex));
    }
    expect(found).toEqual(REAL);
  });

  test("their habits are understood", async () => {
    const [change] = await entriesOf("core/changedump-manifest.xml");
    expect(change).toMatchObject({
      change: "created",
      datetime: Date.UTC(2020, 2, 18, 1, 20, 10),
      path: "fd8/43/287886262.json",
    });
    expect((await entriesOf("core/resourcelist_0001.xml"))[0].links).toMatchObject([{ rel: "describedby" }]);
    const [first] = await entriesOf("simulator-2015/change-list.xml");
    expect(first.lastmod - Date.UTC(2015, 5, 4, 8, 12, 45)).toBeCloseTo(297.844, 2);
    expect((await entriesOf("timbuctoo-example/dataset1/resourcelist.xml"))[0].lastmod).toBe(Date.UTC(2017, 1, 1));
    const relative = await entriesOf("resync-fixtures/archives1/caps1.xml", "http://example.org/rs/caps1.xml");
    expect(relative.map(({ loc }) => loc)).toContain("http://example.org/rs/dataset1/resourcelist.xml");
  });

  test.each([
    ["resync-1.0-output/page.html", ["/rs/source/discover/loc1/capabilitylist.xml"]],
    ["timbuctoo-example/dataset2/html_with_link.html", ["/.well-knwon/resourcesync/dataset2/capability.xml"]],
    [
      "resync-1.0-output/robots.txt",
      ["/rs/source/discover/loc2/dataset1/resourcelist.xml", "/dataset1/resourcelist2.xml"],
    ],
    ["timbuctoo-example/dataset1/robots.txt", ["/.well-known/resourcesync/dataset1/resourcelist.xml"]],
  ])("%s points where it says", async (name, paths) => {
    const download = { bytes: () => createReadStream(path(name)), response: { url: "http://example.org/" } };
    const urls = name.endsWith(".txt")
      ? (await readRobots(download.response.url, download)).sitemaps
      : await pageLinks(download, "resourcesync");
    expect(urls.map((url) => new URL(url).pathname)).toEqual(paths);
  });
});

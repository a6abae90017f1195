import { createReadStream, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { formatBytes } from "../../dist/core/text.js";
import { parseDatetime } from "../../dist/core/time.js";
import { readDocument } from "../../dist/index.js";
import { tempDir } from "../support/mirror.js";
import { digest, md5, sitemapindex, time, urlset } from "../support/xml.js";
import { chunked, OPEN, read, SITEMAP } from "./read.js";

const A = "http://example.org/a";
const LIST = urlset({ capability: "resourcelist", at: time(0) }, [{ loc: A }, { loc: `${A}2` }]);

describe("readDocument", () => {
  test("yields every attribute of the root, an entry and a link", async () => {
    const links = [
      { rel: "Duplicate", href: "/m", pri: 2, type: "a/b", hash: `md5:${md5("m")}`, length: 1, path: "/p" },
    ];
    const entry = { loc: A, change: "updated", length: 2 ** 40, type: "text/plain", encoding: "gzip", path: "/a b" };
    const hash = `md5:${md5("x")}\n sha-512:${digest("sha-512", "x")}`;
    const head = { capability: "changelist", from: time(0), until: time(9), links: [{ rel: "up", href: "c.xml" }] };
    const text = urlset(head, [{ ...entry, hash, links, lastmod: time(1), datetime: time(2) }]);
    const { entries, document, problems } = await read(text, "http://example.org/rs/list.xml");
    const at = (seconds) => Date.parse(time(seconds));
    expect(problems).toEqual([]);
    expect(entries).toEqual([
      {
        ...entry,
        line: 4,
        lastmod: at(1),
        datetime: at(2),
        hashes: { md5: md5("x"), "sha-512": digest("sha-512", "x") },
        links: [
          {
            rel: "duplicate",
            href: "http://example.org/m",
            pri: 2,
            type: "a/b",
            hashes: { md5: md5("m") },
            length: 1,
            path: "/p",
          },
        ],
      },
    ]);
    expect(document).toEqual({
      root: "urlset",
      capability: "changelist",
      from: at(0),
      until: at(9),
      links: [{ rel: "up", href: "http://example.org/rs/c.xml" }],
      draft: false,
      line: 3,
    });
  });

  test("reads an index, and the January 2013 draft", async () => {
    const head = { capability: "resource-list", modified: time(0), namespace: "http://www.openarchives.org/rs/" };
    const { document, locs } = await read(sitemapindex(head, [{ loc: A }]));
    expect(document).toMatchObject({ root: "sitemapindex", draft: true, modified: Date.parse(time(0)) });
    expect(locs).toEqual([A]);
  });

  test("passes over extensions, even those with a loc, an md or a url of their own", async () => {
    const text = `<urlset xmlns="${SITEMAP}" xmlns:x="urn:x" xmlnsx="urn:y"><x:url><x:loc>${A}0</x:loc></x:url>
      <url><x:loc>${A}1</x:loc><loc>${A}</loc><x:image><loc>${A}2</loc></x:image><x:md length="3"/></url></urlset>`;
    expect(await read(text)).toMatchObject({ problems: [], locs: [A], entries: [{ hashes: {} }] });
    expect((await read(text)).entries[0].length).toBeUndefined();
  });

  test.each(["\n", "\r\n", "\r"])("reads a text sitemap whose lines end in %j", async (end) => {
    const text = ["", A, "", ` ${A} b `].join(end);
    for (const bytes of [Buffer.from(text), gzipSync(text)]) {
      expect(await read(bytes)).toMatchObject({
        locs: [A, `${A}%20b`],
        codes: ["unescaped-loc"],
        document: { root: "text" },
      });
    }
  });

  test.each(["\n", "\r\n", "\r"])("counts lines that end in %j", async (end) => {
    const bytes = Buffer.from(`${"\n".repeat(1100)}${LIST}`.replaceAll("\n", end));
    for (const size of [1, 1e6])
      expect((await read(chunked(bytes, [size]))).entries).toMatchObject([{ line: 1104 }, { line: 1105 }]);
  });

  test("yields entries before the input has ended, and closes it when the caller stops", async () => {
    let closed = false;
    function* endless() {
      try {
        yield Buffer.from(OPEN);
        for (;;) yield Buffer.from(`<url><loc>${A}</loc></url>`);
      } finally {
        closed = true;
      }
    }
    const events = readDocument(endless());
    expect((await events.next()).value.entry.loc).toBe(A);
    await events.return();
    expect(closed).toBe(true);
  });

  test("takes a file stream, a web stream, a Buffer, and one buffer that is filled again and again", async () => {
    const path = join(tempDir(), "list.xml");
    writeFileSync(path, LIST);
    function* refilled() {
      const buffer = Buffer.alloc(1);
      for (buffer[0] of Buffer.from(LIST)) yield buffer;
    }
    for (const input of [createReadStream(path), new Response(LIST).body, Buffer.from(LIST), refilled()]) {
      expect((await read(input)).locs).toEqual([A, `${A}2`]);
    }
  });

  test("calls wrong arguments wrong usage, and keeps credentials out of errors", async () => {
    for (const input of [[LIST], undefined, 7]) expect((await read(input)).error.code).toBe("usage");
    expect((await read(LIST, "list.xml")).error.code).toBe("usage");
    expect((await read("", "http://me:secret@example.org/a")).error.message).toBe(
      `${A}, line 1: the document is empty`,
    );
  });

  test("passes on an error of the input", async () => {
    await expect(read(createReadStream(join(tempDir(), "none")))).rejects.toMatchObject({ code: "ENOENT" });
  });
});

describe("a document does not count", () => {
  test("when it is cut anywhere, gzipped or not", async () => {
    for (const bytes of [Buffer.from(LIST.trim()), gzipSync(LIST)]) {
      for (let length = 0; length < bytes.length; length++) {
        const { error, document } = await read(bytes.subarray(0, length));
        expect([length, error?.code, document]).toEqual([length, "malformed", undefined]);
      }
    }
  });

  test.each([
    ["white space", " \n ", "malformed", /empty/],
    ["a lone declaration", '<?xml version="1.0"?>', "malformed", /no root/],
    ["two roots", `${LIST}<urlset/>`, "malformed", /second root/],
    ["an unclosed entry", `${OPEN}\n<url><loc>${A}</loc>\n</urlset>`, "malformed", /line 3: .*closing tag/],
    ["the entries of an index", `${OPEN}<sitemap><loc>${A}</loc></sitemap></urlset>`, "malformed", /cannot hold/],
    [
      "entries in a wrapper",
      `${OPEN}<urls><url><loc>${A}</loc></url></urls></urlset>`,
      "malformed",
      /outside any <url>/,
    ],
    ["entries in capitals", `${OPEN}<URL><LOC>${A}</LOC></URL></urlset>`, "malformed", /outside any <url>/],
    [
      "entries in another namespace",
      `${OPEN}<url xmlns="urn:x"><loc>${A}</loc></url></urlset>`,
      "malformed",
      /outside/,
    ],
    ["XHTML", "<html><body/></html>", "not-a-sitemap", /HTML page/],
    ["HTML", "<!doctype html><html lang=en><meta charset=utf-8>", "not-a-sitemap", /HTML page/],
    ["HTML that fails later", "<HTML><p>Log in<br></HTML>", "not-a-sitemap", /HTML page/],
    ["other XML", "<Error><Code>AccessDenied</Code></Error>", "not-a-sitemap", /root "Error"/],
    ["JSON", '{"error": 1}', "malformed", /neither XML nor a list/],
    ["a ZIP", "PK\x03\x04\x14\0\0\0", "malformed", /ZIP file/],
    ["URLs and then a message", `${A}\nOut of memory`, "malformed", /line 2: .*"Out of memory"/],
    ["URLs with a second column", `${A}\t2024`, "malformed", /neither XML nor a list/],
  ])("when it is %s", async (_, text, code, message) => {
    const { error, document } = await read(text);
    expect(error).toEqual({ code, message: expect.stringMatching(message) });
    expect(document).toBeUndefined();
  });
});

describe("a fault in one value costs only that value", () => {
  test.each([
    ['<rs:md length="1,024"/>', "invalid-length"],
    ['<rs:md length="-1"/>', "invalid-length"],
    ['<rs:md change="moved"/>', "invalid-change"],
    [`<rs:md hash="sha-256:${md5("")}"/>`, "invalid-hash"],
    ['<rs:md hash="crc32:0a0b0c0d"/>', "unknown-hash"],
    ["<lastmod>01/02/2024</lastmod>", "invalid-time"],
    ['<rs:ln href="/b"/>', "invalid-link"],
    [`<loc>${A}2</loc>`, "repeated-loc"],
  ])("%s", async (xml, code) => {
    const { entries, problems } = await read(`${OPEN}\n<url><loc>${A}</loc>\n${xml}</url></urlset>`);
    expect(entries).toEqual([{ loc: A, hashes: {}, line: 2 }]);
    expect(problems).toMatchObject([{ code, line: 3 }]);
  });

  test.each([
    ["1e3", "is not a whole number"],
    ["9007199254740993", "has more than 15 digits"],
  ])("the length %s %s", async (length, fault) => {
    const { entries, problems } = await read(urlset({}, [{ loc: A, length }]));
    expect(entries[0].length).toBeUndefined();
    expect(problems).toMatchObject([{ code: "invalid-length", message: `length "${length}" ${fault}` }]);
  });

  test.each([" +5 ", "00000000000000000005"])("the length '%s' is 5", async (length) => {
    const { entries, problems } = await read(urlset({}, [{ loc: A, length }]));
    expect([entries[0].length, problems]).toEqual([5, []]);
  });

  test("an empty digest does not swallow the next", async () => {
    const { entries } = await read(urlset({}, [{ loc: A, hash: `sha-1: md5: ${md5("")}` }]));
    expect(entries[0].hashes).toEqual({ md5: md5("") });
  });
});

test.each([
  ["2024", "2024-01-01T00:00:00Z"],
  ["2024-02", "2024-02-01T00:00:00Z"],
  ["2024-02-29", "2024-02-29T00:00:00Z"],
  ["2024-02-29Z", "2024-02-29T00:00:00Z"],
  ["2024-02-29+02:00", "2024-02-28T22:00:00Z"],
  ["2024-01-31T10:20-05:30", "2024-01-31T15:50:00Z"],
  ["2024-01-31T24:00:00Z", "2024-02-01T00:00:00Z"],
  ["2024-01-01t10:20:30,25+0100", "2024-01-01T09:20:30.250Z"],
])("the time %s is %s", (text, instant) => {
  expect(parseDatetime(text)).toBe(Date.parse(instant));
});

test.each([
  "",
  "2023-02-29",
  "2023-02-29T00:00:00Z",
  "2024-13-01T00:00:00Z",
  "2024-01-00T00:00:00Z",
  "2024-01-01T24:30:00Z",
  "2024-01-01T10:00:00+99:00",
  "1704067200",
])("%j is no time", (text) => {
  expect(parseDatetime(text)).toBeUndefined();
});

test("sizes are rounded into the right unit", () => {
  expect([0, 999, 1000, 999_949, 999_999].map(formatBytes)).toEqual(["0 B", "999 B", "1.0 kB", "999.9 kB", "1.0 MB"]);
});

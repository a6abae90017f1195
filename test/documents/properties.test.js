import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseHashes } from "../../dist/core/hashes.js";
import { parseDatetime } from "../../dist/core/time.js";
import { resolveUrl } from "../../dist/core/url.js";
import { examine } from "../../dist/inspect/document.js";
import { mayBeDocument } from "../../dist/protocols/common/sniff.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { chunked, OPEN, PATIENCE, read, runs } from "./read.js";

const BASE = "http://example.org/rs/list.xml";
const joined = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { maxLength, size: "max" }).map((all) => all.join(""));
const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 200 })), { minLength: 1 });

/** How a piece of a URL may be written, and what it means. */
const SPELLINGS = [
  ...["a", "é", "ł", "€", "😀", "-", "--", "]", "/x", "=1"].map((text) => [text, text]),
  ["& ", "& "],
  ["&b=", "&b="],
  ["&amp;", "&"],
  ["&#233;", "é"],
  ["&#x1F600;", "😀"],
  ["<![CDATA[&amp;<!--]]]>", "&amp;<!--]"],
  ["<!-- & <![CDATA[ -->", ""],
  ["<!---->", ""],
];
const ENCODINGS = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text}`),
  (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  (text) => Buffer.from(text, "utf16le").swap16(),
  (text) => gzipSync(text),
];

test("a document gives what was written into it, under any chunking", PATIENCE, async () => {
  const names = fc.array(fc.array(fc.constantFrom(...SPELLINGS)), { maxLength: 6 });
  const lead = fc.constantFrom("", "\n", " \n".repeat(511), " ".repeat(1100));
  const property = fc.asyncProperty(
    names,
    lead,
    fc.constantFrom(...ENCODINGS),
    sizes,
    async (names, lead, encode, sizes) => {
      const loc = (name, side) => `http://example.org/${name.map((piece) => piece[side]).join("")}`;
      const entries = names.map((name) => `<url><loc>${loc(name, 0)}</loc></url>\r\n`);
      // The first kilobyte is always read as one chunk.
      const bytes = encode(`${lead}<?xml version="1.0"?>${OPEN}${" ".repeat(1024)}${entries.join("")}</urlset>`);
      const whole = await read(bytes);
      expect(whole.error).toBeUndefined();
      expect(whole.locs).toEqual(names.map((name) => new URL(loc(name, 1)).href));
      expect(await read(chunked(bytes, sizes))).toEqual(whole);
    },
  );
  await fc.assert(property, runs(300));
});

const ENTRY = { loc: "http://example.org/é?a&b", lastmod: time(1), hash: `md5:${md5("")}`, length: 0, path: "/a" };
const SAMPLES = [
  urlset({ capability: "changelist", from: time(0), links: [{ rel: "up", href: "c" }] }, [
    { ...ENTRY, change: "created", datetime: time(2), links: [{ rel: "duplicate", href: "/b#c", pri: 1 }] },
    { loc: "b", change: "deleted" },
  ]),
  sitemapindex({ capability: "resourcelist", at: time(0), completed: time(1) }, [ENTRY]),
  "http://example.org/a\r\nhttp://example.org/é\n",
];
const TOKENS = [
  ...[
    "<",
    ">",
    "&",
    '"',
    "'",
    "\0",
    "\r",
    "\n",
    " ",
    "\xe9",
    "\xef\xbb\xbf",
    "\xf0\x9f",
    "]]>",
    "-->",
    "<!--",
    "<![CDATA[",
  ],
  ...[
    "&#0;",
    "&#x110000;",
    "&#xD800;",
    "&constructor;",
    "<?x ",
    "?>",
    "<!DOCTYPE a [",
    "]>",
    "<url>",
    "</url>",
    "<loc>",
  ],
  ...[' xmlns=""', ' xmlns:__proto__="a"', ' __proto__="a"', ' hasOwnProperty="a"', "<__proto__:md/>", "<rs:md/>"],
  ...[
    '<rs:md at="9999-12-31T23:59:60-14:00" hash="constructor:0"/>',
    '<rs:ln rel=" " href="http://["/>',
    "99999999999999999999",
  ],
];

/** A sample with some stretches replaced. Most changes fall where the input arrives in small chunks. */
const damaged = fc
  .tuple(
    fc.constantFrom(...SAMPLES),
    fc.array(fc.tuple(fc.nat(9999), fc.nat(6), fc.oneof(fc.constantFrom(...TOKENS), fc.string({ maxLength: 3 }))), {
      minLength: 1,
      maxLength: 4,
    }),
    fc.constantFrom("", "\n".repeat(1024)),
  )
  .map(([sample, edits, lead]) => {
    let text = Buffer.from(sample).toString("latin1");
    for (const [place, length, token] of edits) {
      const at = place % (text.length + 1);
      text = text.slice(0, at) + token + text.slice(at + length);
    }
    return Buffer.from(lead + text, "latin1");
  });

test("a damaged document is read or refused, and the same under any chunking", PATIENCE, async () => {
  const outcomes = new Set();
  const property = fc.asyncProperty(damaged, sizes, async (bytes, sizes) => {
    const whole = await read(bytes, BASE);
    const pieces = await read(chunked(bytes, sizes), BASE);
    outcomes.add(whole.error?.code);
    if (whole.error) expect([pieces.error === undefined, pieces.document]).toEqual([false, undefined]);
    else expect(pieces).toEqual(whole);
    expect((await examine([bytes], { url: BASE })).whole).toBe(whole.error === undefined);
  });
  await fc.assert(property, runs(1500));
  expect([...outcomes]).toEqual(expect.arrayContaining([undefined, "malformed"]));
});

test("arbitrary bytes and damaged gzip end in a result or an error of ours", PATIENCE, async () => {
  const marks = fc.constantFrom([], [0x1f, 0x8b, 8], [0xff, 0xfe], [0xfe, 0xff], [0x3c], [...Buffer.from(OPEN)]);
  const noise = fc
    .tuple(marks, fc.uint8Array({ maxLength: 80, size: "max" }))
    .map(([mark, rest]) => Buffer.from([...mark, ...rest]));
  const flipped = fc.tuple(fc.constantFrom(...SAMPLES), fc.nat(999), fc.nat(7)).map(([sample, place, bit]) => {
    const bytes = gzipSync(sample);
    bytes[place % bytes.length] ^= 1 << bit;
    return bytes;
  });
  const property = fc.asyncProperty(fc.oneof(noise, flipped), sizes, async (bytes, sizes) => {
    const { error, document } = await read(chunked(bytes, sizes));
    expect(error === undefined).toBe(document !== undefined);
    if (error) expect(error.message).not.toMatch(/\p{Cc}/u);
    else expect(mayBeDocument(bytes)).toBe(true);
  });
  await fc.assert(property, runs(600));
});

test("resolveUrl agrees with the URL parser, also where it does not ask it", PATIENCE, () => {
  const label = fc.oneof(
    { weight: 6, arbitrary: fc.constantFrom("a", "org", "a-b", "x1") },
    joined(["a", "0", "x", "-", "xn--", "0x", "A", "1", "_"], 4),
  );
  const host = fc.oneof(
    { weight: 5, arbitrary: fc.array(label, { minLength: 1, maxLength: 3 }).map((all) => all.join(".")) },
    fc.constantFrom("127.0.0.1", "127.0.0.01", "127.1", "u:p@a"),
  );
  const port = fc.oneof(
    fc.constant(""),
    fc.constantFrom(":", ":0", ":80", ":443", ":080", ":65535", ":65536"),
    fc.nat(70_000).map((n) => `:${n}`),
  );
  const segment = fc.oneof(
    { weight: 6, arbitrary: joined(["a", "Z", "0", ".", "_", "~", "-"], 3) },
    joined(["a", "%", "%20", "%2e", "+", ",", ";", "=", ":", "@", "(", ")"], 3),
    joined([".", "%2e", "\\", " ", "\n", "^", "|", "?", "#", "é", "a"], 3),
  );
  const path = fc.array(segment, { minLength: 1, maxLength: 3 }).map((all) => `/${all.join("/")}`);
  let unchanged = 0;
  const property = fc.property(fc.constantFrom("http://", "https://"), host, port, path, (...parts) => {
    const text = parts.join("");
    const url = URL.parse(text);
    if (url) Object.assign(url, { username: "", password: "", hash: "" });
    if (url?.href === text) unchanged++;
    return resolveUrl(text, BASE) === url?.href;
  });
  fc.assert(property, runs(20_000));
  expect(unchanged).toBeGreaterThan(runs(20_000).numRuns / 10);
});

test("a time is the same instant in any zone", PATIENCE, () => {
  const property = fc.property(
    fc.integer({ min: 0, max: 4e9 }),
    fc.integer({ min: -720, max: 840 }),
    (seconds, minutes) => {
      const local = (offset) => new Date((seconds + offset * 60) * 1000).toISOString().slice(0, 19);
      const zone = (minutes < 0 ? "-" : "+") + new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16);
      return (
        parseDatetime(local(minutes) + zone) === seconds * 1000 && parseDatetime(`${local(0)}Z`) === seconds * 1000
      );
    },
  );
  fc.assert(property, runs(2000));
});

test("whatever a hash attribute holds, only digests of the right length come out", PATIENCE, () => {
  const pieces = [
    "md5:",
    "MD5:",
    "sha1:",
    "__proto__:",
    " ",
    ",",
    ":",
    "=",
    md5(""),
    "0123abcd",
    "1B2M2Y8AsgTpgAmY7PhCfg",
  ];
  const property = fc.property(joined(pieces, 6), (text) =>
    Object.entries(parseHashes(text, () => {})).every((pair) =>
      /^(md5,[0-9a-f]{32}|sha-1,[0-9a-f]{40})$/.test(pair.join()),
    ),
  );
  fc.assert(property, runs(2000));
});

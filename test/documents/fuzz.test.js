// Damaged input for each reader of ours besides that of sitemaps. It is read or refused, and never a bug.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { survivable } from "../../dist/core/errors.js";
import { PackageReader } from "../../dist/formats/packages/archive.js";
import { extractSmall, isSmall } from "../../dist/formats/packages/member.js";
import { patchJson } from "../../dist/formats/patch/json-patch.js";
import { patchXml } from "../../dist/formats/patch/xml-patch.js";
import { FeedDocument } from "../../dist/protocols/atom/reader.js";
import { headerLinks, pageLinks } from "../../dist/protocols/common/links.js";
import { readRobots } from "../../dist/protocols/resourcesync/robots.js";
import { Logs } from "../../dist/usage/logs.js";
import { refusalIn } from "../../dist/usage/outcome.js";
import { loadRobots, robotTest } from "../../dist/usage/robots.js";
import { Message } from "../../dist/usage/sushi.js";
import { entry, feed, linked, previous, tombstone } from "../atom/support.js";
import { collect, tempDir } from "../support/mirror.js";
import { rounds, SOAK_TIMEOUT, seeded } from "../support/soak.js";
import { zip } from "../support/zip.js";
import { envelope, event, eventsOf, exception, FIREFOX, response } from "../usage/support.js";
import { chunked } from "./read.js";

const PATIENCE = { timeout: SOAK_TIMEOUT };
const BASE = "http://example.org/a/b";
const TOKENS = [
  ...["", " ", "\n", "\r", "\0", "\xff", "\xc3", "\xc3\xa9", "\\", '"', "'", "%", "%2F", "#", "?", "/", "..", ":", "["],
  ...["&", "&amp;", "&#0;", "&#xD800;", "&#10;", "<", ">", "<a>", "<a/>", "</a>", "<!--", "-->", "<![CDATA[", "]]>"],
  ...["__proto__", "constructor", "99", "99999999999999999999", "-1", "http://", "http://[", "//", "file:///"],
];

/** Gives `check` each of `count` damaged samples, and returns the outcomes that it named. */
async function fuzz(samples, count, check, tokens = TOKENS) {
  const random = seeded(expect.getState().currentTestName);
  const pick = (items) => items[random(items.length)];
  const outcomes = new Set();
  for (let round = 0; round < rounds(count); round++) {
    let text = Buffer.from(pick(samples)).toString("latin1");
    for (let edits = 1 + random(3); edits > 0; edits--) {
      const [at, from] = [random(text.length + 1), random(text.length)];
      const tag = text.indexOf("<", at);
      const token = pick(tokens);
      text = pick([
        text.slice(0, at) + token + text.slice(at + token.length),
        text.slice(0, at) + token + text.slice(at + random(6)),
        text.slice(0, at) + text.slice(from, from + random(60)) + text.slice(at),
        // These keep XML well-formed more often than not: a value is replaced, or an element is repeated elsewhere.
        text.slice(0, at) + text.slice(at).replace(/(?<==")[^"]*|(?<=>)[^<]+/, () => token),
        text.slice(0, tag) +
          (/<[^<>]*\/>|<([\w:]+)[^>]*>.*?<\/\1>/.exec(text.slice(from))?.[0] ?? "") +
          text.slice(tag),
      ]);
    }
    try {
      outcomes.add(await check(Buffer.from(text, "latin1"), random));
    } catch (error) {
      throw new Error(`With the input ${JSON.stringify(text)}`, { cause: error });
    }
  }
  return [...outcomes].sort();
}

/** `survivable` throws on what would end a run, as any error that is not ours would. */
const orRefused = (reading) => reading.catch((error) => void survivable(error));

/** In pieces, and after 1,024 bytes, as the start of a document is always gathered. */
async function sameInPieces(read, bytes, random) {
  const padded = Buffer.concat([Buffer.alloc(1024, "\n"), bytes]);
  const whole = await orRefused(read([padded]));
  expect(await orRefused(read(chunked(padded, [1024, ...Array.from({ length: 50 }, () => 1 + random(40))])))).toEqual(
    whole,
  );
  return whole;
}

test("Atom feeds", PATIENCE, async () => {
  const enclosure = '<link rel="enclosure" href="x/y.pdf" length="3" hreflang="sv" dct:isFormatOf="#part"/>';
  const samples = [
    feed(previous("/1") + entry("http://example.org/e", 1, linked("x/a", "a") + enclosure) + tombstone("urn:b", 2)),
    feed(
      `<fh:complete/>${entry("urn:a/b", 1, '<content type="xhtml"><div xmlns="urn:x">a &amp; <b c=">">é</b></div></content>')}`,
    ),
    feed(entry("tag:a", 1, '<source/><content type="image/png">YQ==</content><link xml:base="../c/" href="d"/>')),
  ];
  const read = async (input) => {
    const document = new FeedDocument({ url: BASE });
    return { events: (await collect(document.batches(input))).flat(), head: document.head };
  };
  const outcomes = await fuzz(samples, 500, async (bytes, random) => {
    const result = await sameInPieces(read, bytes, random);
    for (const { time, files } of result?.events ?? []) {
      const names = files.filter(({ fault }) => !fault).map(({ name }) => new URL(name).href);
      expect([Number.isFinite(time), new Set(names).size]).toEqual([true, names.length]);
      for (const name of names) expect(name).toMatch(/^https?:/);
    }
    return result ? "read" : "refused";
  });
  expect(outcomes).toEqual(["read", "refused"]);
});

test("SUSHI responses", PATIENCE, async () => {
  const samples = [
    eventsOf([event("2024-03-01T10:00:00Z"), event("2024-03-01T11:00:00+01:00", { item: "é", agent: null })]),
    response(exception(3, "<Severity>Error</Severity><Data>2024-03-02T01:00:00Z</Data>")),
    envelope("<e:Fault><faultstring>No</faultstring></e:Fault>"),
  ];
  const read = async (input) => {
    const events = [];
    const message = new Message((object) => events.push(object.event(0)));
    await message.read(input, { maxBytes: 1e6 });
    return { events, request: message.request, refusal: refusalIn(message, "isbot")?.code };
  };
  const outcomes = await fuzz(samples, 500, async (bytes, random) => {
    const result = await sameInPieces(read, bytes, random);
    for (const { user, time } of result?.events.filter(Boolean) ?? [])
      expect(`${user} ${time}`).toMatch(/^([\da-f]{16,64})? -?\d+$/);
    return result ? "read" : "refused";
  });
  expect(outcomes).toEqual(["read", "refused"]);
});

test("ZIP packages", PATIENCE, async () => {
  const members = [
    { name: "manifest.xml", body: "<urlset/>".repeat(20) },
    { name: "bits/é", body: "stored", stored: true },
    { name: "empty", body: "" },
  ];
  const tokens = ["\0", "\x01", "\x08", "\x7f", "\xff", "\0\0\0\0", "\xff".repeat(4), "\xff".repeat(8), "PK\x01\x02"];
  const path = join(tempDir(), "package.zip");
  const check = async (bytes) => {
    writeFileSync(path, bytes);
    const directory = new Map();
    const add = async (batch) => void batch.forEach(([name, member]) => void directory.set(name, member));
    const reader = new PackageReader(path, `${path}.copies`, { add, get: (name) => directory.get(name) });
    const archive = await orRefused(reader.open());
    if (!archive) return "refused";
    let outcome = "read";
    for (const { name, body } of members) {
      const ways = [
        async () => Buffer.concat(await collect(archive.read(name))),
        async () => extractSmall(reader.take(name), true),
      ];
      if (!archive.has(name)) continue;
      const member = await orRefused(Promise.resolve().then(() => reader.take(name)));
      for (const way of member && isSmall(member) ? ways : ways.slice(0, 1)) {
        const read = await orRefused(way());
        if (read) expect(String(read)).toBe(body);
        else outcome = "damaged";
      }
    }
    reader.close();
    return outcome;
  };
  expect(await fuzz([zip(members), zip(members, { zip64: true })], 500, check, tokens)).toEqual([
    "damaged",
    "read",
    "refused",
  ]);
});

// Their caller takes any error for a patch that failed, and checks a result by its hash.
test.each([
  [
    "JSON",
    patchJson,
    '{"a":[1,{"b":"é"}],"c":null}',
    JSON.stringify([
      { op: "test", path: "/a/0", value: 1 },
      { op: "add", path: "/a/1/d", value: { e: [] } },
      { op: "copy", from: "/a", path: "/c" },
      { op: "move", from: "/c/1", path: "/f" },
    ]),
    (text) => JSON.parse(text),
  ],
  [
    "XML",
    patchXml,
    '<r xmlns:x="urn:x"><a id="1">t</a><x:b/><!--c--></r>',
    `<d xmlns:y="urn:x"><add sel="r/a[@id='1']" type="@k">v</add><add sel="r/y:b" pos="after"><n/></add>
     <replace sel="r/a/text()">u</replace><remove sel="r/comment()" ws="both"/></d>`,
    (text) => expect(text).toMatch(/^<r.*>$/s),
  ],
])("%s patches", PATIENCE, async (_, apply, before, patch, checkResult) => {
  const shared = () => [Object, Array, String, Function].map(({ prototype }) => Reflect.ownKeys(prototype).length);
  const untouched = shared();
  const outcomes = await fuzz([patch], 300, (bytes) => {
    let result;
    try {
      [result] = apply(before, [String(bytes)], 1000);
    } catch (error) {
      expect(error.message).not.toMatch(/too long/);
      return "refused";
    }
    checkResult(result);
    return "applied";
  });
  expect([outcomes, shared()]).toEqual([["applied", "refused"], untouched]);
});

test("pages, Link headers and robots.txt", PATIENCE, async () => {
  const samples = [
    '<!DOCTYPE html><base href="/c/"><link rel="x ResourceSync" href="d?e&amp;f"><link href=/g rel=resourcesync>',
    '<../c.xml>; rel="resourcesync"; title*=UTF-8\'\'%C3%A9, <http://u:p@example.org/d#e>; rel=resourcesync; a="b,c"',
    "User-agent: *\r\nSitemap: http://example.org/é.xml # main\n  sitemap:/other.xml",
  ];
  const outcomes = await fuzz(samples, 500, async (bytes, random) => {
    const download = (input) => ({
      bytes: () => input,
      response: { url: BASE, headers: { link: bytes.toString("latin1") } },
    });
    const read = async (input) => {
      const chunks = await collect(input);
      const robotsSitemaps = async (file) => (await readRobots(file.response.url, file)).sitemaps;
      const readers = [pageLinks, headerLinks, robotsSitemaps];
      return Promise.all(readers.map((reader) => reader(download(chunks), "resourcesync")));
    };
    const found = await sameInPieces(read, bytes, random);
    for (const url of found.flat()) expect(new URL(url)).toMatchObject({ href: url, hash: "", password: "" });
    return found.findIndex((urls) => urls.length > 0);
  });
  expect(outcomes).toEqual([-1, 0, 1, 2]);
});

test("access logs", PATIENCE, async () => {
  const line = (path) => `192.0.2.1 - - [01/Mar/2024:10:00:00 +0100] "GET ${path} HTTP/1.1" 200 5 "-" "${FIREFOX}"`;
  const path = join(tempDir(), "access.log");
  const outcomes = await fuzz(
    [line('/\\xC3\\xA9\\"'), `example.org:443 ${line("/a")} 0.1`],
    200,
    async (bytes, random) => {
      const log = Buffer.concat([Buffer.from(`${line("/first")}\n`), bytes, Buffer.from(`\n${line("/last")}\n`)]);
      writeFileSync(path, random(4) === 0 ? gzipSync(log) : log);
      let outcome;
      await new Logs([path], () => {}).use(async (snapshot) => {
        const lines = (await collect(snapshot.lines(-Infinity, Infinity))).flat();
        const skipped = snapshot.unreadable(-Infinity, Infinity);
        // A damaged line costs no other, and is counted.
        expect(`${lines[0].request} ${lines.at(-1).request}`).toBe("GET /first HTTP/1.1 GET /last HTTP/1.1");
        expect(lines.length + skipped).toBe(
          String(log)
            .split(/[\r\n]/)
            .filter((text) => text.trim()).length,
        );
        outcome = skipped > 0 ? "skipped" : "read";
      });
      return outcome;
    },
  );
  expect(outcomes).toEqual(["read", "skipped"]);
});

test.each(["31/Feb/2024", "00/Mar/2024", "01/Mar/0024"])("a log line of %s is skipped", async (day) => {
  const path = join(tempDir(), "access.log");
  writeFileSync(path, `192.0.2.1 - - [${day}:10:00:00 +0000] "GET / HTTP/1.1" 200 5 "-" "-"\n`);
  const warnings = [];
  await new Logs([path], (message) => warnings.push(message)).use(async () => {});
  expect(warnings).toEqual([expect.stringContaining("skipped 1 line")]);
});

test("robot lists", PATIENCE, async () => {
  const samples = ["bot\r\n[^a]fish\n", '[{"pattern":"bot"},"spider"]', "<exclusions><regEx>bot</regEx></exclusions>"];
  const path = join(tempDir(), "robots");
  const outcomes = await fuzz(samples, 200, async (bytes) => {
    writeFileSync(path, bytes);
    const list = await orRefused(loadRobots(path, {}));
    if (list) expect(robotTest(list)(FIREFOX.replaceAll("120", "128"))).toBe(false);
    return list ? "read" : "refused";
  });
  expect(outcomes).toEqual(["read", "refused"]);
});

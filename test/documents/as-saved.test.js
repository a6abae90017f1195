// Documents as they are really saved. Each must give what the clean one gives.
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { digest, md5, RS, urlset } from "../support/xml.js";
import { chunked, OPEN, read, SITEMAP } from "./read.js";

const PATH = "/caf%C3%A9%20%E2%82%AC%E2%80%99?a=1&b=2";
const BODY = "some bytes";
const clean = (origin) => `<?xml version="1.0" encoding="UTF-8"?>
${OPEN}
<rs:md capability="resourcelist" at="2024-01-02T03:04:05Z"/>
<url><loc>${origin}${PATH.replace("&", "&amp;")}</loc><lastmod>2024-01-01T10:00:00Z</lastmod>
<rs:md hash="md5:${md5(BODY)} sha-256:${digest("sha-256", BODY)}" length="10"/></url>
</urlset>
`;

const raw = (text) => text.replace(/caf[^?]*/, "café €’");
const declare = (text, label) => text.replace("UTF-8", label);
const cp1252 = (text) => Buffer.from(text.replace("€", "\x80").replace("’", "\x92"), "latin1");
const utf16 = (text) => Buffer.from(declare(text, "UTF-16"), "utf16le");
const RAW = ["unescaped-loc"];

const FORMS = [
  ["a byte-order mark", (text) => `\ufeff${text}`, []],
  ["two byte-order marks", (text) => `\ufeff\ufeff${text}`, ["leading-space"]],
  ["a byte-order mark that contradicts the declaration", (text) => `\ufeff${declare(raw(text), "ISO-8859-1")}`, RAW],
  ["UTF-16LE", (text) => utf16(`\ufeff${raw(text)}`), RAW],
  ["UTF-16BE", (text) => utf16(`\ufeff${raw(text)}`).swap16(), RAW],
  ["UTF-16LE without a mark", (text) => utf16(raw(text)), RAW],
  ["UTF-16BE without a mark", (text) => utf16(raw(text)).swap16(), RAW],
  ["UTF-16 that declares UTF-8", (text) => Buffer.from(`\ufeff${raw(text)}`, "utf16le"), RAW],
  ["UTF-8 that declares UTF-16", (text) => declare(raw(text), "utf-16"), RAW],
  ["UTF-8 that declares ASCII", (text) => declare(raw(text), "US-ASCII"), RAW],
  ...["windows-1252", "Cp1252", "ISO-8859-1", "latin-1", "ISO8859_1"].map((label) => [
    `the encoding ${label}`,
    (text) => cp1252(declare(raw(text), label)),
    RAW,
  ]),
  ["Windows-1252 that declares UTF-8", (text) => cp1252(raw(text)), ["guessed-encoding", ...RAW]],
  ["white space before the declaration", (text) => `${" \r\n".repeat(400)}${text}`, ["leading-space"]],
  ["no declaration", (text) => text.replace(/.*/, ""), []],
  ["CRLF", (text) => text.replaceAll("\n", "\r\n"), []],
  [
    "a DOCTYPE, a style sheet and a comment",
    (text) => text.replace("?>", '?><?xml-stylesheet href="a.xsl"?><!DOCTYPE urlset><!-- R&D -->'),
    [],
  ],
  ["CDATA", (text) => text.replace(/<loc>(.*)&amp;(.*)<\/loc>/, "<loc><![CDATA[$1&$2]]></loc>"), []],
  ["text in pieces", (text) => text.replace("/caf", "/<![CDATA[c]]><!-- -->&#97;&#x66;"), []],
  ["line breaks around values", (text) => text.replace(/<(loc|lastmod)>([^<]*)/g, "<$1>\n\t$2\n"), []],
  [
    "prefixes",
    (text) =>
      text
        .replace(/<(\/?)(url|loc|lastmod)/g, "<$1sm:$2")
        .replace("xmlns=", "xmlns:sm=")
        .replace(/rs(?=:md|=)/g, "ns2"),
    [],
  ],
  ["a default namespace on md", (text) => text.replaceAll("<rs:md", `<md xmlns="${RS}"`), []],
  ["no sitemap namespace", (text) => text.replace(`xmlns="${SITEMAP}"`, ""), ["wrong-namespace"]],
  ["a bare ampersand", (text) => text.replace("&amp;", "&"), ["bare-ampersand"]],
  ["raw spaces and non-ASCII", raw, RAW],
  ["a fragment", (text) => text.replace("</loc>", "#top</loc>"), ["fragment-loc"]],
  ["a time without a zone", (text) => text.replace("10:00:00Z", "10:00:00.000000"), ["irregular-time"]],
  ["a time with a space", (text) => text.replace("T10:00:00Z", " 11:00:00 +0100"), ["irregular-time"]],
  ["base64 digests", (text) => text.replace(md5(BODY), digest("md5", BODY, "base64")), ["base64-hash"]],
  ["upper-case digests", (text) => text.replace(/md5:[^"]*/, (hash) => hash.toUpperCase().replace("-", "")), []],
  ["gzip", (text) => gzipSync(text), []],
  ["gzip twice", (text) => gzipSync(gzipSync(utf16(`\ufeff${text}`))), []],
  ["gzip in two members", (text) => Buffer.concat([gzipSync(text.slice(0, 99)), gzipSync(text.slice(99))]), []],
];

describe.each(FORMS)("%s", (_, save, codes) => {
  test("is read like the clean document, whole or byte by byte", async () => {
    const text = clean("http://example.org");
    const meaning = ({ entries, document }) => [...entries, document].map((item) => ({ ...item, line: 0 }));
    const expected = await read(text);
    expect(expected).toMatchObject({ locs: [`http://example.org${PATH}`], problems: [] });
    for (const size of [1, 1e6]) {
      const result = await read(chunked(Buffer.from(save(text)), [size]));
      expect(result.error).toBeUndefined();
      expect(meaning(result)).toEqual(meaning(expected));
      expect(result.problems).toMatchObject(codes.map((code) => ({ code, severity: "warning" })));
    }
  });

  test("is mirrored, with a warning for each guess", async () => {
    const server = await Server.start();
    server.routes.set("/list", save(clean(server.url))).set(PATH, BODY);
    const dir = tempDir();
    const result = await sync({ url: `${server.url}/list`, dir });
    expect(result).toMatchObject({ ok: true, created: 1 });
    expect(result.warnings.map(({ code }) => code).sort()).toEqual(codes);
    expect(Object.values(readTree(dir))).toEqual([BODY]);
  });
});

test("bytes 0x80 to 0x9f are those of Windows-1252", async () => {
  const high = Array.from({ length: 32 }, (_, n) => String.fromCharCode(0x80 + n)).join("");
  for (const declaration of ["", '<?xml version="1.0" encoding="windows-1252"?>']) {
    const text = `${declaration}${OPEN}<url><loc>http://example.org/</loc><rs:md path="/${high}"/></url></urlset>`;
    const { entries } = await read(Buffer.from(text, "latin1"));
    expect(entries[0].path).toBe("/€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ");
  }
});

test("the server's charset counts only for bytes that are not UTF-8", async () => {
  const server = await Server.start();
  const headers = { "content-type": "text/plain; charset=ISO-8859-2" };
  server.routes.set("/%C5%82", "x");
  for (const name of [Buffer.from([0xb3]), Buffer.from("ł")]) {
    server.routes.set("/list", { headers, body: Buffer.concat([Buffer.from(`${server.url}/`), name]) });
    expect(await sync({ url: `${server.url}/list`, dir: tempDir() })).toMatchObject({ ok: true, created: 1 });
  }
});

test.each([
  [
    "mixed encodings",
    Buffer.concat([Buffer.from(`${OPEN}é\n\n`), Buffer.from("é\n</urlset>", "latin1")]),
    /line 3: .*not valid.*save it as UTF-8/,
  ],
  ["an unknown encoding", Buffer.from(`<?xml version="1.0" encoding="x-odd"?>${OPEN}</urlset>`), /"x-odd"/],
  ["UTF-32", Buffer.from("\xff\xfe\0\0<\0\0\0", "latin1"), /UTF-32/],
])("%s cannot be guessed, and the error says what to do", async (_, bytes, cause) => {
  const { error } = await read(bytes);
  expect(error.message).toMatch(cause);
  expect(error.message).toMatch(/save it as UTF-8$/);
});

test.each([
  ["a login page", () => "<!DOCTYPE html><html lang=en><form><input name=user></form>"],
  ["an empty body", () => ""],
  ["a cut list", (list) => list.slice(0, list.lastIndexOf("<url>"))],
  ["a cut gzip file", (list) => gzipSync(list.replace(/<url>.*\n/, "")).subarray(0, -4)],
  ["a list with one misplaced entry", (list) => list.replace(/<url>.*/, "<urls>$&</urls>")],
  ["another capability", () => urlset({ capability: "changelist" })],
])("%s in place of the Resource List deletes nothing", async (_, spoil) => {
  const source = await Source.of({ "/a": "1", "/b": "2", "/c": "3" }, { capabilities: ["resourcelist"] });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  source.routes.set("/resourcelist.xml", spoil(source.resourceList()));
  const outcome = await sync({ dir }).catch((error) => ({ ok: false, failures: [error] }));
  expect(outcome.ok).toBe(false);
  expect(outcome.failures[0].code).toMatch(/^(malformed|not-a-sitemap|wrong-capability)$/);
  expect(readTree(dir)).toEqual(source.files());
});

// One flaw costs one entry at most.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { XmlParser } from "../../dist/formats/xml/parser.js";
import { readNotification } from "../../dist/serve/follow/notification.js";
import { Message } from "../../dist/usage/sushi.js";
import { inline, site } from "../atom/support.js";
import { Server } from "../support/server.js";
import { codes, mirrorOf } from "../support/sync.js";
import { chunked, OPEN, PATIENCE, read, runs } from "./read.js";

const A = "http://example.org/";
const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';
const NOTICE = "<br />\n<b>Notice</b>:  Undefined index: a & <x> in <b>/index.php</b> on line <b>3</b><br />\n";
const url = (name) => `<url><loc>${A}${name}</loc></url>\n`;
const list = (entries) => `${OPEN}\n${entries}</urlset>\n`;
const bytes = (text) => Buffer.from(text, "latin1");

async function readAlike(input) {
  const whole = await read(input);
  for (const size of input.length > 1e5 ? [50_000] : [1, 7]) {
    const { locs, codes } = await read(chunked(Buffer.from(input), [size]));
    expect({ locs, codes }).toEqual({ locs: whole.locs, codes: whole.codes });
  }
  return whole;
}

describe("what is unambiguous is read with a warning", () => {
  test.each([
    ["a notice before the declaration", NOTICE + DECLARATION, "", "leading-text"],
    ["a notice in plain text", `\nWarning: no such key in /a.php on line 3\n${DECLARATION}`, "", "leading-text"],
    ["a notice after the declaration", `${DECLARATION}<b>Notice</b>: key<br>`, "", "leading-text"],
    ["a notice and no declaration", "Deprecated: this\n", "", "leading-text"],
    ["one character", `1${DECLARATION}`, "", "leading-text"],
    ["a notice after the root", DECLARATION, NOTICE, "trailing-text"],
    ["a script after the root", "", "<!-- a --><script>if (a<b && c) d()</script>", "trailing-text"],
    ["padding after the root", "", "\0\0\0", "trailing-text"],
  ])("%s", async (_, before, after, code) => {
    const { entries, problems, error } = await readAlike(before + list(url("a")) + after);
    expect([error, problems]).toMatchObject([undefined, [{ severity: "warning", code }]]);
    expect(entries).toMatchObject([{ loc: `${A}a`, line: before.split("\n").length + 1 }]);
  });

  test("the named references of HTML, unless the document declares them", async () => {
    const text = list(url("caf&eacute;&Scaron;&lowbar;") + url("<![CDATA[&eacute;]]>"));
    expect(await readAlike(text)).toMatchObject({
      locs: [`${A}caf%C3%A9%C5%A0_`, `${A}&eacute;`],
      codes: ["html-entity", "unescaped-loc"],
    });
    const declared = await readAlike(`<!DOCTYPE urlset [<!ENTITY eacute "x">]>${text}`);
    expect([declared.locs, declared.error.code]).toEqual([[`${A}&eacute;`], "malformed"]);
  });

  test("a Latin-1 byte does not garble the UTF-8 after it", async () => {
    const { locs } = await readAlike(bytes(DECLARATION + list(url("\xe9") + url("\xc3\xbc"))));
    expect(locs).toEqual([`${A}%C3%A9`, `${A}%C3%BC`]);
  });

  test("in a SUSHI response too", async () => {
    const message = new Message();
    const body = "<Envelope><Body><Fault><faultstring>caf&eacute;</faultstring></Fault></Body></Envelope>";
    await message.read([Buffer.from(NOTICE + DECLARATION + body + NOTICE)], { maxBytes: 1e6 });
    expect([message.fault, message.guesses.size]).toEqual(["café", 3]);
  });
});

test.each([
  ["a page that shows a list", `<div><html><body>${DECLARATION}${list(url("a"))}`],
  ["a second list", list(url("a")) + NOTICE + list(url("b"))],
  ["an entry after the root", list(url("a")) + url("b")],
  ["a list that is cut after a broken entry", list(url("&x;") + url("a")).slice(0, -10)],
  ["a list that is cut in a broken entry", `${OPEN}<url><loc>&x;`],
  ["a list whose own rs:md is broken", list(`<rs:md capability=changelist/>${url("a")}`)],
])("%s counts for nothing", async (_, text) => {
  const server = await Server.start();
  server.routes.set("/list.xml", text.replaceAll(A, `${server.url}/`));
  await expect(mirrorOf(server, { url: `${server.url}/list.xml` })).rejects.toThrow(/list\.xml/);
  expect(server.takePaths()).not.toContain("/a");
});

const BROKEN = [
  ["an unknown entity", url("&nope;")],
  ["a control character", url("a\x01b")],
  ["a reference to one", url("a&#1;b")],
  ["a bad byte", url("\xc3\xa9\xff")],
  ["a bad byte in CDATA", url(`<![CDATA[\xc3\xa9\xff</url>${url("phantom")}]]>`)],
  ["a bare <", url("a<b")],
  ["a < before a space", url("a < b")],
  ["an unclosed child", `<url><loc>${A}x</url>\n`],
  ["a wrong end tag", `<url><loc>${A}x</lo></url>\n`],
  ["no end tag", `<url><loc>${A}x</loc>\n`],
  ["a cut text", `<url><loc>${A}x\n`],
  ["a cut tag", `<url><loc>${A}x</loc><rs:md \n`],
  ["an unquoted attribute", `<url a=b><loc>${A}x</loc></url>\n`],
  ["an unclosed attribute", `<url><loc>${A}x</loc><rs:md type="a/></url>\n`],
  ["an entry in a comment after the fault", `<url>&x;<!-- </url>${url("phantom")} --></url>\n`],
  ["deep nesting", `<url>${"<a>".repeat(200)}</url>\n`],
  ["an overlong text", url("a".repeat(1_100_000))],
  ["overlong CDATA", url(`<![CDATA[${"a".repeat(1_100_000)}]]>`)],
];

test.each(BROKEN)("an entry with %s costs only itself", async (_, broken) => {
  for (const place of [0, 1, 2]) {
    const text = list([url("a"), url("b")].toSpliced(place, 0, broken).join(""));
    const { entries, problems, document } = await readAlike(bytes(text));
    const lineOf = (name) => text.slice(0, text.indexOf(url(name))).split("\n").length;
    expect(entries).toMatchObject(["a", "b"].map((name) => ({ loc: A + name, line: lineOf(name) })));
    expect([problems, document]).toMatchObject([[{ severity: "error" }], undefined]);
  }
});

test("any mix of broken and sound entries, in any chunks, gives the sound ones", PATIENCE, async () => {
  const entry = fc.option(fc.constantFrom(...BROKEN.slice(0, -2).map(([, text]) => text)), { freq: 2 });
  const sizes = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 });
  const property = fc.asyncProperty(fc.array(entry), sizes, async (entries, sizes) => {
    const text = list(entries.map((broken, n) => broken ?? url(n)).join(""));
    const { locs } = await read(chunked(bytes(`${" ".repeat(1024)}${text}`), sizes));
    expect(locs).toEqual(entries.flatMap((broken, n) => (broken ? [] : [A + n])));
  });
  await fc.assert(property, runs(300));
});

test("a sync takes the other entries, fails, and deletes nothing until the list is whole", async () => {
  const server = await Server.start();
  const publish = (...names) =>
    server.routes.set(
      "/list",
      `Warning: x\n${DECLARATION}${list(names.map(url).join("").replaceAll(A, `${server.url}/`))}`,
    );
  for (const name of "abcd") server.routes.set(`/${name}`, name);
  publish("a", "b", "c");
  const { first, run, held } = await mirrorOf(server, { url: `${server.url}/list` });
  expect([first.ok, codes(first.warnings)]).toEqual([true, ["leading-text"]]);
  publish("&x;", "c", "d");
  for (const _ of [1, 2])
    expect([codes((await run()).failures), Object.values(held()).join("")]).toEqual([["malformed"], "abcd"]);
  publish("b", "c", "d");
  expect([(await run()).ok, Object.values(held()).join("")]).toEqual([true, "bcd"]);
});

test.each([
  ["an unknown entity", "<entry><title>&x;</title></entry>"],
  ["no end", "<entry><title>cut"],
  [
    "an entry in its content",
    `<entry><title>&x;</title><content type="text/xml">${inline("urn:x", 9)}</content></entry>`,
  ],
  ["overlong content", `<entry><content>${"<b>a</b>".repeat(130_000)}</content></entry>`],
])("a feed's entry with %s costs only itself, and deletes nothing", async (_, broken) => {
  const { publish, held } = await site();
  await publish(`<fh:complete/>${inline("urn:a", 1)}${inline("urn:b", 2)}`);
  const { failures } = await publish(`<fh:complete/>${inline("urn:a", 1)}${broken}${inline("urn:c", 3)}`);
  expect([codes(failures), Object.values(held())]).toEqual([["unusable-entry"], ["1", "2", "3"]]);
});

test("a feed's broken title costs no entry", async () => {
  const { publish, held } = await site();
  const { failures } = await publish(`<subtitle>a &x; b</subtitle>${inline("urn:a", 1)}`);
  expect([codes(failures), Object.values(held())]).toEqual([["unusable-entry"], ["1"]]);
});

test("a broken usage event costs only itself", async () => {
  const event = (id) => `<context-object><referent><identifier>${id}</identifier></referent></context-object>`;
  const events = `<context-objects xmlns="info:ofi/fmt:xml:xsd:ctx">${["\xc3\xa9", "&x;", "b", "\xff", "<a", "c"].map(event).join("")}</context-objects>`;
  const body = `<Envelope><Body><ReportResponse><Report>${events}</Report></ReportResponse></Body></Envelope>`;
  let read = 0;
  const message = new Message(() => read++);
  await message.read([bytes(body)], { maxBytes: 1e6 });
  expect([read, message.skipped]).toEqual([3, 3]);
});

test("a notification with a broken entry is refused whole", async () => {
  const body = list(`<rs:md capability="change-notification" from="2024" until="2025"/>${url("&x;")}`);
  await expect(readNotification(Buffer.from(body), A, A)).rejects.toMatchObject({ code: "malformed" });
});

test("records may lie deeper, hold others of their name, and be followed by more", () => {
  const seen = [];
  const parser = new XmlParser({
    open: ({ name, namespace }) => namespace === "urn:o" && (name === "id" || name === "token"),
    close: (_, text) => text && seen.push(text),
    repaired() {},
    records: { names: ["record"], depth: 2, payloads: ["metadata"], skipped: () => seen.push("skipped") },
  });
  const record = (id, data = "") =>
    `<record><id>${id}</id><metadata><record xmlns="urn:m">${data}</record><record><id>inner</id></record></metadata></record>`;
  const sound = (id) => `<record><id>${id}</id></record>`;
  parser.write(`<o xmlns="urn:o"><list>${record("&x;")}${sound(1)}${record(2, "<a>")}<token>t</token></list></o>`);
  parser.end();
  expect(seen).toEqual(["skipped", "1", "2", "skipped", "t"]);
});

// What holds for a Resource List must hold for each other kind of document: saved in any way it gives the clean
// result, and replaced by something else it deletes nothing.
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { FeedDocument } from "../../dist/protocols/atom/reader.js";
import { entry, feed, inline, previous, site } from "../atom/support.js";
import { DumpSource } from "../support/dump-source.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { digest, md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { event, eventsOf, reportOf, repository, totals } from "../usage/support.js";
import { chunked } from "./read.js";

const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';
const NAME = "caf%C3%A9%20%E2%82%AC";
const raw = (text) => text.replaceAll(NAME, "café €");
const cp1252 = (text) => Buffer.from(text.replaceAll("€", "\x80"), "latin1");

/** Each with the warnings that it must bring. */
const FORMS = [
  ["a byte-order mark and CRLF", (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`, []],
  ["UTF-16", (text) => Buffer.from(`\ufeff${raw(text)}`, "utf16le").swap16(), ["unescaped-loc"]],
  ["Latin-1 by its declaration", (text) => cp1252(raw(text).replace("UTF-8", "ISO-8859-1")), ["unescaped-loc"]],
  ["Windows-1252 that says UTF-8", (text) => cp1252(raw(text)), ["guessed-encoding", "unescaped-loc"]],
  ["white space before the declaration", (text) => `\n \n${text}`, ["leading-space"]],
  ["CDATA", (text) => text.replace(/<(loc|id|updated)>([^<&]*)/g, "<$1><![CDATA[$2]]>"), []],
  [
    "prefixes",
    (text) => text.replace(/<(\/?)(?!div\b)(\w+[ />])/g, "<$1p:$2").replace(/xmlns=("[^"]*")/, "xmlns:p=$1"),
    [],
  ],
  ["a bare ampersand", (text) => text.replace(/&amp;|&#38;/g, "&"), ["bare-ampersand"]],
  ["times with a space and no zone", (text) => text.replace(/T([\d:.]+)Z/g, " $1"), ["irregular-time"]],
  [
    "base64 digests",
    (text) => text.replace(/md5:(\w+)/g, (_, hex) => `md5:${Buffer.from(hex, "hex").toString("base64")}`),
    ["base64-hash"],
  ],
  ["upper-case digests", (text) => text.replace(/md5:\w+/g, (hash) => hash.toUpperCase()), []],
  ["gzip", (text) => gzipSync(text), []],
];

describe.each(FORMS)("with %s", (_, save, codes) => {
  const named = (kind) => `/${NAME}?${kind}&x`;

  test("a description, a Capability List, indexes, a dump, a manifest and a Change List are read", async () => {
    const source = await DumpSource.of({ [named("a")]: "a" });
    const publish = (path, text) => void source.routes.set(path, save(text));
    const at = time(source.clock);
    const link = (kind, more) => ({ loc: source.url + named(kind), ...more });
    const listed = { ...source.entry(named("a"), source.resources.get(named("a"))), path: "/a" };
    const manifest = save(urlset({ capability: "resourcedump-manifest", at }, [listed]));
    const body = zip([
      { name: "manifest.xml", body: manifest },
      { name: "a", body: "a" },
    ]);
    source.routes.set(named("zip"), body);
    publish(named("dump"), urlset({ capability: "resourcedump", at }, [link("zip", { hash: `md5:${md5(body)}` })]));
    publish(named("resourcedump"), sitemapindex({ capability: "resourcedump", at }, [link("dump", { at })]));
    publish(named("changelist"), sitemapindex({ capability: "changelist", from: at }, [link("part", { from: at })]));
    const capabilities = ["resourcedump", "changelist"].map((capability) => link(capability, { capability }));
    publish(named("set"), urlset({ capability: "capabilitylist" }, capabilities));
    publish("/.well-known/resourcesync", urlset({ capability: "description" }, [link("set")]));
    source.dropChanges();
    source.routes.set(named("part"), () => save(source.changeList()));
    const dir = tempDir();
    const first = await sync({ url: source.url, dir });
    expect(first).toMatchObject({ ok: true, created: 1 });
    expect(first.warnings.map(({ code }) => code).sort()).toEqual(codes);
    expect(source.takePaths()).not.toContain(named("a"));
    source.put(named("b"), "b");
    source.delete(named("a"));
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, deleted: 1 });
    expect(Object.values(readTree(dir))).toEqual(["b"]);
  });

  test("a feed is read like the clean one, whole or byte by byte", async () => {
    const link = `<link href="http://example.org/${NAME}?a&amp;b" hash="md5:${digest("md5", "a")}"/>`;
    const content = '<content type="xhtml"><div xmlns="http://www.w3.org/1999/xhtml">R &amp; D</div></content>';
    const text = DECLARATION + feed(entry("urn:a", 1, link) + entry("urn:b", 2, content));
    const read = async (input) => {
      const problems = new Set();
      const document = new FeedDocument({ onProblem: (code) => problems.add(code) });
      const events = (await collect(document.batches(input))).flat();
      // Inline markup takes the feed's declarations along.
      const markup = Buffer.from(events[1].files[0].inline, "base64")
        .toString()
        .replace(/ xmlns:p="[^"]*"/, "");
      const meaning = [document.head, events.map(({ id, time }) => [id, time]), events[0].files, markup];
      return { meaning, problems: [...problems].sort() };
    };
    const { meaning, problems } = await read([Buffer.from(text)]);
    expect(problems).toEqual([]);
    for (const size of [1, 1e6])
      expect(await read(chunked(Buffer.from(save(text)), [size]))).toEqual({ meaning, problems: codes });
  });
});

test("a SUSHI response is read as it was saved, with a warning for each guess", async () => {
  const text = eventsOf([event("2024-03-01 10:00:00", { item: "é€&1" })]);
  const { harvest, dir } = await repository({ "2024-03-01": cp1252(`\n${DECLARATION}${text}`) });
  const notices = [];
  await harvest("2024-03-01", undefined, { onProgress: ({ message }) => notices.push(message) });
  expect(totals(await reportOf(dir))).toEqual({ "oai:repo:é€&1": [1, 1, 1, 1] });
  expect(notices.join("\n")).toMatch(/Windows-1252.*bare "&".*1 time without a "T"/s);
});

const SPOILS = [
  ["a login page", () => "<!DOCTYPE html><html lang=en><form><input name=user></form>"],
  ["an XHTML page", () => '<html xmlns="http://www.w3.org/1999/xhtml"><body/></html>'],
  ["an empty body", () => ""],
  ["status 204", () => ({ status: 204 })],
  ["a cut", (body) => body.subarray(0, Math.max(body.lastIndexOf("<url>"), body.lastIndexOf("<entry>"), 99))],
];

/** Spoils each of `paths` in each way, one at a time. With the guard off, nothing may go, and no run may be content. */
async function spoilEach(server, dir, paths, baseline = true) {
  const held = readTree(dir);
  for (const path of paths) {
    const good = Buffer.from(await (await fetch(server.url + path)).arrayBuffer());
    for (const [name, spoil] of SPOILS) {
      server.hooks.set(path, spoil(good));
      server.takeRequests();
      const { ok } = await sync({ dir, baseline, retries: 0, maxDelete: "100%" }).catch((error) => {
        expect(error.code).not.toBe("internal");
        return { ok: false };
      });
      expect(server.takePaths()).toContain(path);
      expect([path, name, ok, readTree(dir)]).toEqual([path, name, false, held]);
    }
    server.hooks.clear();
  }
  expect(await sync({ dir })).toMatchObject({ ok: true, deleted: 0 });
}

describe("a login page, an empty body or a cut deletes nothing", () => {
  const FILES = { "/a": "a", "/b": "b", "/c": "c" };

  async function mirrorOf(source, path = "") {
    const dir = tempDir();
    expect(await sync({ url: source.url + path, dir })).toMatchObject({ ok: true, created: 3 });
    return dir;
  }

  test("in place of a description, a Capability List, an index or a part", async () => {
    const source = await DumpSource.of(FILES, { partSize: 2 });
    source.closeChangeList();
    const dir = await mirrorOf(source);
    const always = ["/.well-known/resourcesync", "/capabilitylist.xml", "/changelist.xml", "/changelist-1.xml"];
    await spoilEach(source, dir, always, false);
    await spoilEach(source, dir, ["/resourcelist.xml", "/resourcelist-0.xml"]);
  });

  test("in place of a dump or a package", async () => {
    const source = await DumpSource.of(FILES, { capabilities: [] });
    const packages = source.publishDump({ perPackage: 2 }).map(({ loc }) => ({ loc }));
    source.routes.set("/resourcedump.xml", urlset({ capability: "resourcedump" }, packages));
    await spoilEach(source, await mirrorOf(source), ["/resourcedump.xml", "/packages/1.zip"]);
  });

  test("in place of a manifest, or of its copy", async () => {
    const source = await DumpSource.of(FILES, { capabilities: [] });
    source.publishDump({ contents: true });
    const dir = await mirrorOf(source);
    for (const [, spoil] of SPOILS.filter(([name]) => name !== "status 204")) {
      source.clock++;
      const edit = ([{ name, body }, ...rest]) => [{ name, body: spoil(Buffer.from(body)) }, ...rest];
      const [{ links }] = source.publishDump({ contents: true, edit });
      const copy = new URL(links[0].href).pathname;
      source.routes.set(copy, spoil(Buffer.from(source.routes.get(copy))));
      await expect(sync({ dir, baseline: true, maxDelete: "100%" })).rejects.toThrow(/manifest\.xml/);
      expect(readTree(dir)).toEqual(source.files());
    }
  });

  test("in place of one of the sitemaps of a robots.txt", async () => {
    const source = await DumpSource.of(FILES, { capabilities: [] });
    const sitemap = (...paths) =>
      urlset(
        {},
        paths.map((path) => ({ loc: source.url + path })),
      );
    source.document = () => undefined;
    source.routes
      .set("/robots.txt", `Sitemap: ${source.url}/sitemap.xml\nSitemap: ${source.url}/more.xml\n`)
      .set("/sitemap.xml", sitemap("/a"))
      .set("/more.xml", sitemap("/b", "/c"));
    await spoilEach(source, await mirrorOf(source), ["/more.xml"]);
  });

  test("in place of a complete feed, a sub-feed or an archive", async () => {
    const { server, dir, publish } = await site();
    server.routes
      .set("/whole", feed(`<fh:complete/>${inline("urn:a", 1)}${inline("urn:b", 2)}`, "urn:whole"))
      .set("/recent", feed(previous("/old") + inline("urn:d", 4), "urn:recent"))
      .set("/old", feed(inline("urn:c", 3), "urn:recent"));
    const subfeed = (name) =>
      entry(`urn:${name}`, 5, `<content type="application/atom+xml;type=feed" src="/${name}"/>`);
    expect(await publish(`<fh:complete/>${subfeed("whole")}${subfeed("recent")}`)).toMatchObject({ created: 4 });
    await spoilEach(server, dir, ["/feed", "/whole", "/old"]);
  });
});

test("an entry that has lost its namespace is not absent from a complete feed", async () => {
  const { publish, held } = await site();
  const body = `<fh:complete/>${inline("urn:a", 1)}${inline("urn:b", 2)}`;
  await publish(body);
  await expect(publish(body.replace("<entry>", '<entry xmlns="">'))).rejects.toThrow(/<entry> is in no namespace/);
  expect(Object.keys(held())).toHaveLength(2);
});

test.each([
  ["<!DOCTYPE html><html lang=en>", /an HTML page, perhaps a login/],
  ["", /the document is empty/],
  ["\n\n<feed xmlns='http://www.w3.org/2005/Atom'></a>", /line 3/],
])("%j in place of a feed is named for what it is", async (body, message) => {
  const { server, publish, run } = await site();
  await publish(inline("urn:a", 1));
  server.routes.set("/feed", body);
  await expect(run()).rejects.toThrow(message);
});

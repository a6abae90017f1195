import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { audit, sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { mirrorOf } from "../support/sync.js";
import { time, urlset } from "../support/xml.js";

const typed = (type, body, more) => ({ body, headers: { "content-type": type, ...more } });
const BOT_CHECK = "<!DOCTYPE html><html><title>Just a moment</title></html>";
const toLogin = { status: 302, headers: { location: "/login?next=a" } };

/** A plain sitemap of one resource. `serve` gives it a new answer and a new date, and syncs. */
async function sitemapOf(path) {
  const server = await Server.start();
  const dir = tempDir();
  let second = 0;
  server.routes.set("/login?next=a", typed("text/html", "<form>Log in</form>"));
  const redate = () =>
    server.routes.set("/sitemap.xml", urlset({}, [{ loc: server.url + path, lastmod: time(++second) }]));
  const serve = (answer) => {
    redate().set(path, answer);
    return sync({ url: `${server.url}/sitemap.xml`, dir, retries: 0 });
  };
  const statuses = () => server.takeRequests().flatMap((request) => (request.path === path ? request.status : []));
  return { dir, serve, redate, statuses, held: () => Object.values(readTree(dir)) };
}

describe("an answer of the wrong type", () => {
  test.each([
    ["a bot check, by the held bytes", "/a", { body: "%PDF 1" }, typed("text/html", BOT_CHECK)],
    ["a page that is labelled as a PDF", "/a", { body: "%PDF 1" }, typed("application/pdf", `\ufeff\n${BOT_CHECK}`)],
    ["a script without a page", "/a", { body: "%PDF 1" }, typed("text/html", "<script>challenge()</script>")],
    [
      "a gzipped page",
      "/a",
      { body: "%PDF 1" },
      typed("text/html", gzipSync(BOT_CHECK), { "content-encoding": "gzip" }),
    ],
    ["an error in JSON", "/a", { body: "%PDF 1" }, typed("application/json", '{"error":"quota"}')],
    ["a bot check, by the earlier type", "/a", typed("text/csv", "a,b"), typed("text/html", BOT_CHECK)],
    ["a bot check, by the name", "/a.docx", { body: "words" }, typed("text/html", BOT_CHECK)],
    ["a login in the place of a page", "/a", typed("text/html", "<html>Record</html>"), toLogin],
  ])("leaves the held version: %s", async (_, path, first, second) => {
    const { serve, held } = await sitemapOf(path);
    expect(await serve(first)).toMatchObject({ ok: true, created: 1 });
    expect(await serve(second)).toMatchObject({ ok: false, updated: 0, failures: [{ code: "wrong-type" }] });
    expect(held()).toEqual([first.body]);
  });

  test.each([
    ["/a.pdf", toLogin],
    ["/a.PDF?download=1", typed("text/html", BOT_CHECK)],
    ["/bitstream/7", toLogin],
  ])("is not stored as %s on the first fetch", async (path, answer) => {
    const { serve, held } = await sitemapOf(path);
    expect(await serve(answer)).toMatchObject({ ok: false, failures: [{ code: "wrong-type" }] });
    expect(held()).toEqual([]);
  });

  test.each([
    ["a page", "/record/1", typed("text/html", BOT_CHECK)],
    ["a page about a file", "/view?file=a.pdf", typed("text/html", BOT_CHECK)],
    ["HTML that is served as text", "/example.txt", typed("text/plain", BOT_CHECK)],
    ["XHTML in an XML file", "/a.xml", typed("application/xml", '<?xml version="1.0"?><html/>')],
    ["a PDF with the server's default label", "/a.pdf", typed("text/html", "%PDF <p>")],
  ])("is not seen in %s", async (_, path, answer) => {
    const { serve, held } = await sitemapOf(path);
    expect(await serve(answer)).toMatchObject({ ok: true, created: 1 });
    expect(held()).toEqual([answer.body]);
  });
});

describe("a sitemap that dates every entry anew", () => {
  const old = new Date(0).toUTCString();
  const since = (request) =>
    request.headers["if-modified-since"] === old ? { status: 304 } : { body: "1", headers: { "last-modified": old } };

  test.each([
    ["an ETag", { body: "1", headers: { etag: '"1"' } }],
    ["a Last-Modified", since],
  ])("costs no body where there is %s, in a sync or an audit", async (_, answer) => {
    const { dir, serve, redate, statuses } = await sitemapOf("/a");
    await serve(answer);
    expect(await serve(answer)).toMatchObject({ ok: true, updated: 0, unchanged: 1 });
    redate();
    expect(await audit({ dir })).toMatchObject({ ok: true, findings: [] });
    expect(statuses()).toEqual([200, 304, 304]);
  });

  test("still brings a real change", async () => {
    const { serve, held } = await sitemapOf("/a");
    await serve({ body: "1", headers: { etag: '"1"' } });
    expect(await serve({ body: "2", headers: { etag: '"2"' } })).toMatchObject({ ok: true, updated: 1 });
    expect(held()).toEqual(["2"]);
  });
});

test("sync, audit and repair agree on a change that gives only its time", async () => {
  const source = await Source.of({ "/a": "old" });
  source.freezeListing();
  const { dir, run, held } = await mirrorOf(source);
  const entry = source.entry.bind(source);
  source.entry = (path, version) => (version.change ? { loc: source.url + path } : entry(path, version));
  source.put("/a", "newer");
  expect(await run()).toMatchObject({ ok: true, updated: 1 });
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, findings: [] });
  expect(await run({ baseline: true })).toMatchObject({ ok: true, updated: 0 });
  expect(held()).toEqual({ "/a": "newer" });
});

test("a hash that never matches names the option that keeps the file", async () => {
  const source = await Source.of({ "/a": "right" });
  source.hooks.set("/a", "wrong");
  const { first } = await mirrorOf(source);
  expect(first.failures).toEqual([expect.objectContaining({ message: expect.stringContaining("--keep-mismatched") })]);
});

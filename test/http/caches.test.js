import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { cachedBefore } from "../../dist/http/caches.js";
import { Download } from "../../dist/http/download.js";
import { sync } from "../../dist/index.js";
import { clientFor, redirect } from "../support/client.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";

const ago = (seconds) => new Date(Date.now() - seconds * 1000).toISOString();
const isFresh = ({ headers }) => headers["cache-control"] === "no-cache";

/** A plain sitemap of one resource, `/a`. */
async function site(lastmod) {
  const server = await Server.start();
  const dir = tempDir();
  server.list = (time) => {
    const entry = `<loc>${server.url}/a</loc>${time ? `<lastmod>${time}</lastmod>` : ""}`;
    const body = `<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9"><url>${entry}</url></urlset>`;
    server.routes.set("/sitemap.xml", body);
  };
  server.list(lastmod);
  server.sync = (more) => sync({ url: `${server.url}/sitemap.xml`, dir, ...more });
  server.held = () => readTree(dir)[`${server.folder}/a`];
  return server;
}

test("a known change is asked for afresh, and a first copy may come from a cache", async () => {
  const server = await site(ago(9000));
  server.routes.set("/a", (request) => (isFresh(request) ? "new" : "old"));
  await server.sync();
  expect(server.held()).toBe("old");
  server.list(ago(60));
  expect([(await server.sync()).ok, server.held()]).toEqual([true, "new"]);
});

test("a first copy whose age reaches back before its lastmod is asked for again", async () => {
  const server = await site(ago(60));
  server.routes.set("/a", (request) => (isFresh(request) ? "new" : { headers: { age: "3600" }, body: "old" }));
  expect([(await server.sync({ retries: 0 })).ok, server.held()]).toEqual([true, "new"]);
});

test("a cache that insists on its old copy leaves a retry", async () => {
  const server = await site(ago(9000));
  server.routes.set("/a", { headers: { age: "3600" }, body: "old" });
  expect((await server.sync()).ok).toBe(true);
  server.list(ago(60));
  expect((await server.sync()).failures).toMatchObject([{ code: "stale-cache" }]);
  server.routes.set("/a", { headers: { age: "5" }, body: "new" });
  expect([(await server.sync()).ok, server.held()]).toEqual([true, "new"]);
});

test("a copy from such a cache is taken without its date where every entry is dated now", async () => {
  const server = await site(ago(0));
  server.routes.set("/a", { headers: { age: "3600" }, body: "old" });
  expect(await server.sync()).toMatchObject({ ok: true, warnings: [{ code: "stale-cache" }] });
  server.routes.set("/a", "new");
  expect([(await server.sync()).ok, server.held()]).toEqual([true, "new"]);
});

test.each([false, true])("a mismatch is asked for afresh (keepMismatched: %s)", async (keepMismatched) => {
  const source = await Source.of({ "/a": "new" });
  source.hooks.set("/a", (request) => (isFresh(request) ? "new" : { headers: { age: "9" }, body: "old" }));
  const dir = tempDir();
  await sync({ url: source.url, dir, keepMismatched });
  expect(readTree(dir)).toEqual(source.files());
});

test.each([
  ["the origin's Date", { age: "3600", date: 3600 }, 60, true],
  ["the origin's Date, after the change", { age: "3600", date: 3600 }, 5000, false],
  ["the cache's own Date", { age: "3600", date: 0 }, 60, true],
  ["a clock that is a day behind", { age: "3600", date: 86_400 }, 86_460, true],
  ["a Last-Modified that shows the change", { age: "3600", "last-modified": 60 }, 60, false],
  ["a lastmod that is still to come", { age: "3600" }, -7200, false],
  ["an Age that is no number", { age: "old" }, 60, false],
])("the age of a copy is judged with %s", (_, given, changed, stale) => {
  const dated = (value) => (typeof value === "number" ? new Date(ago(value)).toUTCString() : value);
  const headers = Object.fromEntries(Object.entries(given).map(([name, value]) => [name, dated(value)]));
  expect(cachedBefore({ headers }, Date.parse(ago(changed)))).toBe(stale);
});

const tagged = (body) => ({ headers: { etag: '"1"' }, body });

test.each([
  ["/one", "/two"],
  ["/get?id=1", "/get?id=2"],
  ["/get?versionId=1&X-Amz-Signature=a", "/get?versionId=2&X-Amz-Signature=a"],
])("the validators of %s are not sent to %s", async (first, second) => {
  const server = await site();
  server.routes.set(first, tagged("first")).set(second, tagged("second")).set("/a", redirect(first));
  await server.sync();
  server.takeRequests();
  await server.sync({ baseline: true });
  const conditional = server.takeRequests().filter(({ headers }) => headers["if-none-match"]);
  expect(conditional).toMatchObject([{ path: first, status: 304 }]);
  server.routes.set("/a", redirect(second));
  await server.sync({ baseline: true });
  expect(server.held()).toBe("second");
});

test("a document's validators follow a URL that is signed anew, and hold nothing of the signature", async () => {
  const server = await Server.start();
  const client = clientFor(server.url);
  const get = (target, known) => {
    server.routes.set("/list", redirect(target)).set(target, tagged(target));
    return Download.get(client, `${server.url}/list`, join(tempDir(), "list"), { maxBytes: 100, known });
  };
  const { fingerprint } = await get("/one?X-Amz-Date=1&X-Amz-Signature=secret");
  expect(JSON.stringify(fingerprint)).not.toContain("secret");
  expect((await get("/one?X-Amz-Date=2&X-Amz-Signature=other", fingerprint)).response.status).toBe(304);
  expect((await get("/two", fingerprint)).response.status).toBe(200);
  expect((await get("/one", { digest: "", validators: { etag: '"1"' } })).response.status).toBe(200);
  expect(server.requests.every(isFresh)).toBe(true);
});

test.each([
  ["/one", true],
  ["/two", false],
])("a download that /one began is continued by %s: %s", async (target, continued) => {
  const server = await site();
  const body = randomBytes(600_000);
  const headers = { etag: '"1"', "content-length": body.length };
  server.routes.set("/a", redirect("/one"));
  server.routes.set(target, ({ headers: { range } }) => {
    const start = Number(/\d+/.exec(range ?? "0")[0]);
    const part = { etag: '"1"', "content-range": `bytes ${start}-599999/600000` };
    return range ? { status: 206, headers: part, body: body.subarray(start) } : tagged(body);
  });
  server.failNext("/one", (_, response) => {
    server.routes.set("/a", redirect(target));
    response.writeHead(200, headers).write(body.subarray(0, 400_000), () => response.socket.end());
  });
  const dir = tempDir();
  await server.sync({ dir });
  expect(readFileSync(join(dir, server.folder, "a")).equals(body)).toBe(true);
  expect(server.requests.filter(({ headers }) => headers["if-range"]).length).toBe(Number(continued));
});

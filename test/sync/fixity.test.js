import { readdirSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ls, status } from "../../dist/index.js";
import { collect } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, mirrored, mirrorOf } from "../support/sync.js";
import { digest, md5, time, urlset } from "../support/xml.js";

/** A Source whose only list has one entry, for `/a`. */
async function listing(entry, answer) {
  const source = await Source.of({}, { capabilities: ["resourcelist"] });
  const list = (more) =>
    source.routes.set("/resourcelist.xml", urlset(source.head("resourcelist"), [{ loc: `${source.url}/a`, ...more }]));
  list(entry);
  source.routes.set("/a", answer);
  return { list, ...(await mirrorOf(source)) };
}

describe.each(["md5", "sha-1", "sha-256", "sha-512"])("%s", (algorithm) => {
  test("lets the right bytes in and keeps wrong ones of the same length out", async () => {
    const large = "0123456789".repeat(300_000);
    const source = await Source.of({ "/good": "right", "/bad": "other", "/large": large }, { hash: algorithm });
    source.routes.set("/bad", "wrong");
    const { first, held, dir } = await mirrorOf(source);
    expect(first).toMatchObject({ ok: false, created: 2, failed: 1, bytes: 3_000_005 });
    expect(first.failures).toEqual([
      {
        url: `${source.url}/bad`,
        source: `${source.url}/`,
        code: "hash-mismatch",
        message: expect.stringContaining(digest(algorithm, "wrong")),
      },
    ]);
    expect(Object.keys(held())).toEqual(["/good", "/large"]);
    expect(md5(held()["/large"])).toBe(md5(large));
    expect((await collect(ls({ dir })))[0]).toMatchObject({
      hashes: { [algorithm]: digest(algorithm, "right") },
      ownHash: false,
    });
  });
});

test("every listed hash must match", async () => {
  const { first, held } = await listing({ hash: `md5:${md5("a")} sha-256:${digest("sha-256", "b")}` }, "a");
  expect(codes(first.failures)).toEqual(["hash-mismatch"]);
  expect(held()).toEqual({});
});

test.each([
  ["base64", `md5:${digest("md5", "a", "base64")}`],
  ["capitals", `MD5:${md5("a").toUpperCase()}`],
  ["a label without its hyphen", `sha256:${digest("sha-256", "a")}`],
])("a hash in %s is checked like any other", async (_, hash) => {
  expect((await listing({ hash }, "a")).held()).toEqual({ "/a": "a" });
  expect(codes((await listing({ hash }, "b")).first.failures)).toEqual(["hash-mismatch"]);
});

test.each([{}, { hash: "whirlpool:abcdef" }])(
  "without a usable hash, our own SHA-256 is recorded: %j",
  async (entry) => {
    const { dir, first } = await listing(entry, "a");
    expect(first.ok).toBe(true);
    expect(await collect(ls({ dir }))).toMatchObject([
      { hashes: { "sha-256": digest("sha-256", "a") }, ownHash: true },
    ]);
  },
);

test.each([
  ["hash-mismatch", "other bytes"],
  ["length-mismatch", "short"],
  ["length-mismatch", "much longer than it is listed"],
  ["http-500", { status: 500 }],
  ["http-404", { status: 404 }],
  ["http-206", { status: 206, body: "new version" }],
  [
    "connection",
    (_, response) => void response.writeHead(200, { "content-length": 11 }).write("new", () => response.destroy()),
  ],
])("an update that fails with %s leaves the old version, and is done later", async (code, answer) => {
  const { source, dir, run, held, journal } = await mirrored({ "/a": "old" });
  source.put("/a", "new version");
  source.routes.set("/a", answer);
  const result = await run();
  expect(result).toMatchObject({ ok: false, updated: 0, failed: 1, bytes: 0, failures: [{ code }] });
  expect(held()).toEqual({ "/a": "old" });
  expect(await collect(ls({ dir }))).toMatchObject([{ length: 3, hashes: { md5: md5("old") } }]);
  expect(readdirSync(join(dir, ".rsmirror/tmp"))).toEqual([]);
  expect(await journal()).toEqual([]);

  source.routes.clear();
  expect(await run()).toMatchObject({ ok: true, updated: 1, bytes: 11 });
  expect(held()).toEqual({ "/a": "new version" });
});

test("bytes that were damaged once on the way are fetched again in the same run", async () => {
  const { source, run, held } = await mirrored({ "/a": "old" });
  source.put("/a", "new");
  source.failNext("/a", "n?w");
  expect(await run({ retries: 1 })).toMatchObject({ ok: true, updated: 1, bytes: 3 });
  expect(held()).toEqual({ "/a": "new" });
});

test("maxSize limits only resources of unlisted length", async () => {
  const { source, run } = await mirrored({ "/a": "a" });
  source.put("/listed", "12345");
  expect(await run({ maxSize: 4 })).toMatchObject({ ok: true, created: 1 });
  source.dropChanges();
  source.hash = null;
  source.put("/unlisted", "12345");
  expect((await run({ maxSize: 4 })).failures).toMatchObject([{ url: `${source.url}/unlisted`, code: "too-large" }]);
  expect(await run({ maxSize: 5 })).toMatchObject({ ok: true, created: 1 });
});

describe("an entry with nothing to compare", () => {
  test("is asked for with its ETag", async () => {
    const { source, run, held } = await listing({}, { body: "one", headers: { etag: '"1"' } });
    expect(await run()).toMatchObject({ ok: true, updated: 0, unchanged: 1, bytes: 0 });
    expect(source.takeRequests().at(-1)).toMatchObject({ path: "/a", status: 304 });
    source.routes.set("/a", { body: "two", headers: { etag: '"2"' } });
    expect(await run()).toMatchObject({ ok: true, updated: 1, unchanged: 0 });
    expect(held()).toEqual({ "/a": "two" });
    await run();
    expect(source.takeRequests().at(-1)).toMatchObject({ status: 304, headers: { "if-none-match": '"2"' } });
  });

  test("is asked for with its Last-Modified, which also dates the file", async () => {
    const date = new Date(time(0)).toUTCString();
    const { source, dir, run } = await listing({}, ({ headers }) =>
      headers["if-modified-since"] === date ? { status: 304 } : { body: "one", headers: { "last-modified": date } },
    );
    expect(statSync(join(dir, source.folder, "a")).mtime).toEqual(new Date(date));
    expect(await run()).toMatchObject({ ok: true, unchanged: 1 });
    expect(source.takeRequests().at(-1)).toMatchObject({ path: "/a", status: 304 });
  });

  test("is no update when a server without validators sends the same bytes", async () => {
    const { run, journal } = await listing({}, "one");
    expect(await run()).toMatchObject({ ok: true, updated: 0, unchanged: 1, bytes: 0 });
    expect(await journal()).toEqual([]);
  });

  test("is fetched whole when its file has gone", async () => {
    const { source, dir, run, held } = await listing({}, { body: "one", headers: { etag: '"1"' } });
    rmSync(join(dir, source.folder, "a"));
    expect((await run()).ok).toBe(true);
    expect(held()).toEqual({ "/a": "one" });
  });

  test("gives a warning when it shrinks to nothing", async () => {
    const { source, run } = await listing({}, "one");
    source.routes.set("/a", "");
    expect(codes((await run()).warnings)).toContain("emptied");
  });
});

test("a lastmod alone decides whether to fetch", async () => {
  const { source, list, run, held } = await listing({ lastmod: time(1) }, "one");
  source.routes.set("/a", "two");
  expect(await run()).toMatchObject({ unchanged: 1 });
  expect(source.takeDownloads()).toEqual([]);
  list({ lastmod: time(2) });
  expect(await run()).toMatchObject({ updated: 1 });
  expect(held()).toEqual({ "/a": "two" });
});

test("a new lastmod with the same hash dates the file again without a download", async () => {
  const { source, dir, run, journal } = await mirrored({ "/a": "same" });
  source.put("/a", "same");
  expect(await run()).toMatchObject({ ok: true, updated: 0, unchanged: 1 });
  expect(source.takeDownloads()).toEqual([]);
  expect(statSync(join(dir, source.folder, "a")).mtime).toEqual(new Date(time(20)));
  expect(await journal()).toEqual([]);
});

test("a Source that changes its algorithm causes no downloads", async () => {
  const { source, run } = await mirrored({ "/a": "a" }, { capabilities: ["resourcelist"] });
  source.hash = "sha-512";
  expect(await run()).toMatchObject({ ok: true, updated: 0, unchanged: 1 });
  expect(source.takeDownloads()).toEqual([]);
});

describe("a listed hash that a later change has overtaken", () => {
  test("is no failure when the change is already offered", async () => {
    const source = await Source.of({ "/a": "old", "/b": "b" });
    source.freezeListing();
    source.put("/a", "new");
    source.delete("/b");
    const { first, held } = await mirrorOf(source);
    expect(first).toMatchObject({ ok: true, created: 1 });
    expect(held()).toEqual({ "/a": "new" });
  });

  test.each([[["resourcelist", "changelist"]], [["resourcelist"]]])(
    "is no failure when the change comes during the run: %j",
    async (capabilities) => {
      const source = await Source.of({ "/a": "old", "/b": "b", "/c": "c" }, { capabilities });
      source.failNext("/a", () => {
        source.put("/a", "newer");
        return "newer";
      });
      source.failNext("/b", () => {
        source.delete("/b");
        return { status: 404 };
      });
      const { first, held, dir } = await mirrorOf(source);
      expect(first).toMatchObject({ ok: true, created: 2, deleted: 0, failed: 0 });
      expect(held()).toEqual({ "/a": "newer", "/c": "c" });
      expect(await status({ dir })).toMatchObject({ pending: 0 });
    },
  );
});

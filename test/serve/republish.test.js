import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { audit, forget, inspect, log, ls, readDocument, sync } from "../../dist/index.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { md5 } from "../support/xml.js";
import { caughtUp, eventually, mirrorOf, numbered, published, rawStatus, SMALL, served } from "./support.js";

const AWKWARD = {
  "/caf%C3%A9%20menu": "spaces",
  "/a%2Fb": "escaped slash",
  "/100%25": "per cent",
  "/q?x=1&y=%3C2%3E": "query",
  "/hash%23tag%3F": "hash",
  "/dir": "a file",
  "/dir/below": "and a directory",
  "/Case": "upper",
  "/case": "lower",
  "/.rsmirror/x": "control",
  "/%FF%00": "no text",
  "/empty": "",
  [`/${"long".repeat(200)}`]: "long",
};

async function entriesOf(server, path) {
  const events = await collect(readDocument(Buffer.from(await server.read(path))));
  return events.flatMap(({ entry }) => entry ?? []);
}

const sameTree = (server, form = "") => ({
  url: server.url + form,
  dir: tempDir(),
  map: { [`${server.url}files/`]: "." },
});

describe.each([
  ["ResourceSync", ""],
  ["the feed", "feed/current"],
])("a mirror of a mirror, through %s", (_, form) => {
  /** A collector of the feed names files by their ids, so there only the contents are alike. */
  const shape = (tree) => (form ? Object.values(tree).sort() : tree);
  const copyIn = (dir) => shape(readTree(dir));

  test.each([
    ["in single documents", undefined],
    ["in pages", SMALL],
  ])("converges %s, and keeps to its standard", async (_, sizes) => {
    const source = await Source.of({ ...numbered(8), ...AWKWARD });
    const dir = await mirrorOf(source);
    const server = await served(dir, { contact: "mirror@example.org" }, sizes);
    const down = sameTree(server, form);
    expect(await sync(down)).toMatchObject({ ok: true, created: 21, warnings: [] });
    expect(copyIn(down.dir)).toEqual(copyIn(dir));

    source.put("/f0.txt", "changed");
    for (const path of ["/f1.txt", "/a%2Fb", "/q?x=1&y=%3C2%3E"]) source.delete(path);
    for (const n of [1, 2, 3]) source.put(`/new${n}`, "new");
    await server.ping(source.url);
    await eventually(() => server.metric("changes_total")).toBe(7);
    await published(dir);
    const result = await sync({ dir: down.dir });
    expect(result).toMatchObject({ ok: true, created: 3, updated: 1, deleted: 3, warnings: [] });
    expect(result.sets).toMatchObject([{ method: "incremental" }]);
    expect(copyIn(down.dir)).toEqual(copyIn(dir));
    expect(await audit({ dir: down.dir })).toMatchObject({ ok: true, checked: 21 });
    for (const list of ["resourcelist.xml", "changelist.xml"])
      expect((await server.read(list)).includes("<sitemapindex")).toBe(sizes === SMALL);
    const { problems } = await inspect({ target: server.url + form, all: true });
    // The legal profile wants RDF about each entry, and this Source has none to pass on.
    expect(problems.filter(({ code }) => code !== "no-rdf")).toEqual([]);
  });

  test("converges while the first mirror is syncing", async () => {
    const source = await Source.of(numbered(30));
    const dir = await mirrorOf(source);
    const server = await served(dir, { every: 50 }, SMALL);
    const down = sameTree(server, form);
    for (let round = 0; round < 6; round++) {
      source.put(`/f${round}.txt`, `round ${round}`);
      source.put("/busy", `round ${round}`);
      source.delete(`/f${10 + round}.txt`);
      await sync({ ...down, baseline: round % 2 === 1, retries: 0 });
      // What has not changed is never missed, whichever parts were read when.
      expect(Object.keys(readTree(down.dir)).filter((path) => /f2\d/.test(path))).toHaveLength(10);
    }
    await caughtUp(server, dir, source);
    expect(await sync(down)).toMatchObject({ ok: true });
    expect(copyIn(down.dir)).toEqual(shape(source.files()));
  });

  test("converges across a compaction, from an old position and from nothing", async () => {
    const source = await Source.of(numbered(4));
    const dir = await mirrorOf(source);
    const first = await served(dir, {}, SMALL);
    const down = sameTree(first, form);
    await sync(down);
    await first.close();
    source.delete("/f3.txt");
    const listen = new URL(first.url).host;
    for (const round of [1, 2, 3]) {
      for (const path of ["/f0.txt", "/f1.txt", "/f2.txt"]) source.put(path, `round ${round}`);
      await sync({ dir });
      await (await served(dir, { listen }, SMALL)).close();
    }
    const before = await collect(log({ dir }));
    const server = await served(dir, { listen, compactAfter: 0 }, SMALL);
    await eventually(() => server.log.join()).toMatch(/Compacted the journal by 10 /);
    const lasts = before.filter(({ url }, index) => before.findLastIndex((other) => other.url === url) === index);
    expect(await collect(log({ dir }))).toEqual(lasts);
    expect(await entriesOf(server, "changelist.xml")).toHaveLength(4);
    for (const options of [down, sameTree(server, form)]) {
      expect(await sync(options)).toMatchObject({ ok: true, warnings: [] });
      expect(copyIn(options.dir)).toEqual(shape(source.files()));
    }
  });

  test("gets a source that needs credentials only once the operator allows it", async () => {
    const [open, closed] = [await Source.of({ "/public": "p" }), await Source.of({ "/secret": "s", "/gone": "g" })];
    const dir = await mirrorOf(open);
    await sync({ url: closed.url, dir, token: "t" });
    const first = await served(dir, { auditEvery: 3_600_000 });
    const down = sameTree(first, form);
    closed.delete("/gone");
    open.put("/later", "l");
    await caughtUp(first, dir, closed, open);
    await sync(down);
    expect(copyIn(down.dir)).toEqual(shape(open.files()));
    await eventually(() => first.read("metrics")).toContain("rsmirror_checked_files");
    for (const path of ["resourcelist.xml", "changelist.xml", "feed/current", "metrics", "report", "report.json"])
      expect(await first.read(path)).not.toMatch(new RegExp(`secret|${closed.url}\\b`));
    expect((await first.get(`files/${closed.folder}/secret`)).status).toBe(404);
    await first.close();

    await served(dir, { listen: new URL(first.url).host, republish: [closed.url] });
    await eventually(async () => (await sync(down)).ok && copyIn(down.dir)).toEqual(
      shape({
        ...open.files(),
        ...closed.files(),
      }),
    );
  });
});

describe("the Source", () => {
  test("lists our copy with its hash, length, type and original URL", async () => {
    const source = await Source.of({ "/a.pdf": "old" });
    const dir = await mirrorOf(source);
    const server = await served(dir, { publicUrl: "https://example.org/mirror" });
    source.put("/a.pdf", "pdf");
    await caughtUp(server, dir, source);
    const expected = {
      loc: `https://example.org/mirror/files/${source.folder}/a.pdf`,
      hashes: { md5: md5("pdf") },
      length: 3,
      type: "application/pdf",
      links: [{ rel: "via", href: `${source.url}/a.pdf` }],
    };
    expect(await entriesOf(server, "resourcelist.xml")).toMatchObject([expected]);
    expect(await entriesOf(server, "changelist.xml")).toMatchObject([{ ...expected, change: "updated" }]);
    const { headers } = await server.get("changelist.xml");
    expect((await server.get("changelist.xml", { headers: { "if-none-match": headers.get("etag") } })).status).toBe(
      304,
    );
  });

  test("takes in what another process writes, and keeps a forgotten source's credentials in mind", async () => {
    const [first, second, closed] = await Promise.all([1, 2, 3].map((n) => Source.of({ [`/${n}`]: "x" })));
    const dir = await mirrorOf(first);
    const server = await served(dir);
    const outside = (work) => eventually(() => work().then(({ ok }) => ok, String)).toBe(true);
    await outside(() => sync({ url: second.url, dir }));
    await outside(() => sync({ url: closed.url, dir, token: "t" }));
    await published(dir);
    await outside(() => forget({ url: closed.url, dir }));
    await outside(() => forget({ url: first.url, dir, delete: true }));
    await published(dir);
    const changes = (await entriesOf(server, "changelist.xml")).map(({ loc, change }) => `${change} ${loc.at(-1)}`);
    expect(changes).toEqual(["created 2", "deleted 1"]);
    expect(await collect(ls({ dir }))).toHaveLength(2);
    expect(await entriesOf(server, "resourcelist.xml")).toHaveLength(1);
  });

  test("has the files of a source that was forgotten and added again", async () => {
    const source = await Source.of(numbered(2));
    const dir = await mirrorOf(source);
    await forget({ url: source.url, dir });
    await sync({ url: source.url, dir });
    const server = await served(dir);
    expect(await entriesOf(server, "resourcelist.xml")).toHaveLength(2);
    expect((await server.read("feed/current")).match(/<entry>/g)).toHaveLength(2);
  });

  test("says nothing while a lost state is rebuilt, and then lets a consumer find the deletions", async () => {
    const source = await Source.of(numbered(8));
    const dir = await mirrorOf(source);
    const first = await served(dir, {}, SMALL);
    const down = sameTree(first);
    await sync(down);
    await first.close();
    source.delete("/f0.txt");
    await sync({ dir });
    rmSync(join(dir, ".rsmirror/state"), { recursive: true });
    source.hooks.set("/resourcelist.xml", { status: 500 });
    const server = await served(dir, { listen: new URL(first.url).host, expectStatus: 503 }, SMALL);
    await eventually(() => server.read("resourcelist.xml")).toMatch(/being rebuilt/);
    source.hooks.clear();
    await server.ping(source.url);
    await eventually(async () => (await server.get("resourcelist.xml")).status).toBe(200);
    expect(await sync(down)).toMatchObject({ ok: true, deleted: 1, created: 0 });
    expect(await server.read("feed/current")).toMatch(/"prev-archive" href="[^"]*feed\/333333\d\d"/);
    expect((await inspect({ target: server.url, all: true })).problems).toEqual([]);
  });
});

describe("a file", () => {
  async function setUp(files = { "/a.txt": "0123456789" }, prepare = () => {}) {
    const source = await Source.of(files);
    prepare(source);
    const dir = await mirrorOf(source);
    const server = await served(dir);
    const get = (name, headers, method) => server.get(`files/${source.folder}/${name}`, { headers, method });
    return { source, dir, server, get };
  }

  test("has an ETag and ranges", async () => {
    const { get } = await setUp();
    const etag = `"md5:${md5("0123456789")}"`;
    const answer = async (headers, method) => {
      const response = await get("a.txt", headers, method);
      expect(response.headers.get("etag")).toBe(response.status === 416 ? null : etag);
      return [
        response.status,
        response.headers.get("content-range"),
        response.status === 416 || (await response.text()),
      ];
    };
    const whole = [200, null, "0123456789"];
    expect(await answer()).toEqual(whole);
    expect(await answer({}, "HEAD")).toEqual([200, null, ""]);
    expect(await answer({ "if-none-match": `"x", W/${etag}` })).toEqual([304, null, ""]);
    expect(await answer({ range: "bytes=2-4", "if-range": etag })).toEqual([206, "bytes 2-4/10", "234"]);
    expect(await answer({ range: "bytes=7-99" })).toEqual([206, "bytes 7-9/10", "789"]);
    expect(await answer({ range: "bytes=-2" })).toEqual([206, "bytes 8-9/10", "89"]);
    for (const range of ["bytes=10-", "bytes=-0"]) expect(await answer({ range })).toEqual([416, "bytes */10", true]);
    for (const range of ["bytes=4-2", "bytes=0-1,3-4", "lines=1-2"]) expect(await answer({ range })).toEqual(whole);
    expect(await answer({ range: "bytes=2-4", "if-range": '"old"' })).toEqual(whole);
  });

  test("has its media type, and runs no script", async () => {
    const { get } = await setUp({ "/page": "<script></script>", "/odd.constructor": "x" }, (source) => {
      source.hooks.set("/page", {
        body: "<script></script>",
        headers: { "content-type": "text/html; charset=latin1" },
      });
      source.hooks.set("/odd.constructor", { body: "x", headers: { "content-type": "no type, at all" } });
    });
    expect(Object.fromEntries((await get("page")).headers)).toMatchObject({
      "content-type": "text/html; charset=latin1",
      "content-security-policy": "sandbox",
      "x-content-type-options": "nosniff",
    });
    expect((await get("odd.constructor")).headers.get("content-type")).toBe("application/octet-stream");
  });

  test("is served only if it is a resource that we hold", async () => {
    const { source, dir, server, get } = await setUp({ "/a.txt": "a", "/gone": "g" });
    source.delete("/gone");
    await caughtUp(server, dir, source);
    writeFileSync(join(dir, source.folder, "foreign"), "f");
    const { folder } = source;
    const paths = [
      ".rsmirror/mirror.json",
      `${folder}/../.rsmirror/mirror.json`,
      `${folder}/%2e%2e/.rsmirror/mirror.json`,
    ];
    paths.push(
      ...["gone", "foreign", "A.TXT", "", "%00", "%ff", "x".repeat(5000)].map((name) => `${folder}/${name}`),
      folder,
      "",
    );
    for (const path of paths) expect([path, await rawStatus(server.url, `/files/${path}`)]).toEqual([path, 404]);
    expect((await get("a.txt", {}, "DELETE")).status).toBe(405);
    expect(server.log.filter((line) => line.includes("] Cannot"))).toEqual([]);
  });

  test("is not served when it is cut short, or a link has taken its place", async () => {
    const { source, dir, get } = await setUp({ "/short": "whole", "/link": "1234", "/sub/file": "1234" });
    const [root, outside] = [join(dir, source.folder), tempDir()];
    mkdirSync(join(outside, "sub"));
    writeFileSync(join(outside, "sub/file"), "mine");
    writeFileSync(join(root, "short"), "wh");
    rmSync(join(root, "link"));
    symlinkSync(join(outside, "sub/file"), join(root, "link"));
    renameSync(join(root, "sub"), join(outside, "old"));
    symlinkSync(join(outside, "sub"), join(root, "sub"));
    for (const name of ["short", "link", "sub/file"])
      expect(await (await get(name)).text()).toMatch(/missing or damaged/);
  });

  test("always matches its ETag while it is being replaced", async () => {
    const { source, server, get } = await setUp({ "/a.txt": "version 0" });
    for (const round of [1, 2, 3]) {
      source.put("/a.txt", `version ${round}`);
      await server.ping(source.url);
      for (let body; body !== `version ${round}`; ) {
        const response = await get("a.txt");
        body = await response.text();
        if (response.status !== 503) expect(response.headers.get("etag")).toBe(`"md5:${md5(body)}"`);
      }
    }
  });
});

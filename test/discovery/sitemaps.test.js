import { describe, expect, test } from "vitest";
import { audit, inspect, sync } from "../../dist/index.js";
import { tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { codes, mirrorOf } from "../support/sync.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";

const PAGE = '<!DOCTYPE html><html><body><ul><li><a href="/a">a</a></ul>';
const locs = (paths, more) => paths.map((loc) => ({ loc, ...more }));

async function siteOf(routes) {
  const site = await Server.start();
  for (const path of ["/a", "/b", "/c", "/d"]) site.routes.set(path, path);
  for (const [path, body] of Object.entries(routes)) site.routes.set(path, body);
  return site;
}

async function mirror(site, path = "/", options = {}) {
  const made = await mirrorOf(site, { url: site.url + path, ...options });
  return { ...made, paths: () => Object.keys(made.held()).sort().join(" ") };
}

describe("a urlset whose entries are further lists", () => {
  const LIST = { capability: "resourcelist", at: time(0) };
  test.each([
    ["with only at", LIST, ["/p1.xml", "/p2.xml"], { at: time(0) }],
    ["with only at, made by a script", LIST, ["/list?page=1", "/list.php?page=2"], { at: time(0) }],
    ["with only their names", LIST, ["/resourcelist1.xml", "/resourcelist2.xml"], {}],
    ["in a plain sitemap", {}, ["/post-sitemap.xml", "/page-sitemap.xml"], { lastmod: time(0) }],
    ["in a plain sitemap, by any name", {}, ["/p1.xml", "/p2.xml"], {}],
  ])("%s is followed", async (_, head, [one, two], more) => {
    const site = await siteOf({
      "/top": urlset(head, locs([one, two], more)),
      [one]: urlset(head, locs(["/a", "/b"], { lastmod: time(0) })),
      [two]: urlset(head, locs(["/c"], { lastmod: time(0) })),
    });
    const { first, run, paths, dir } = await mirror(site, "/top");
    expect([first.ok, paths()]).toEqual([true, "/a /b /c"]);
    site.routes.set(one, urlset(head, locs(["/a", "/d"], { lastmod: time(0) })));
    expect([(await run()).ok, paths()]).toEqual([true, "/a /c /d"]);
    expect(await audit({ dir })).toMatchObject({ ok: true });
    expect((await inspect({ target: `${site.url}/top` })).tree[0].children).toHaveLength(2);
    for (const answer of [PAGE, { status: 503 }, { status: 404 }]) {
      site.routes.set(one, answer);
      expect([(await run()).ok, paths()]).toEqual([false, "/a /c /d"]);
    }
  });

  test("keeps resources that have at, beside a list or not, and a list that has a hash", async () => {
    const listed = urlset(LIST, locs(["/d"]));
    const entries = [...locs(["/a", "/part.xml", "/record.xml"], { at: time(0) })];
    const site = await siteOf({
      "/top": urlset(LIST, [...entries, { loc: "/sitemap.xml", at: time(0), hash: `md5:${md5(listed)}` }]),
      "/part.xml": urlset(LIST, locs(["/b", "/c"], { at: time(0) })),
      "/record.xml": "<record/>",
      "/sitemap.xml": listed,
    });
    const { first, paths } = await mirror(site, "/top");
    expect([first.ok, paths()]).toEqual([true, "/a /b /c /record.xml /sitemap.xml"]);
  });

  test("is followed among Change Lists", async () => {
    const head = { capability: "changelist", from: time(0) };
    const site = await siteOf({
      "/top": urlset(head, locs(["/day1"], { from: time(0) })),
      "/day1": urlset(head, locs(["/a"], { change: "created", datetime: time(1) })),
    });
    const { first, paths } = await mirror(site, "/top");
    expect([first.ok, paths()]).toEqual([true, "/a"]);
  });

  test("is followed among dumps", async () => {
    const head = { capability: "resourcedump", at: time(0) };
    const site = await siteOf({
      "/top": urlset(head, locs(["/part.xml"], { at: time(0) })),
      "/part.xml": urlset(head, locs(["/all.zip"])),
    });
    const manifest = urlset({ capability: "resourcedump-manifest" }, [{ loc: `${site.url}/z`, path: "/z" }]);
    site.routes.set(
      "/all.zip",
      zip([
        { name: "manifest.xml", body: manifest },
        { name: "z", body: "z" },
      ]),
    );
    const { first, paths } = await mirror(site, "/top");
    expect([first.ok, paths()]).toEqual([true, "/z"]);
  });
});

describe("an HTML page in robots.txt", () => {
  test.each(["/htmlmap", "/sitemap_index.html"])("%s is passed over beside a sitemap", async (twin) => {
    const site = await siteOf({
      "/robots.txt": `Sitemap: /sitemap\nSitemap: ${twin}`,
      "/sitemap": urlset({}, locs(["/a", "/b"])),
      [twin]: PAGE,
    });
    const { first, run, paths } = await mirror(site);
    expect([first.ok, codes(first.warnings)]).toEqual([true, expect.arrayContaining(["html-sitemap"])]);
    site.routes.set("/sitemap", urlset({}, locs(["/a"])));
    expect([(await run()).ok, paths()]).toEqual([true, "/a"]);
    expect(await inspect({ target: site.url })).toMatchObject({ ok: true });
    site.routes.set("/sitemap", PAGE);
    await expect(run()).rejects.toMatchObject({ code: "not-found" });
  });

  test.each(["/more", "/more.xml"])("in place of the sitemap %s is a failure", async (more) => {
    const site = await siteOf({
      "/robots.txt": `Sitemap: /sitemap\nSitemap: ${more}`,
      "/sitemap": urlset({}, locs(["/a", "/b"])),
      [more]: urlset({}, locs(["/c"])),
    });
    const { run, paths } = await mirror(site);
    site.routes.set(more, PAGE);
    expect([codes((await run()).failures), paths()]).toEqual([["not-a-sitemap"], "/a /b /c"]);
  });
});

describe("a feed as a sitemap", () => {
  const rss = (paths) =>
    `<?xml version="1.0"?><rss version="2.0"><channel><link>/home</link><image><link>/home</link></image>${paths
      .map((path) => `<item><link>${path}</link><pubDate>Mon, 01 Jan 2024 00:00:00 GMT</pubDate></item>`)
      .join("")}<item><title>No link</title></item></channel></rss>`;
  const atom = (paths) =>
    `<feed xmlns="http://www.w3.org/2005/Atom"><link href="/home"/>${paths
      .map((path) => `<entry><link rel="edit" href="/e"/><link href="${path}"/><updated>${time(0)}</updated></entry>`)
      .join("")}</feed>`;

  test.each([
    ["RSS in robots.txt", rss, "/"],
    ["Atom in robots.txt", atom, "/"],
    ["RSS in an index", rss, "/index"],
  ])("%s is read, and what has left it stays while it is served", async (_, feed, path) => {
    const site = await siteOf({
      "/robots.txt": "Sitemap: /sitemap\nSitemap: /feed",
      "/index": sitemapindex({}, locs(["/sitemap", "/feed"])),
      "/sitemap": urlset({}, locs(["/a"])),
      "/feed": feed(["/a", "/b", "/c"]),
    });
    const { first, run, paths, dir } = await mirror(site, path);
    expect([first.ok, paths()]).toEqual([true, "/a /b /c"]);
    site.routes.set("/feed", feed(["/d"]));
    expect([(await run()).ok, paths()]).toEqual([true, "/a /b /c /d"]);
    expect(await audit({ dir })).toMatchObject({ ok: true });
    site.routes.delete("/b");
    expect([(await run()).ok, paths()]).toEqual([true, "/a /c /d"]);
    expect(await inspect({ target: site.url + path })).toMatchObject({ ok: true });
  });

  test("RSS may be the URL itself", async () => {
    const site = await siteOf({ "/feed": rss(["/a", "/b"]) });
    const { run, paths } = await mirror(site, "/feed");
    expect(await run()).toMatchObject({ ok: true, unchanged: 2 });
    expect(site.takePaths()).toEqual(["/feed"]);
    site.routes.set("/feed", rss(["/c"]));
    expect([(await run()).ok, paths()]).toEqual([true, "/a /b /c"]);
  });
});

describe("Crawl-delay", () => {
  const said = (result) => (result.warnings ?? result.problems).find(({ code }) => code === "crawl-delay")?.message;

  test.each([
    ["User-agent: *\nCrawl-delay: 0.02", "0.02 s"],
    ["User-agent: *\nCrawl-delay: 90\n\nUser-agent: other\nUser-agent: RSMirror\ncrawl-delay: 0.01 # ours", "0.01 s"],
    ["User-agent: other\nCrawl-delay: 90", undefined],
    ["User-agent: *\nCrawl-delay: 90\nUser-agent: rsmirror\nDisallow:", undefined],
    ["User-agent: *\nCrawl-delay: soon", undefined],
  ])("%j", async (rules, pace) => {
    const site = await siteOf({ "/robots.txt": `${rules}\nSitemap: /map`, "/map": urlset({}, locs(["/a"])) });
    const { first } = await mirror(site);
    expect(said(first)).toEqual(pace && expect.stringContaining(pace));
  });

  test.each(["/map", "/caps"])(
    "of a robots.txt that names %s holds in later runs, unless a rate is given",
    async (top) => {
      const site = await siteOf({
        "/robots.txt": `User-agent: *\nCrawl-delay: 0.05\nSitemap: ${top}`,
        "/caps": urlset({ capability: "capabilitylist" }, [{ loc: "/map", capability: "resourcelist" }]),
        "/map": urlset({}, locs(["/a", "/b", "/c", "/d"])),
      });
      const { run, dir } = await mirror(site);
      expect(said(await run({ rate: 1000 }))).toBeUndefined();
      const began = performance.now();
      expect(said(await run())).toContain("0.05 s");
      expect(performance.now() - began).toBeGreaterThan(190);
      expect(said(await audit({ dir }))).toContain("0.05 s");
      expect(said(await inspect({ target: site.url }))).toContain("0.05 s");
    },
  );
});

test.each([
  [10, 20, 10],
  [20, 10, 10],
])("--at before a list of %i and changes from %i names the earliest time", async (at, from, earliest) => {
  const site = await siteOf({
    "/caps": urlset({ capability: "capabilitylist" }, [
      { loc: "/list", capability: "resourcelist" },
      { loc: "/changes", capability: "changelist" },
    ]),
    "/list": urlset({ capability: "resourcelist", at: time(at) }),
    "/changes": urlset({ capability: "changelist", from: time(from) }),
  });
  const options = { url: `${site.url}/caps`, dir: tempDir() };
  const { code, message } = await sync({ ...options, at: time(0) }).catch((error) => error);
  expect([code, message]).toEqual(["no-history", expect.stringContaining(`on offer is ${time(earliest)}`)]);
  expect(message).not.toMatch(/again later/);
  expect(await sync({ ...options, at: time(earliest) })).toMatchObject({ ok: true });
});

import { randomBytes } from "node:crypto";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { inspect, sync } from "../../dist/index.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";

const WELL_KNOWN = "/.well-known/resourcesync";
const redirect = (location, status = 302) => ({ status, headers: { location } });

/** Two sets of two resources each, under names that cannot be guessed, and nothing that leads to them. */
class Site extends Server {
  static async of() {
    const site = await this.start();
    for (const set of ["a", "b"]) {
      site.put(`/${set}/caps`, "capabilitylist", [[`/${set}/index`, "resourcelist"]], { up: "/about" });
      site.put(
        `/${set}/index`,
        "resourcelist",
        [`/${set}/part1`, `/${set}/part2`],
        { up: `/${set}/caps` },
        sitemapindex,
      );
      for (const name of [`${set}1`, `${set}2`]) {
        site.routes.set(`/files/${name}`, name);
        site.part(name, { up: `/${set}/caps`, index: `/${set}/index` });
      }
    }
    site.describe("/about");
    return site;
  }

  /** An entry is a path, or a path and its capability. `links` has paths by relation. */
  put(path, capability, entries, links = {}, form = urlset) {
    const head = {
      capability,
      at: time(0),
      links: Object.entries(links).map(([rel, to]) => ({ rel, href: this.url + to })),
    };
    const all = entries.map((entry) => [entry].flat());
    this.routes.set(
      path,
      form(
        head,
        all.map(([to, capability, hash]) => ({ loc: this.url + to, capability, hash })),
      ),
    );
  }

  part(name, links) {
    this.put(`/${name[0]}/part${name[1]}`, "resourcelist", [[`/files/${name}`, undefined, `md5:${md5(name)}`]], links);
  }

  describe(path, sets = ["a", "b"]) {
    this.put(
      path,
      "description",
      sets.map((set) => [`/${set}/caps`, "capabilitylist"]),
    );
  }

  /** Syncs twice, as the second run starts from what the first remembered. */
  async mirror(path, options = {}) {
    const dir = tempDir();
    const result = await sync({ url: this.url + path, dir, retries: 0, ...options });
    const held = () => Object.values(readTree(dir)).sort().join(" ");
    const first = held();
    expect(await sync({ dir, retries: 0 })).toMatchObject({ ok: result.ok, created: 0, deleted: 0 });
    return { ...result, dir, held: first, codes: result.warnings.map(({ code }) => code) };
  }

  async expectFound(path, route, held) {
    expect(await this.mirror(path)).toMatchObject({ ok: true, held });
    expect((await inspect({ target: this.url + path, retries: 0 })).route).toBe(route);
  }
}

const BOTH = "a1 a2 b1 b2";
const A = "a1 a2";

describe("the well-known URI", () => {
  test.each([
    ["", ""],
    ["/some/page.html", ""],
    ["/repo", "/repo"],
    ["/repo/", "/repo"],
    ["/repo/items/7/view.html?x=1", "/repo"],
    ["/v1.0", "/v1.0"],
  ])("is found from %j below %j", async (typed, place) => {
    const site = await Site.of();
    site.routes.set(typed || "/", "<html><p>Welcome");
    site.describe(place + WELL_KNOWN);
    await site.expectFound(typed, "the well-known URI", BOTH);
  });

  test("below the given path comes before that of the root", async () => {
    const site = await Site.of();
    site.describe(WELL_KNOWN);
    site.describe(`/repo${WELL_KNOWN}`, ["a"]);
    await site.expectFound("/repo/", "the well-known URI", A);
  });

  test.each([301, 302, 303, 307, 308])(
    "may answer %i, and URLs are resolved against where it leads",
    async (status) => {
      const site = await Site.of();
      site.routes.set(WELL_KNOWN, redirect("/a/description", status));
      site.routes.set("/a/description", urlset({ capability: "description" }, [{ loc: "caps" }]));
      await site.expectFound("/", "the well-known URI", A);
    },
  );

  test("is looked for where the home page redirects to", async () => {
    const site = await Site.of();
    site.routes.set("/", redirect("/repo/")).set("/repo/", "<html>");
    site.describe(`/repo${WELL_KNOWN}`);
    await site.expectFound("/", "the well-known URI", BOTH);
  });

  test.each([{ status: 403 }, { status: 500 }, redirect("/")])(
    "is found though the home page answers %j",
    async (answer) => {
      const site = await Site.of();
      site.routes.set("/", answer);
      site.describe(WELL_KNOWN);
      await site.expectFound("/", "the well-known URI", BOTH);
    },
  );

  test("comes before the link of a home page, but after that of a resource", async () => {
    const site = await Site.of();
    const answer = { headers: { link: '</a/caps>; rel="resourcesync"' }, body: "Some text of the site" };
    site.routes.set("/", answer).set("/paper.pdf", answer);
    site.describe(WELL_KNOWN);
    await site.expectFound("/", "the well-known URI", BOTH);
    await site.expectFound("/paper.pdf", "a resourcesync link", A);
  });

  test.each([
    ["/typo/capabilitylist.xml", { status: 404 }],
    ["/typo", { status: 404 }],
    ["/typo/", { status: 410 }],
    ["/typo.xml", { status: 403 }],
    ["/typo/sitemap.xml", "<html><p>No such page"],
    ["/typo.html", redirect("/")],
  ])("is named, and not mirrored, in place of %s that answers %j", async (path, answer) => {
    const site = await Site.of();
    site.describe(WELL_KNOWN);
    site.routes.set(path, answer).set("/", "<html><p>Welcome");
    const message = expect.stringContaining(`Found instead, by the well-known URI:\n  ${site.url}${WELL_KNOWN}`);
    await expect(site.mirror(path)).rejects.toMatchObject({ code: "not-found", message });
    expect(site.takePaths().filter((asked) => asked.startsWith("/files"))).toEqual([]);
  });

  test.each([
    ["/repo", 404, "/repo"],
    ["/repo/", 404, "/repo"],
    ["/repo/", 403, ""],
  ])("is found from the directory %s that answers %i, below %j", async (path, status, place) => {
    const site = await Site.of();
    site.routes.set(path, { status });
    site.describe(place + WELL_KNOWN);
    expect(await site.mirror(path)).toMatchObject({ held: BOTH, codes: ["url-unreadable"] });
  });

  test("stands in for the URL of a known source that has gone", async () => {
    const site = await Site.of();
    site.describe(WELL_KNOWN);
    const { dir } = await site.mirror("/a/index");
    site.routes.delete("/a/index");
    site.put("/a/caps", "capabilitylist", [
      ["/a/part1", "resourcelist"],
      ["/a/part2", "resourcelist"],
    ]);
    expect(await sync({ dir, baseline: true })).toMatchObject({ ok: true, warnings: [{ code: "url-unreadable" }] });
  });
});

describe("a resourcesync link", () => {
  test.each([
    ['</a/caps>; rel="resourcesync"', A],
    ["<../a/caps>;rel=resourcesync", A],
    ['</a/caps>; REL="describedby ResourceSync"', A],
    ['</b/caps>; rel="next"; title="a, b; rel=resourcesync", </a/caps>; type="application/xml"; rel="resourcesync"', A],
    ['</x>; rel=preload; crossorigin, </a/caps>; rel="resourcesync"', A],
    ['nonsense, </a/caps>; rel="resourcesync"', A],
    [['</a/caps>; rel="resourcesync"', '</b/caps>; rel="resourcesync"'], BOTH],
  ])("in the header %j", async (link, held) => {
    const site = await Site.of();
    site.routes.set("/item/1", { headers: { link }, body: "%PDF-1.7 and so on and so on" });
    await site.expectFound("/item/1", "a resourcesync link", held);
  });

  const LINK = '<link rel="resourcesync" href="/a/caps">';
  test.each([
    ["plain", `<!DOCTYPE html><html><head>${LINK}</head>`],
    ["in capitals, unquoted", "<HTML><LINK HREF=/a/caps REL=ResourceSync>"],
    ["among other relations", "<html><link\nrel='alternate resourcesync'\nhref=' ../a/c&#97;ps '/>"],
    ["with a base", '<html><base href="/a/"><link rel="resourcesync" href="caps">'],
    ["without an html element", `<meta charset="utf-8"><title>T</title>${LINK}`],
    [
      "XHTML",
      `<?xml version="1.0"?><html xmlns="http://www.w3.org/1999/xhtml"><head>${LINK.replace(">", "/>")}</head></html>`,
    ],
    [
      "after look-alikes",
      `<html><!-- ${LINK.replace("/a", "/b")} --><script>'${LINK.replace("/a", "/b")}'</script>${LINK}`,
    ],
    ["after a long head", `<html><style>${"a{}".repeat(100_000)}</style>${LINK}`],
    ["UTF-16", Buffer.from(`\ufeff<html>${LINK}`, "utf16le")],
    [
      "of mixed encodings",
      Buffer.concat([Buffer.from(`<html><title>é</title>${LINK}`), Buffer.from("café au lait", "latin1")]),
    ],
    ["gzipped", gzipSync(`<html>${LINK}`)],
  ])("in a page: %s", async (_, page) => {
    const site = await Site.of();
    site.routes.set("/item/1", page);
    await site.expectFound("/item/1", "a resourcesync link", A);
  });

  test.each([
    ["binary", () => randomBytes(65_536).fill("%PDF", 0, 4)],
    ["gzipped", () => gzipSync(randomBytes(65_536).fill("data", 0, 40))],
    ["XML", () => Buffer.from(`<?xml version="1.0"?>\n<!-- dump --><collection>${"<record/>".repeat(7000)}`)],
  ])("of an endless %s resource is followed without downloading it", async (_, start) => {
    const site = await Site.of();
    site.routes.set("/big", (_, response) => {
      response.writeHead(200, { link: "</a/caps>; rel=resourcesync", "content-length": 5e9 }).write(start());
    });
    await site.expectFound("/big", "a resourcesync link", A);
  });

  test("wins over a resource that happens to be a list of URLs", async () => {
    const site = await Site.of();
    site.routes.set("/urls.txt", { headers: { link: "</a/caps>; rel=resourcesync" }, body: `${site.url}/files/b1\n` });
    await site.expectFound("/urls.txt", "a resourcesync link", A);
  });

  test("that is dead leaves the run incomplete", async () => {
    const site = await Site.of();
    site.routes.set("/item/1", `<html>${LINK}<link rel=resourcesync href=/gone>`);
    expect(await site.mirror("/item/1")).toMatchObject({ ok: false, held: A, failures: [{ url: `${site.url}/gone` }] });
  });
});

describe("robots.txt", () => {
  test.each([
    ["User-agent: *\nDisallow: /x\nSitemap: URL/a/index\n", A],
    ["\ufeffsitemap:URL/a/part1 # ours\r\n# Sitemap: URL/b/index\r\n", A],
    ["User-agent: *\r  SITEMAP : /a/index\rSitemap: URL/b/part2", BOTH],
    ["Sitemap: URL/a/part1\nSitemap: URL/a/index\nSitemap: URL/a/caps", A],
  ])("%j", async (text, held) => {
    const site = await Site.of();
    site.routes.set("/robots.txt", text.replaceAll("URL", site.url));
    await site.expectFound("/", "robots.txt", held);
  });

  test("is used first when it is the URL", async () => {
    const site = await Site.of();
    site.describe(WELL_KNOWN);
    site.routes.set("/robots.txt", `Sitemap: ${site.url}/a/index`);
    await site.expectFound("/robots.txt", "robots.txt", A);
  });

  test("is reached on a site that answers every path with a page, and may name plain sitemaps", async () => {
    const site = await Site.of();
    site.lookUp = (path) => site.routes.get(path) ?? "<!doctype html><html lang=en><div id=app></div>";
    site.routes.set("/robots.txt", "Sitemap: /one.xml.gz\nSitemap: /two.txt");
    site.routes.set("/one.xml.gz", gzipSync(urlset({}, [{ loc: `${site.url}/files/a1` }])));
    site.routes.set("/two.txt", `${site.url}/files/b2\n`);
    await site.expectFound("/", "robots.txt", "a1 b2");
  });

  test("does not hide a well-known URI that is down", async () => {
    const site = await Site.of();
    site.routes.set(WELL_KNOWN, { status: 503 }).set("/robots.txt", "Sitemap: /a/index");
    const { dir, ...result } = await site.mirror("/");
    expect(result).toMatchObject({ ok: false, held: A, failures: [{ code: "http-503" }] });
    site.describe(WELL_KNOWN);
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 2 });
  });
});

test.each(["capabilitylist.xml", "resourcelist.xml", "sitemap.xml"])("%s is the last resort", async (name) => {
  const site = await Site.of();
  site.routes.set(`/repo/${name}`, site.routes.get(name.startsWith("cap") ? "/a/caps" : "/a/index"));
  await site.expectFound("/repo/", "a usual file name", A);
});

describe("a document leads up to its set", () => {
  const KINDS = [
    "resourcelist",
    "changelist",
    "resourcedump",
    "changedump",
    "resourcedump-manifest",
    "changedump-manifest",
    "resourcelist-archive",
    "changelist-archive",
    "resourcedump-archive",
    "changedump-archive",
    "change-notification",
  ];
  test.each([
    ...KINDS.map((kind) => [kind, "up"]),
    ["resource-list", "top"],
    ["changelist", "resourcesync"],
    [undefined, "UP"],
  ])("a %s by %s", async (kind, rel) => {
    const site = await Site.of();
    site.put("/document", kind, [], { [rel]: "/a/caps" });
    await site.expectFound("/document", "the URL itself", A);
  });

  test.each(["index", "up"])("a part by way of its %s link to the index", async (rel) => {
    const site = await Site.of();
    site.part("a1", { [rel]: "/a/index" });
    await site.expectFound("/a/part1", "the URL itself", A);
  });

  test.each([sitemapindex, urlset])("or to an index that has nothing above it (%#)", async (form) => {
    const site = await Site.of();
    site.put(
      "/a/index",
      "resourcelist",
      [
        ["/a/part1", "resourcelist"],
        ["/a/part2", "resourcelist"],
      ],
      {},
      form,
    );
    site.part("a1", { index: "/a/index" });
    await site.expectFound("/a/part1", "the URL itself", A);
  });

  test("by its Link header", async () => {
    const site = await Site.of();
    site.routes.set("/document", { headers: { link: "</a/caps>; rel=resourcesync" }, body: urlset({}) });
    await site.expectFound("/document", "the URL itself", A);
  });

  test("and a Capability List is one set, not its whole Source", async () => {
    await (await Site.of()).expectFound("/a/caps", "the URL itself", A);
  });

  test("a dead link is a warning, and is tried again the next time", async () => {
    const site = await Site.of();
    site.part("a1", { up: "/later" });
    const { dir, ...result } = await site.mirror("/a/part1");
    expect(result).toMatchObject({ ok: true, held: "a1", codes: ["link-unreadable"] });
    site.routes.set("/later", site.routes.get("/a/caps"));
    expect(await sync({ dir })).toMatchObject({ ok: true, created: 1, deleted: 0 });
  });
});

describe("sets", () => {
  test.each([
    ["a Source Description Index", "description", ["/one", "/two"], sitemapindex],
    ["a Capability List Index", "capabilitylist", ["/a/caps", "/b/caps"], sitemapindex],
    ["a version 0.9 description", "resourcesync", ["/a/caps", "/b/caps"], urlset],
    [
      "a description with wrong labels",
      "description",
      [
        ["/a/caps", "capability"],
        ["/two", "resourcelist"],
      ],
      urlset,
    ],
  ])("are all found through %s, or chosen", async (_, capability, entries, form) => {
    const site = await Site.of();
    site.describe("/one", ["a"]);
    site.describe("/two", ["b"]);
    site.put(WELL_KNOWN, capability, entries, {}, form);
    await site.expectFound("/", "the well-known URI", BOTH);
    expect(await site.mirror("/", { sets: [`${site.url}/b/caps`] })).toMatchObject({ ok: true, held: "b1 b2" });
  });

  test("--set chooses, and a wrong one is answered with those that there are", async () => {
    const site = await Site.of();
    const run = (set) => rsmirror(["sync", `${site.url}/about`, tempDir(), "--json", "--set", site.url + set]);
    expect((await run("/a/caps")).json).toMatchObject({ ok: true, created: 2 });
    expect(site.takePaths().filter((path) => path.includes("/b"))).toEqual([]);
    const { code, json } = await run("/c/caps");
    expect(code).toBe(2);
    expect(json.error.message).toContain(`${site.url}/a/caps\n  ${site.url}/b/caps`);
  });

  test("one that is down does not hold up the others", async () => {
    const site = await Site.of();
    site.routes.set("/a/caps", { status: 500 });
    expect(await site.mirror("/about")).toMatchObject({
      ok: false,
      held: "b1 b2",
      failures: [{ url: `${site.url}/a/caps` }],
    });
  });
});

describe("cycles end", () => {
  test("a description that links up to its Capability List, and names itself", async () => {
    const site = await Site.of();
    site.put("/about", "description", ["/about", "/a/caps", "/a/caps"], { up: "/a/caps" });
    await site.expectFound("/about", "the URL itself", A);
  });

  test("lists that link up to themselves and each other", async () => {
    const site = await Site.of();
    site.part("a1", { up: "/a/part2", index: "/a/part1" });
    site.part("a2", { up: "/a/part1" });
    await site.expectFound("/a/part1", "the URL itself", "a1");
  });

  test("indexes that hold each other", async () => {
    const site = await Site.of();
    site.put("/x", "resourcelist", ["/y", "/a/part1"], { index: "/y" }, sitemapindex);
    site.put("/y", "resourcelist", ["/x", "/a/part2"], { index: "/x" }, sitemapindex);
    await site.expectFound("/x", "the URL itself", A);
  });

  test("links that lead up to new documents for ever", async () => {
    const site = await Site.of();
    site.lookUp = (path) =>
      urlset({ capability: "resourcelist", links: [1, 2, 3, 4].map((n) => ({ rel: "up", href: `${path}${n}` })) });
    expect(await sync({ url: `${site.url}/0`, dir: tempDir() })).toMatchObject({ ok: true, created: 0 });
    expect(site.requests).toHaveLength(21);
  });
});

describe("when nothing is found", () => {
  test.each(["sync", "inspect"])("%s lists each URL that it tried, once, with the cause", async (command) => {
    const site = await Server.start();
    site.routes
      .set("/repo/", "<html><p>Hello, and welcome")
      .set("/robots.txt", "User-agent: *")
      .set(WELL_KNOWN, { status: 401 });
    const { code, stderr } = await rsmirror([command, `${site.url}/repo/`, ...(command === "sync" ? [tempDir()] : [])]);
    expect(code).toBe(1);
    const listed = [...stderr.matchAll(/^ {2}(http\S+): /gm)].map((match) => match[1]);
    expect(listed).toEqual(site.takePaths().map((path) => site.url + path));
    expect(new Set(listed).size).toBe(12);
    expect(stderr).toMatch(/repo\/: it is an HTML page.*no resourcesync link/);
    expect(stderr).toMatch(/resourcesync: HTTP 401.*RSMIRROR_TOKEN/);
    expect(stderr).toMatch(/robots.txt: it has no Sitemap line/);
  });

  test.each(["/robots.txt", WELL_KNOWN])("a missing %s as the URL is not asked for twice", async (path) => {
    const site = await Server.start();
    await expect(inspect({ target: site.url + path })).rejects.toMatchObject({ code: "not-found" });
    expect(site.takePaths().filter((asked) => asked.startsWith(path))).toEqual([path]);
  });

  test.each([
    [{ status: 503 }, "http-503"],
    [urlset({ capability: "resourcelist" }).slice(0, -5), "malformed"],
    [redirect("/list.xml"), "too-many-redirects"],
  ])("a document that is down or broken is not replaced by something else (%#)", async (answer, code) => {
    const site = await Site.of();
    site.describe(WELL_KNOWN);
    site.routes.set("/list.xml", answer);
    await expect(site.mirror("/list.xml")).rejects.toMatchObject({
      code,
      message: expect.stringContaining("/list.xml"),
    });
  });
});

// How links are read, and what becomes of files whose pages cannot be.
import { describe, expect, test } from "vitest";
import { ls, status, sync } from "../../dist/index.js";
import { collect, readTrash, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { codes } from "../support/sync.js";
import { time } from "../support/xml.js";
import { html, item, site } from "./site.js";

const LINKSET = '<link rel="linkset" href="/set">';
const linkset = (...contexts) => JSON.stringify({ linkset: contexts });
const hrefs = (...paths) => paths.map((href) => ({ href }));

test.each([
  ["a parameter without a value", "</a>; download; rel=item"],
  ["a comma and brackets in a title", '</a>; title="see, <b> there"; rel="item"'],
  ["empty elements", ", </b>; rel=up,, </a>; rel=item, ,"],
  ["several relations in capitals", '</a>; REL="Alternate ITEM"; rel="up"'],
  ["a relation written as a URI", '</a>; rel="http://www.iana.org/assignments/relation/item"'],
  ["another page's link", '</b>; rel=item; anchor="/2", </a>; rel=item; anchor=""'],
  ["a broken link of another kind", "</b> junk; rel=preload, </a>; rel=item"],
  ["a session's id", "</a;jsessionid=1F>; rel=item"],
  ["a local file", "<file:///b>; rel=item, </a>; rel=item"],
])("a Link header with %s", async (_, link) => {
  const { page, file, run, held } = await site();
  file("/a");
  page("/1", html("", "", { link }));
  expect([(await run()).failures, await held()]).toEqual([[], ["/1", "/a"]]);
});

test("profiles tell apart the files of one URL and type", async () => {
  const { server, page, run, tree } = await site();
  const link = (profile) => `</m>; rel=describedby; type="application/ld+json"; profile="urn:${profile}"`;
  page(
    "/1",
    html('<link rel="describedby" href="/m" type="application/ld+json">', "", { link: `${link("a")}, ${link("b")}` }),
  );
  server.routes.set("/m", ({ headers }) => headers.accept);
  await run({ follow: ["describedby"] });
  expect(
    Object.values(tree())
      .filter((body) => !body.startsWith("<"))
      .sort(),
  ).toEqual(["a", "b"].map((profile) => `application/ld+json;profile="urn:${profile}"`));
});

test("a linkset may know the page under another URL with the same identifier", async () => {
  const { server, page, file, run, held } = await site();
  file("/a");
  page("/1", html(`${LINKSET}<link rel="cite-as" href="urn:x:1">`));
  const other = { anchor: "/handle/2", "cite-as": hrefs("urn:x:2"), item: hrefs("/b") };
  server.routes.set("/set", linkset(other, { anchor: "/handle/1", "cite-as": hrefs("urn:x:1"), item: hrefs("/a") }));
  expect([(await run()).ok, await held()]).toEqual([true, ["/1", "/a"]]);
});

test.each([
  ["is empty", ""],
  ["is a page", html("")],
  ["is JSON that is cut short", '{"linkset": [{"anchor": "/1"'],
  ["is cut short in a target", '</c>; rel="author", <http://exam'],
  ["is cut short in a relation", '</c>; rel="author", </a>; rel="it'],
  ["has only other pages' links", linkset({ anchor: "/2", item: hrefs("/a") })],
])("a linkset that %s deletes nothing", async (_, answer) => {
  const { server, page, file, run, held } = await site();
  file("/a").set("/set", linkset({ anchor: "/1", item: hrefs("/a") }));
  page("/1", html(LINKSET));
  await run();
  server.routes.set("/set", answer);
  expect(await run({ baseline: true })).toMatchObject({ ok: false, failures: [{ code: "linkset-unreadable" }] });
  expect(await held()).toEqual(["/1", "/a"]);
});

test("a Link header that is cut short deletes nothing", async () => {
  const { page, file, run, held } = await site();
  for (const path of ["/a", "/b"]) file(path);
  page("/1", html("", "", { link: "</a>; rel=item, </b>; rel=item" }));
  await run();
  page("/1", html("", "", { link: "</a>; rel=item, </b" }));
  expect([codes((await run()).failures), await held()]).toEqual([["malformed"], ["/1", "/a", "/b"]]);
});

test.each([true, false])("a page's own links count while its linkset is down (dated: %s)", async (dated) => {
  const { server, page, file, run, held } = await site({ dated });
  for (const path of ["/a", "/b"]) file(path);
  page("/1", html(LINKSET + item("/a")));
  for (const _ of [1, 2])
    expect([codes((await run()).failures), await held()]).toEqual([["linkset-unreadable"], ["/1", "/a"]]);
  server.routes.set("/set", '</b>; rel="item"; anchor="/1"');
  expect([(await run()).ok, await held()]).toEqual([true, ["/1", "/a", "/b"]]);
});

test.each([
  ["50,000 links", () => [html(item("/a").repeat(50_001))]],
  ["50,000 links", () => [html(LINKSET), linkset({ anchor: "/1", item: Array(50_001).fill({ href: "/a" }) })]],
  ["20.0 MB in its linkset", () => [html(LINKSET), `{"linkset": []${" ".repeat(20_000_000)}}`]],
  ["10 linksets", () => [html(Array.from({ length: 11 }, (_, n) => `<link rel="linkset" href="/set${n}">`).join(""))]],
  ["10,000,000 characters", () => [html(`<base href="/${"x".repeat(2000)}/">${item("a").repeat(6000)}`)]],
  ["50.0 MB of HTML", () => [html("", "words ".repeat(8_400_000))]],
])("a page with more than %s is refused, and keeps its files", async (excess, make) => {
  const { server, page, run, held } = await site();
  page("/1", ["/old"]);
  await run();
  const [answer, set] = make();
  page("/1", answer);
  server.routes.set("/set", set);
  const message = expect.stringMatching(new RegExp(`more than ${excess.replace(".0", "(.0)?")}.*--exclude`));
  expect((await run()).failures).toMatchObject([{ url: `${server.url}/1`, code: "limit-exceeded", message }]);
  expect(await held()).toEqual(["/1", "/old"]);
});

describe.each(["application/pdf", "text/csv", "text/html", ""])('a restricted file linked as "%s"', (type) => {
  const login = (title, body) => ({ ...html(""), body: `<html><title>${title}</title>${body}` });
  const answers = {
    401: { status: 401 },
    403: { ...html(""), status: 403 },
    "/redirected": { status: 302, headers: { location: "/enter" } },
    "/federated": { status: 302, headers: { location: "/Shibboleth.sso/Login" } },
    "/form": login("Repository | Log in", '<input type="password">'),
    "/notice": login("Access denied", "Ask the library."),
  };

  test("fails alone, and no login page is stored or takes the place of a file", async () => {
    const { server, page, file, run, held, tree } = await site();
    const paths = Object.keys(answers).map((name) => name.replace(/^\/?/, "/"));
    const restrict = () => Object.values(answers).map((answer, n) => server.routes.set(paths[n], answer));
    server.routes
      .set("/enter", login("Welcome", "<input type=password>"))
      .set("/Shibboleth.sso/Login", login("Choose", "<p>"));
    file("/open");
    const links = html([...paths, "/open"].map((path) => item(path, type)).join(""));
    page("/1", links);
    restrict();
    expect([(await run()).failed, await held()]).toEqual([6, ["/1", "/open"]]);
    for (const path of paths) server.routes.set(path, /html|^$/.test(type) ? html("", "A chapter") : "%PDF");
    expect(await run()).toMatchObject({ ok: true, created: 6 });
    const before = tree();
    restrict();
    page("/1", links);
    expect([(await run()).failed, tree()]).toEqual([6, before]);
  });
});

test("a linked page may have the login form that every page of its site has", async () => {
  const { server, page, run } = await site();
  page("/1", html(item("/chapter", "text/html")));
  server.routes.set("/chapter", html("", '<input type="password">One'));
  expect(await run()).toMatchObject({ ok: true, created: 2 });
});

test("a page's last file may go together with a new title", async () => {
  const { page, file, run } = await site();
  const titled = (title, more) => html(`<meta name="citation_title" content="${title}">${more}`);
  file("/a");
  page("/1", titled("Old", '<meta name="citation_pdf_url" content="/a">'));
  await run();
  page("/1", titled("New", ""));
  expect(await run()).toMatchObject({ ok: true, deleted: 1 });
});

test.each([
  ["a word", (n) => `<p>Revised text ${n}</p>`, 1],
  ["a paragraph that has gone", (n) => `<p>Old text ${n}</p>`, 1],
  ["the target of a link", (n) => `<p>Old text ${n}</p><p><a href="/new">More</a>`, 1],
  ["nothing", (n) => `<p>Old text ${n}</p><p><a href="/old?csrf=${n}">More</a>`, 0],
])("in a page with a counter, a clock and a token, an edit of %s", async (_, edited, updated) => {
  const { page, run } = await site();
  let n = 0;
  const noise = () => `<i>${new Date(1e9 * n).toUTCString()}</i><b>${"ghijklmnop"[n]}</b>`;
  page("/1", () => html("", `${noise()}<p>Old text ${++n}</p><p><a href="/old">More</a>`));
  await run();
  page("/1", () => html("", noise() + edited(++n)));
  expect(await run()).toMatchObject({ ok: true, updated });
});

test("credentials and the address policy hold for linked files and linksets", async () => {
  const { server, page, file, run, held } = await site();
  const other = await Server.start("127.0.0.2");
  other.routes.set("/b", "%PDF").set("/set", linkset());
  file("/a").set("/set", linkset());
  page("/1", html(LINKSET + item("/a") + item(`${other.url.replace("//", "//user:secret@")}/b`)));
  page("/2", html(`<link rel="linkset" href="${other.url}/set">`));
  const refused = await run({ token: "t" });
  expect([refused.failed, other.requests, await held()]).toEqual([2, [], ["/1", "/a"]]);
  expect(JSON.stringify(refused)).not.toContain("secret");
  expect(await run({ token: "t", allowHosts: ["127.0.0.2"] })).toMatchObject({ ok: true, created: 2 });
  expect(other.requests.map(({ headers }) => headers.authorization)).toEqual([undefined, undefined]);
  expect(new Set(server.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(["Bearer t"]));
});

test("--no-delete keeps the files that lose their links or their pages, until a run without it", async () => {
  const { dir, pages, page, run, held } = await site();
  page("/1", ["/a", "/b"]);
  page("/2", ["/c"]);
  await run();
  page("/1", ["/a"]);
  pages.delete("/2");
  expect(await run({ delete: false })).toMatchObject({ ok: true, deleted: 0, kept: 3 });
  expect(await held()).toHaveLength(5);
  expect(await run()).toMatchObject({ ok: true, deleted: 3 });
  expect(Object.keys(readTrash(dir)).filter((path) => path.startsWith("deleted/"))).toHaveLength(3);
});

test("files stay when their relation or their page is no longer selected", async () => {
  const { page, file, run, held } = await site();
  file("/meta");
  page("/1", html('<link rel="describedby" href="/meta">'));
  page("/2", ["/a"]);
  await run({ follow: ["item", "describedby"] });
  for (const dryRun of [true, false])
    expect(await run({ exclude: ["/2"], dryRun })).toMatchObject({ ok: true, deleted: 0 });
  expect(await held()).toEqual(["/1", "/2", "/a", "/meta"]);
});

test("a page and its files are in one shard", async () => {
  const { page, run } = await site();
  for (let n = 0; n < 20; n++) page(`/${n}`, [`/${n}.pdf`]);
  const all = [];
  for (const index of [1, 2]) {
    const dir = tempDir();
    await run({ dir, shard: { index, count: 2 } });
    const urls = (await collect(ls({ dir }))).map(({ url }) => url);
    expect(urls.filter((url) => url.endsWith(".pdf"))).toEqual(
      urls.filter((url) => !url.endsWith(".pdf")).map((url) => `${url}.pdf`),
    );
    all.push(...urls);
  }
  expect([all.length, new Set(all).size]).toEqual([40, 40]);
});

test("a dry run counts moved, shared, listed and withheld files as the real run does", async () => {
  const { dir, pages, page, run } = await site();
  const agree = async () => {
    const counts = ({ ok, created, updated, deleted, withheld }) => ({ ok, created, updated, deleted, withheld });
    const dry = counts(await run({ dryRun: true }));
    expect(dry).toEqual(counts(await run()));
    return dry;
  };
  page("/1", ["/moved", "/shared"]);
  page("/2", ["/shared", "/listed"]);
  page("/listed", "%PDF");
  page(
    "/3",
    Array.from({ length: 12 }, (_, n) => `/f${n}`),
  );
  expect(await agree()).toMatchObject({ created: 18 });
  page("/1", ["/new"]);
  pages.delete("/2");
  page("/4", ["/moved"]);
  expect(await agree()).toMatchObject({ created: 2, deleted: 2 });
  page("/3", []);
  expect(await agree()).toMatchObject({ withheld: 12 });
  expect((await status({ dir })).pending).toBe(0);
});

test("a file that fails both as listed and as linked stays listed", async () => {
  const { server, page, file, run, held } = await site();
  page("/1", ["/a.pdf"]);
  page("/a.pdf", { status: 500 });
  expect((await run()).failed).toBe(1);
  file("/a.pdf");
  await run();
  page("/1", []);
  expect([(await run()).deleted, await held()]).toEqual([0, ["/1", "/a.pdf"]]);
  expect(server.requests.filter(({ path }) => path === "/a.pdf")).toHaveLength(2);
});

test("ls gives a shared file the page that was asked for", async () => {
  const { server, dir, page, run } = await site();
  for (const path of ["/1", "/2"]) page(path, ["/shared"]);
  await run();
  for (const url of [`${server.url}/1`, `${server.url}/2`])
    expect((await collect(ls({ dir, url }))).map(({ landingPage }) => landingPage)).toEqual([url, url]);
});

test("--follow is refused for a feed and for a mirror of the past", async () => {
  const { server, page, run } = await site();
  page("/1", ["/a"]);
  server.routes.set("/feed", '<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:feed</id></feed>');
  await expect(sync({ url: `${server.url}/feed`, dir: tempDir(), follow: ["item"] })).rejects.toThrow(
    /is a feed.*--follow/,
  );
  await expect(run({ at: time(5) })).rejects.toThrow(/--follow does not go with --at/);
});

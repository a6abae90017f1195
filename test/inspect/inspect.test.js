import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inspect } from "../../dist/index.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { sitemapindex, time, urlset } from "../support/xml.js";

const loc = "http://example.org/a";
const links = [{ rel: "up", href: "http://example.org/capabilitylist.xml" }];
const LIST = { capability: "resourcelist", at: time(0), links };
const CHANGES = { capability: "changelist", from: time(10), until: time(20), links };
const change = (seconds) => ({ loc, change: "updated", datetime: time(seconds) });

function saved(text) {
  const path = join(tempDir(), "list.xml");
  writeFileSync(path, text);
  return path;
}

const run = (text, ...flags) => rsmirror(["inspect", "list.xml", ...flags], { cwd: join(saved(text), "..") });

describe("inspect FILE", () => {
  test("says what a valid document is", async () => {
    const text = urlset(LIST, [{ loc, length: 1500 }]);
    expect(await run(text)).toMatchObject({
      code: 0,
      stdout: "list.xml: Resource List (1 entry of 1.5 kB, at 2024-01-01T00:00:00Z)\nNo problems\n",
    });
    expect((await run(text, "--json")).json).toEqual({
      ok: true,
      root: "urlset",
      capability: "resourcelist",
      entries: 1,
      bytes: 1500,
      times: { at: time(0) },
      problems: [],
    });
  });

  test("gives each problem its line, up to where the document breaks off, and ends with 3", async () => {
    const text = urlset(CHANGES, [{ ...change(10), length: "big" }, { loc }, change(11)]).replace(
      "</urlset>",
      "</url>",
    );
    const { code, stdout } = await run(text);
    expect(code).toBe(3);
    expect(stdout.split("\n")).toEqual([
      expect.stringContaining("Change List (3 entries"),
      'list.xml:4: error: length "big" is not a whole number [invalid-length]',
      expect.stringMatching(/^list.xml:5: error: .*\[missing-change\]$/),
      expect.stringMatching(/^list.xml:7: error: .* skipped: not well-formed XML.*\[malformed\]$/),
      expect.stringMatching(/^list.xml:8: error: .*cut short \[malformed\]$/),
      "4 errors, 0 warnings",
      "",
    ]);
  });

  test.each([
    ["error", "missing-at", 3, urlset({ ...LIST, at: undefined })],
    ["error", "missing-from", 3, urlset({ ...CHANGES, from: undefined })],
    ["error", "reversed-interval", 3, urlset({ ...CHANGES, until: time(1) })],
    ["error", "unknown-capability", 3, urlset({ capability: "things", links })],
    ["error", "missing-capability", 4, urlset({ capability: "capabilitylist", links }, [{ loc }])],
    ["error", "missing-path", 4, urlset({ ...LIST, capability: "resourcedump-manifest" }, [{ loc }])],
    ["error", "missing-loc", 4, urlset(LIST, [{ loc: " " }])],
    ["error", "invalid-loc", 4, urlset(LIST, [{ loc: "http://[" }])],
    ["error", "outside-interval", 6, urlset(CHANGES, [change(10), change(20), change(21)])],
    ["error", "out-of-order", 6, urlset(CHANGES, [change(12), change(12), change(11)])],
    [
      "error",
      "out-of-order",
      5,
      sitemapindex(CHANGES, [
        { loc, from: time(15) },
        { loc, from: time(10) },
      ]),
    ],
    ["warning", "urlset-index", 4, urlset(CHANGES, [{ loc, capability: "changelist" }])],
    ["warning", "nothing-offered", 3, urlset({ capability: "description" })],
    ["warning", "missing-up", 3, urlset({ ...LIST, links: [] })],
    ["warning", "old-version", 3, urlset({ ...LIST, at: undefined, from: time(0) })],
    ["warning", "old-capability", 3, urlset({ ...LIST, capability: "resource-list" })],
    ["warning", "plain-sitemap", 2, urlset({}, [{ loc }])],
    ["warning", "repeated-entry", 5, urlset(LIST, [{ loc }, { loc }])],
    ["warning", "relative-loc", 4, urlset(LIST, [{ loc: "a" }])],
    ["warning", "relative-path", 4, urlset(LIST, [{ loc, path: "a" }])],
    ["warning", "long-loc", 4, urlset(LIST, [{ loc: loc.padEnd(2048, "a") }])],
    ["warning", "unsupported-url", 4, urlset(LIST, [{ loc: "ftp://example.org/a" }])],
  ])("finds the %s %s on line %i", async (severity, code, line, text) => {
    expect(await inspect({ target: saved(text) })).toMatchObject({
      ok: severity === "warning",
      problems: [{ severity, code, line }],
    });
  });

  test("lists 20 problems of a kind and counts the rest, unless all are asked for", async () => {
    const text = urlset(CHANGES, Array(50).fill({ loc }));
    const [some, all] = await Promise.all([run(text), run(text, "--all")]);
    expect(some.stdout.match(/list.xml:\d+:/g)).toHaveLength(20);
    expect(some.stdout).toMatch(/30 more like these.*\n50 errors, 0 warnings\n$/);
    expect(all.stdout.match(/list.xml:\d+:/g)).toHaveLength(50);
  });

  test("prints no control character of the document", async () => {
    const { stdout } = await run(urlset({ capability: "a\x9b2J\u202e" }, [{ loc: "\x1b]0;title\x07" }]));
    expect(stdout).toContain("a\\u009b2j\\u202e");
    expect(stdout.replaceAll("\n", "")).not.toMatch(/\p{Cc}/u);
  });

  test.each([
    ["none.xml", "does not exist"],
    ["list.xml/a", "does not exist"],
    [".", "is a directory"],
  ])("says that %s %s", async (name, cause) => {
    const { code, json } = await rsmirror(["inspect", name, "--json"], { cwd: join(saved(""), "..") });
    expect([code, json.error]).toEqual([
      1,
      { code: "no-such-file", message: expect.stringContaining(`${name} ${cause}`) },
    ]);
  });
});

describe("inspect URL", () => {
  const files = (count) => Object.fromEntries(Array.from({ length: count }, (_, n) => [`/${n}`, "abc"]));

  test("draws the tree, asks for each document once and for no resource, and leaves nothing behind", async () => {
    const source = await Source.of(files(2));
    source.closeChangeList();
    source.delete("/1");
    const scratch = tempDir();
    const { code, stdout } = await rsmirror(["inspect", source.url], { cwd: scratch, env: { TMPDIR: scratch } });
    expect(stdout.replaceAll(source.url, "")).toBe(`Found by the well-known URI
Source Description (1 entry)
│ /.well-known/resourcesync
└─ Capability List (2 entries)
   │ /capabilitylist.xml
   ├─ Resource List (1 entry of 3 B, at 2024-01-01T00:00:30Z)
   │    /resourcelist.xml
   └─ Change List Index (2 entries, from 2024-01-01T00:00:00Z)
      │ /changelist.xml
      ├─ Change List (2 entries of 6 B, from 2024-01-01T00:00:00Z, until 2024-01-01T00:00:20Z)
      │    /changelist-0.xml
      └─ Change List (1 entry, from 2024-01-01T00:00:20Z)
           /changelist-1.xml
No problems in 6 documents
`);
    expect([code, source.requests.length, readdirSync(scratch)]).toEqual([0, 7, []]);
  });

  test("describes the document at the URL, within the tree of its whole Source", async () => {
    const source = await Source.of(files(3));
    const result = await inspect({ target: `${source.url}/changelist.xml` });
    expect(result).toMatchObject({
      ok: true,
      capability: "changelist",
      entries: 3,
      tree: [{ capability: "description" }],
    });
  });

  test("reads both ends of a long index, or all of it", async () => {
    const source = await Source.of(files(25), { partSize: 1, capabilities: ["resourcelist"] });
    const { stdout } = await rsmirror(["inspect", source.url]);
    expect(stdout).toMatch(/resourcelist-9.xml\n.*5 more, not read.*\n.*\n.*resourcelist-15.xml/);
    expect(stdout).toMatch(/No problems in 23 documents; 5 more not read\n$/);
    expect((await rsmirror(["inspect", source.url, "--all"])).stdout).toMatch(/No problems in 28 documents\n$/);
  });

  test("shows each kind of problem once under its document", async () => {
    const source = await Source.of();
    source.routes
      .set("/resourcelist.xml", { status: 403 })
      .set("/changelist.xml", urlset(CHANGES, Array(30).fill({ loc })));
    const { code, stdout } = await rsmirror(["inspect", source.url]);
    expect(code).toBe(3);
    expect(stdout).toMatch(/Unreadable\n.*resourcelist.xml\n.*HTTP 403/);
    expect(stdout).toMatch(
      /changelist.xml\n.*error, line 4: .* \(and 29 more\) \[missing-change\]\n31 errors, 0 warnings in 4 documents\n$/,
    );
  });

  test.each([
    ["wrong-capability", "/changelist-0.xml", () => urlset(LIST)],
    ["wrong-capability", "/resourcelist.xml", () => urlset(CHANGES)],
    ["not-a-sitemap", "/resourcelist.xml", () => "<html><p>Log in</html>"],
    ["cycle", "/resourcelist.xml", (url) => sitemapindex(LIST, [{ loc: `${url}/resourcelist.xml` }])],
    [
      "gap",
      "/changelist.xml",
      (url) =>
        sitemapindex(CHANGES, [
          { loc: `${url}/changelist-0.xml`, from: time(0), until: time(5) },
          { loc: `${url}/changelist-1.xml`, from: time(9) },
        ]),
    ],
  ])("finds %s at %s", async (code, path, body) => {
    const source = await Source.of(files(1));
    source.closeChangeList();
    source.routes.set(path, body(source.url));
    expect((await inspect({ target: source.url })).problems).toMatchObject([{ code, url: source.url + path }]);
  });

  test("shows a notification channel without asking for it", async () => {
    const source = await Source.of({}, { capabilities: ["resourcelist", "change-notification"] });
    const { code, stdout } = await rsmirror(["inspect", source.url]);
    expect(stdout).toContain(
      `├─ Change Notification channel\n   │    ${source.url}/change-notification.xml\n   └─ Resource List`,
    );
    expect([code, source.takePaths().includes("/change-notification.xml")]).toEqual([0, false]);
  });

  test("says when the Source Description above a Capability List is missing", async () => {
    const source = await Source.of();
    source.routes.set("/.well-known/resourcesync", { status: 404 });
    const result = await inspect({ target: `${source.url}/capabilitylist.xml` });
    expect(result).toMatchObject({ ok: true, problems: [{ code: "link-unreadable" }] });
  });

  test("does not download a package that stands where a list should", async () => {
    const source = await Source.of();
    source.routes.set("/changelist.xml", (_, response) => {
      response.writeHead(200, { "content-length": 5e9 }).write("PK\x03\x04".padEnd(100, "\x01"));
    });
    expect((await inspect({ target: source.url })).problems).toMatchObject([
      { message: expect.stringContaining("ZIP") },
    ]);
  });

  test("validates a document that is too broken to lead anywhere", async () => {
    const source = await Source.of();
    source.routes.set("/cut.xml", urlset(LIST).slice(0, -5));
    const { code, json } = await rsmirror(["inspect", `${source.url}/cut.xml`, "--json"]);
    expect([code, json.problems]).toMatchObject([3, [{ code: "malformed", line: 4 }]]);
  });

  test("sends credentials and does not print them", async () => {
    const source = await Source.of();
    const { code, stdout } = await rsmirror(["inspect", source.url.replace("//", "//me:secret@"), "--json"]);
    expect([code, stdout.includes("secret")]).toEqual([0, false]);
    expect(new Set(source.requests.map(({ headers }) => headers.authorization))).toEqual(
      new Set([`Basic ${btoa("me:secret")}`]),
    );
  });
});

import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ls } from "../../dist/index.js";
import { collect, readTrash, readTree } from "../support/mirror.js";
import { codes } from "../support/sync.js";
import { Dataverse, DSpace, EPrints, Invenio, Signmap } from "./repositories.js";

const slow = { timeout: 180_000 };
const FOLLOW = ["--follow", "item,describedby"];
/** So that no undated page has its turn. */
const NO_TURNS = ["--baseline-every", "10000000d"];
const counts = ({ created, updated, deleted }) => ({ created, updated, deleted });

describe.each(Object.entries({ DSpace, Invenio, Dataverse, EPrints, Signmap }))("%s", (_, Kind) => {
  test("is mirrored over several nights", slow, async () => {
    const site = await Kind.of(4);
    site.add(5, 12);
    const closed = site.attach(1, { restricted: true });
    const dry = await site.night(...FOLLOW, "--dry-run");
    const first = await site.night(...FOLLOW);
    expect(first).toMatchObject({ code: 3, failed: 1, created: dry.created - 1 });
    expect(new Set(first.asked).size).toBeGreaterThanOrEqual(first.asked.length - (Kind === Invenio ? 15 : 0));
    expect(site.held()).toEqual(site.open());

    closed.restricted = false;
    const second = await site.night(...NO_TURNS);
    expect(second).toMatchObject({ code: 0, created: 1, updated: 0, deleted: 0 });
    expect(second.asked).toHaveLength(Kind === DSpace ? 2 : 1);
    expect(await site.night(...NO_TURNS)).toMatchObject({ code: 0, asked: [], unchanged: dry.created });

    site.edit(2, { title: "Work 2, revised" }).files[0].body = "%PDF replaced";
    site.edit(5).files.pop();
    site.attach(3);
    site.records.delete(4);
    site.add(6, 1);
    site.days += 7;
    const foreseen = await site.night("--dry-run");
    const changed = await site.night();
    expect(changed).toMatchObject({ code: 0, created: foreseen.created, deleted: foreseen.deleted });
    expect(site.held()).toEqual(site.open());
    expect(Object.values(readTrash(site.dir))).toEqual(
      expect.arrayContaining(["%PDF file 2", "%PDF file 4", "%PDF file 16"]),
    );

    const trash = readTrash(site.dir);
    expect(counts(await site.night("--baseline"))).toEqual({ created: 0, updated: 0, deleted: 0 });
    expect(readTrash(site.dir)).toEqual(trash);
    expect((await site.command("audit", site.dir)).code).toBe(0);
  });
});

test("DSpace's undated pages are each seen once a week, some on every night", slow, async () => {
  const site = await DSpace.of(105);
  await site.night("--follow", "item");
  const seen = [];
  for (let night = 0; night < 7; night++) {
    const { asked, updated } = await site.night();
    const pages = asked.filter((line) => line.startsWith("/items/"));
    // One page is asked for twice, to learn what differs on each request.
    expect(pages.length - new Set(pages).size).toBe(1);
    expect(new Set(pages).size).toBeGreaterThan(1);
    expect(new Set(pages).size).toBeLessThan(38);
    expect([updated, asked.filter((line) => /content 200/.test(line))]).toEqual([0, []]);
    seen.push(...new Set(pages));
  }
  // The nights are a few seconds more than a day apart, which may bring a page's next turn into the week.
  expect(new Set(seen).size).toBe(105);
  expect(seen.length).toBeLessThanOrEqual(107);
  expect(readTrash(site.dir)).toEqual({});
});

test("an edit arrives although each of DSpace's pages differs on every request", slow, async () => {
  const site = await DSpace.of(8);
  await site.night("--follow", "item");
  site.edit(7, { abstract: "What work 7 is not about." });
  site.edit(8, { abstract: "What work 9 is about." });
  expect(await site.night("--baseline")).toMatchObject({ code: 0, updated: 2 });
  expect(readTree(site.dir)[`${site.folder}/items/7`]).toContain("is not about");
});

test("DSpace's long headers, cover pages, rate limit and empty shell of a page", slow, async () => {
  const site = await DSpace.of(1);
  site.maxInPage = 1000;
  site.add(2, 400);
  site.attach(1, { cover: true, name: "covered.pdf" });
  site.failNext("/signposting/linksets/1/json", { status: 500 }, 9);
  site.failNext("/bitstreams/1/download", { status: 429, headers: { "retry-after": "1" } });
  expect(await site.night("--follow", "item", "--retries", "1")).toMatchObject({ code: 0, created: 406 });
  expect(await collect(ls({ dir: site.dir, url: `${site.url}/items/1` }))).toMatchObject([
    { citeAs: "https://hdl.example/123/1", filename: null },
    { landingPage: `${site.url}/items/1`, filename: "paper-1.pdf", ownHash: false },
    { filename: "covered.pdf", ownHash: true },
  ]);
  site.records.delete(2);
  site.hooks.set("/items/1", {
    body: "<!DOCTYPE html><title>DSpace</title><ds-app>",
    headers: { "content-type": "text/html" },
  });
  const { failures, withheld } = await site.night("--baseline");
  expect([codes(failures), withheld, site.held().length]).toEqual([["wrong-type", "http-404"], 401, 402]);
});

test("InvenioRDM's files and linksets keep to its Crawl-delay on every night", slow, async () => {
  const site = await Invenio.of(1);
  site.crawlDelay = 0.2;
  const times = [];
  site.http.on("request", ({ url }) => url.includes("records") && times.push(performance.now()));
  for (const args of [FOLLOW, []]) {
    site.edit(1);
    times.length = 0;
    expect(codes((await site.night(...args)).warnings)).toEqual(["crawl-delay"]);
    expect(times.length).toBeGreaterThanOrEqual(6);
    expect(times.at(-1) - times[0]).toBeGreaterThan((times.length - 2) * 150);
  }
});

test("one of several files at a URL is shown by that URL and its type, and is repaired", slow, async () => {
  const site = await Invenio.of(1);
  const { dir } = site;
  const url = `${site.url}/api/records/1`;
  site.refused = "application/x-bibtex";
  site.attach(1, { stored: "other bytes", name: "Übersicht 1.pdf" });
  expect((await site.night(...FOLLOW)).failures).toMatchObject([
    { url, code: "http-406", message: expect.stringContaining("as application/x-bibtex") },
    { code: "hash-mismatch" },
  ]);
  writeFileSync(join(dir, site.folder, "api/records/1.ld.json"), "damage");
  rmSync(join(dir, site.folder, "api/records/1.datacite.xml"));
  const commands = [
    ["ls"],
    ["ls", "--failed"],
    ["status"],
    ["log"],
    ["sync", "--dry-run"],
    ["audit"],
    ["audit", "--repair"],
  ];
  for (const [name, ...args] of commands) {
    const { stdout, stderr } = await site.command(name, dir, ...args, "--json", "--verbose");
    expect(stdout).toContain(url);
    expect(stdout + stderr, name).not.toMatch(/#[0-9a-f]{16}/);
  }
  expect(readTree(dir)).toMatchObject({
    [`${site.folder}/api/records/1.ld.json`]: "meta application/ld+json Work 1",
    [`${site.folder}/api/records/1.datacite.xml`]: "meta application/vnd.datacite.datacite+xml Work 1",
  });
  expect((await site.command("forget", site.url, dir, "--delete")).code).toBe(0);
  expect(readTree(dir)).toEqual({});
});

test("a second change on the day of a lastmod is not missed", slow, async () => {
  const site = await EPrints.of(1);
  site.days = -1;
  site.edit(1, { lastmod: new Date().toISOString() });
  await site.night("--follow", "item");
  site.records.get(1).files[0].body = "%PDF later that day";
  site.days++;
  expect(await site.night()).toMatchObject({ code: 0, updated: 1 });
  expect(await site.night()).toMatchObject({ code: 0, asked: [] });
});

test.each(Object.entries({ DSpace, Invenio, Signmap }))(
  "%s: a lost state is rebuilt without fetching a file",
  slow,
  async (_, Kind) => {
    const site = await Kind.of(3);
    await site.night("--follow", Kind === Invenio ? "item,describedby" : "item");
    const before = await collect(ls({ dir: site.dir }));
    rmSync(join(site.dir, ".rsmirror/state"), { recursive: true });
    const { code, requests } = await site.night();
    const files = requests.filter(
      ({ path, headers }) => /content$|file/.test(path) || Invenio.TYPES.includes(headers.accept),
    );
    expect([code, new Set(files.map(({ status }) => status))]).toEqual([0, new Set([304])]);
    const described = ({ url, path, landingPage, citeAs }) => ({ url, path, landingPage, citeAs });
    expect((await collect(ls({ dir: site.dir }))).map(described)).toEqual(before.map(described));
    expect(site.held()).toEqual(site.open());
  },
);

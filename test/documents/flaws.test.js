// Well-formed documents that have lost an entry. No run may be content, delete, or remember them as read.
import { describe, expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { entry, feed, inline, previous, site } from "../atom/support.js";
import { DumpSource } from "../support/dump-source.js";
import { readTree, tempDir } from "../support/mirror.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";

const ERROR = "<br/><b>Fatal error</b>: out of memory";
const FILES = { "/a": "a", "/b": "b", "/c": "c", "/d": "d" };
const ENTRY = /<(url|sitemap)>.*?<\/\1>/s;

const FLAWS = [
  ["an entry without a loc", (text) => text.replace(/<loc>[^<]*/, "<loc>")],
  ["an error message in HTML", (text) => text.replace(ENTRY, ERROR)],
  ["an error message in plain text", (text) => text.replace(ENTRY, "Warning: the server has gone away")],
];

const served = async (source, path) => (await fetch(source.url + path)).text();

async function mirrorOf(source) {
  const dir = tempDir();
  const run = (more) =>
    sync({ url: source.url, dir, retries: 0, maxDelete: "100%", ...more }).catch((error) => ({
      ok: false,
      failures: [error],
    }));
  expect(await run()).toMatchObject({ ok: true });
  /** Two runs must fail with `code` and keep every file. After `heal`, one must catch up. */
  const survives = async (code, heal = () => source.hooks.clear(), more = {}) => {
    for (const _ of [1, 2]) {
      const { ok, failures } = await run(more);
      expect([ok, failures[0]?.code]).toEqual([false, code]);
      expect(Object.keys(readTree(dir))).toEqual(
        expect.arrayContaining(Object.keys(FILES).map((path) => source.folder + path)),
      );
    }
    heal();
    expect(await run()).toMatchObject({ ok: true });
    expect(readTree(dir)).toEqual(source.files());
  };
  return { dir, run, survives };
}

describe.each(FLAWS)("%s", (_, spoil) => {
  test.each(["/.well-known/resourcesync", "/capabilitylist.xml", "/changelist.xml", "/changelist-1.xml"])(
    "in %s loses no change",
    async (path) => {
      const source = await DumpSource.of(FILES);
      source.closeChangeList();
      const { survives } = await mirrorOf(source);
      source.put("/a", "new");
      source.closeChangeList();
      source.hooks.set(path, spoil(await served(source, path)));
      await survives("malformed");
    },
  );

  test.each(["/resourcelist.xml", "/resourcelist-0.xml"])(
    "in %s deletes nothing, and blocks no other",
    async (path) => {
      const source = await DumpSource.of(FILES, { capabilities: ["resourcelist"], partSize: 2 });
      const { dir, survives } = await mirrorOf(source);
      source.put("/new", "new");
      source.hooks.set(path, spoil(await served(source, path)));
      await survives("malformed", () => {
        expect(readTree(dir)).toEqual(source.files());
        source.hooks.clear();
      });
    },
  );

  test("in a dump's document deletes nothing", async () => {
    const source = await DumpSource.of(FILES, { capabilities: [] });
    source.publishDump({ perPackage: 2 });
    const { survives } = await mirrorOf(source);
    source.hooks.set("/resourcedump.xml", spoil(await served(source, "/resourcedump.xml")));
    await survives("malformed");
  });

  test("in a dump's manifest deletes nothing", async () => {
    const source = await DumpSource.of(FILES, { capabilities: [] });
    source.publishDump();
    const { survives } = await mirrorOf(source);
    source.put("/new", "new");
    const edit = ([{ name, body }, ...rest]) => [{ name, body: spoil(String(body)) }, ...rest];
    const [{ loc }] = source.publishDump({ edit });
    const [{ loc: whole }] = source.publishDump();
    // Without a hash, the dump says the same when the package has been put right.
    source.routes.set("/resourcedump.xml", urlset({ capability: "resourcedump", at: time(source.clock) }, [{ loc }]));
    const pathOf = (url) => new URL(url).pathname;
    await survives("malformed", () => source.routes.set(pathOf(loc), source.routes.get(pathOf(whole))));
  });

  test("in a Change Dump's manifest loses no change", async () => {
    const source = await DumpSource.of(FILES, { capabilities: ["resourcelist"] });
    const { clock } = source;
    source.routes.set("/resourcelist.xml", source.resourceList());
    const { run } = await mirrorOf(source);
    source.put("/a", "new");
    const edit = ([{ name, body }, ...rest]) => [{ name, body: spoil(String(body)) }, ...rest];
    source.publishChangePackage({ from: clock, edit });
    for (const _ of [1, 2]) expect((await run()).failures).toMatchObject([{ code: "malformed" }]);
  });
});

test.each(["resourcelist", "changelist"])(
  "an index of %ss that leads only to itself is a failure",
  async (capability) => {
    const source = await DumpSource.of(FILES);
    const { survives } = await mirrorOf(source);
    source.put("/a", "new");
    const path = `/${capability}.xml`;
    source.hooks.set(path, sitemapindex({ capability }, [{ loc: source.url + path }]));
    await survives("malformed", undefined, { baseline: capability === "resourcelist" });
  },
);

test("a closed Change List is not taken for the one after it", async () => {
  const source = await DumpSource.of(FILES);
  source.closeChangeList();
  source.routes.set("/resourcelist.xml", source.resourceList());
  const { survives } = await mirrorOf(source);
  source.put("/a", "new");
  source.closeChangeList();
  source.hooks.set("/changelist-1.xml", await served(source, "/changelist-0.xml"));
  await survives("malformed");
});

test("a Change List that was followed and answers 404 is a gap, until it is back or the listing is renewed", async () => {
  const source = await DumpSource.of(FILES);
  source.routes.set("/resourcelist.xml", source.resourceList());
  const { dir, run, survives } = await mirrorOf(source);
  for (const body of ["back", "renewed"]) {
    source.put("/a", body);
    source.hooks.set("/changelist.xml", { status: 404 });
    await survives("gap", () => (body === "back" ? source.hooks.clear() : source.routes.delete("/resourcelist.xml")));
  }
  expect(await run()).toMatchObject({ ok: true, warnings: [{ code: "changes-incomplete" }] });
  expect(readTree(dir)).toEqual(source.files());
});

test("a package of changes is not taken for a Resource Dump's", async () => {
  const source = await DumpSource.of(FILES, { capabilities: [] });
  source.publishDump();
  const { survives } = await mirrorOf(source);
  source.put("/a", "new");
  const edit = ([{ name, body }, ...rest]) => [
    { name, body: String(body).replace("resourcedump", "changedump") },
    ...rest,
  ];
  source.publishDump({ edit });
  await survives("wrong-capability", () => source.publishDump());
});

test("marks and extensions among the entries are no flaw", async () => {
  const source = await DumpSource.of(FILES, { capabilities: ["resourcelist"] });
  const harmless = '\ufeff, <script/><x:p xmlns:x="urn:x">words</x:p><!-- words -->';
  source.routes.set("/resourcelist.xml", source.resourceList().replaceAll("<url>", `${harmless}<url>`));
  expect(await sync({ url: source.url, dir: tempDir() })).toMatchObject({ ok: true, created: 4 });
});

describe("in a feed", () => {
  test.each([ERROR, "Database error", `<div>${inline("urn:b", 2)}</div>`])("%s deletes nothing", async (instead) => {
    const { publish, held } = await site();
    await publish(`<fh:complete/>${inline("urn:a", 1)}${inline("urn:b", 2)}`);
    const { failures } = await publish(`<fh:complete/>${inline("urn:a", 1)}${instead}`);
    expect([failures[0].code, Object.values(held())]).toEqual(["unusable-entry", ["1", "2"]]);
  });

  test("an archive link without href loses no entry", async () => {
    const { server, publish, held } = await site();
    server.routes.set("/old", feed(inline("urn:a", 1)));
    const recent = inline("urn:b", 2) + inline("urn:c", 3);
    expect(await publish(`<link rel="prev-archive"/>${recent}`)).toMatchObject({ ok: false });
    await publish(previous("/old") + recent);
    expect(Object.values(held())).toEqual(["1", "2", "3"]);
  });

  test("content with an empty src leaves the version that is held", async () => {
    const { publish, file, held } = await site();
    await publish(file("urn:a", 1, "/a"));
    const { failures } = await publish(entry("urn:a", 2, `<content type="text/plain" src="" hash="md5:${md5("b")}"/>`));
    expect([failures[0].code, Object.values(held())]).toEqual(["bad-link", ["/a"]]);
  });
});

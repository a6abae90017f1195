import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ls, sync } from "../../dist/index.js";
import { DumpSource, someFiles } from "../support/dump-source.js";
import { collect, readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { md5, RS, time, urlset } from "../support/xml.js";

/** Adds what `more(path, version)` returns to each of a Source's entries. */
function decorate(source, more) {
  const entry = source.entry.bind(source);
  source.entry = (path, version) => ({ ...entry(path, version), ...more(path, version) });
}

test("an entry's links and media type are kept, and follow the listing without a download", async () => {
  const source = await DumpSource.of({ "/a": "a" }, { capabilities: ["resourcelist"] });
  const links = [
    { rel: "describedBy", href: `${source.url}/a.rdf#it`, type: "application/rdf+xml" },
    { rel: "via", href: "http://origin.example/a" },
  ];
  decorate(source, () => ({ type: "application/pdf", links }));
  const dir = tempDir();
  await sync({ url: source.url, dir });
  expect((await rsmirror(["ls", dir, "--json"])).json).toMatchObject({
    type: "application/pdf",
    links: [{ ...links[0], rel: "describedby" }, links[1]],
  });
  links.splice(0, 2, { rel: "collection", href: `${source.url}/set` });
  source.takeRequests();
  await sync({ dir });
  expect((await collect(ls({ dir })))[0].links).toEqual(links);
  expect(source.takeDownloads()).toEqual([]);
});

describe("mirrors", () => {
  async function mirrored(count) {
    const source = await DumpSource.of(someFiles(count));
    const [best, next] = [await Server.start(), await Server.start()];
    for (const [path, { body }] of source.resources) for (const server of [best, next]) server.routes.set(path, body);
    const links = (path) => [
      { href: next.url + path },
      { href: `gsiftp://grid.example${path}`, pri: 1 },
      { href: best.url + path, pri: 2 },
    ];
    decorate(source, (path) => ({ links: links(path).map((link) => ({ rel: "duplicate", ...link })) }));
    return { source, best, next, dir: tempDir() };
  }

  test("are used by pri, without our credentials, unless turned off", async () => {
    const { source, best, next, dir } = await mirrored(3);
    expect(await sync({ url: source.url, dir, token: "secret" })).toMatchObject({ ok: true, created: 3, warnings: [] });
    expect([source.takeDownloads().length, best.requests.length, next.requests.length]).toEqual([0, 3, 0]);
    expect(best.takeRequests().map(({ headers }) => headers.authorization)).toEqual([undefined, undefined, undefined]);
    await sync({ url: source.url, dir: tempDir(), mirrors: false });
    expect([source.takeDownloads().length, best.requests.length]).toEqual([3, 0]);
  });

  test.each([0, 3])("are not waited for when they refuse, in a run with %i retries", async (retries) => {
    const { source, best, next, dir } = await mirrored(1);
    best.lookUp = () => ({ status: 429 });
    const result = await sync({ url: source.url, dir, retries });
    expect(result).toMatchObject({ ok: true, created: 1, warnings: [{ code: "mirror-failed" }] });
    expect([best.requests.length, next.requests.length]).toEqual([1, 1]);
  });

  test("are given up after a run of failures, and one bad file costs only itself", async () => {
    const { source, best, next, dir } = await mirrored(40);
    best.lookUp = (path) => `BODY OF /r ${Number(path.slice(2))}`;
    next.routes.delete("/r30");
    const result = await sync({ url: source.url, dir, concurrency: 2 });
    expect(result).toMatchObject({ ok: true, created: 40, warnings: [{ code: "mirror-failed" }] });
    expect(best.requests.length).toBeLessThanOrEqual(10);
    expect(next.requests.length).toBe(40);
    expect(source.takeDownloads()).toEqual(["/r30"]);
    expect(readTree(dir)).toEqual(source.files());
  });

  test("are not trusted where there is no hash to check them by", async () => {
    const { source, best, dir } = await mirrored(2);
    source.hash = null;
    await sync({ url: source.url, dir });
    expect([source.takeDownloads().length, best.requests.length]).toEqual([2, 0]);
  });
});

describe("patches", () => {
  /** A mirror of `/doc`, and a function that publishes a new version of it with a patch. */
  async function patchable(first, type) {
    const source = await DumpSource.of({ "/doc": first });
    const patches = new Map();
    decorate(source, (_, { lastmod }) => ({ links: patches.get(lastmod) }));
    const dir = tempDir();
    await sync({ url: source.url, dir });
    source.takeRequests();
    const update = (body, patch) => {
      source.put("/doc", body);
      if (patch === undefined) return;
      const text = typeof patch === "string" ? patch : JSON.stringify(patch);
      const path = `/patch-${patches.size + 1}`;
      source.routes.set(path, text);
      patches.set(time(source.clock), [{ rel: `${RS}patch`, href: source.url + path, type, hash: `md5:${md5(text)}` }]);
    };
    const downloads = async () => {
      expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1 });
      expect(readTree(dir)).toEqual(source.files());
      return source.takeDownloads();
    };
    return { source, dir, update, downloads };
  }
  const set = (value) => [{ op: "replace", path: "/n", value }];

  test.each([
    ["application/json-patch", '{"n":1,"s":"é"}', '{"n":2,"s":"é"}'],
    ["application/json-patch+json", '{\n    "n": 1\n}\n', '{\n    "n": 2\n}\n'],
    ["application/json-patch+json", '{"n": 1, "s": ["\\u00e9", {}]}', '{"n": 2, "s": ["\\u00e9", {}]}'],
  ])("%s keeps the way %j is written", async (type, before, after) => {
    const { update, downloads } = await patchable(before, type);
    update(after, set(2));
    expect(await downloads()).toEqual(["/patch-1"]);
  });

  test("of a chain apply in order, from the version that is held", async () => {
    const { update, downloads } = await patchable('{"list":[]}', "application/json-patch");
    const append = (value) => [{ op: "add", path: "/list/-", value }];
    update('{"list":[1]}', append(1));
    expect(await downloads()).toEqual(["/patch-1"]);
    update('{"list":[1,2]}', append(2));
    update('{"list":[1,2,3]}', append(3));
    update('{"moved":[1,2,3]}', [{ op: "move", from: "/list", path: "/moved" }]);
    expect(await downloads()).toEqual(["/patch-2", "/patch-3", "/patch-4"]);
  });

  const doubling = Array.from({ length: 60 }, (_, n) => ({ op: "copy", from: "", path: `/${n}` }));
  test.each([
    ["gives another result", ({ update }) => update('{"n":2}', set(3))],
    ["is no patch", ({ update }) => update('{"n":2}', "<html>")],
    ["would grow without end", ({ update }) => update('{"n":2}', doubling)],
    ["is missing", ({ update, source }) => [update('{"n":2}', set(2)), source.routes.delete("/patch-1")]],
    ["follows a change without one", ({ update }) => [update('{"n":1,"m":1}'), update('{"n":2,"m":1}', set(2))]],
    [
      "would apply to a damaged file",
      ({ update, dir, source }) => [
        update('{"n":2}', set(2)),
        writeFileSync(join(dir, source.folder, "doc"), '{"n":9}'),
      ],
    ],
  ])("the whole resource is fetched when its patch %s", async (_, spoil) => {
    const mirror = await patchable('{"n":1}', "application/json-patch");
    spoil(mirror);
    expect(await mirror.downloads()).toContain("/doc");
  });

  test("one of an unknown type is not even fetched", async () => {
    const { update, downloads } = await patchable("a", "application/x-tiff-diff");
    update("b", "diff");
    expect(await downloads()).toEqual(["/doc"]);
  });

  test.each([
    ["<r><a/></r>", '<add sel="r"><b k="v">t</b></add>', '<r><a/><b k="v">t</b></r>'],
    [
      "<r><a/></r>",
      '<add sel="/r/a" pos="before"><!--c--></add><add sel="r" pos="prepend">t</add><add sel="*/a" pos="after"><z/></add>',
      "<r>t<!--c--><a/><z/></r>",
    ],
    [
      '<r><a id="1"/><a id="2"/></r>',
      `<add sel="r/a[@id='2']" type="@k">v</add><remove sel="r/a[1]/@id"/>`,
      '<r><a/><a id="2" k="v"/></r>',
    ],
    [
      '<?xml version="1.0"?>\n<r a="1">\n  <b>old</b>\n  <c/>\n</r>\n',
      '<replace sel="r/@a">2</replace><replace sel="r/b/text()">a &amp; b</replace><remove sel="r/c" ws="before"/>',
      '<?xml version="1.0"?>\n<r a="2">\n  <b>a &amp; b</b>\n</r>\n',
    ],
    [
      "<r><a /><!--x--><?p 1?></r>",
      `<replace sel="r/a"> <b/> </replace><replace sel="r/comment()[1]"><!--y--></replace><remove sel="r/processing-instruction('p')"/>`,
      "<r><b /><!--y--></r>",
    ],
    ["<r><a/></r>", '<replace sel="r"><s>new</s></replace>', "<s>new</s>"],
    ["<r>a<x/>b</r>", '<remove sel="r/x"/><replace sel="r/text()[1]">c</replace>', "<r>c</r>"],
    [
      '<r xmlns="urn:a"><i>1</i><i>2</i></r>',
      `<p:add xmlns:p="urn:p" xmlns="urn:a" sel="r/i[.='2']"><j/></p:add>`,
      '<r xmlns="urn:a"><i>1</i><i>2<j/></i></r>',
    ],
    [
      '<r xmlns:x="urn:x"><x:a/></r>',
      '<add xmlns:y="urn:x" sel="r/y:a"><y:b y:k="v"/></add>',
      '<r xmlns:x="urn:x"><x:a><x:b x:k="v"/></x:a></r>',
    ],
    [
      '<r xmlns:x="urn:x" xmlns:z="urn:z"><x:a/></r>',
      '<add sel="r" type="namespace::n">urn:n</add><replace sel="r/namespace::x">urn:y</replace><remove sel="r/namespace::z"/>',
      '<r xmlns:x="urn:y" xmlns:n="urn:n"><x:a/></r>',
    ],
  ])("XML: %j by %s", async (before, operations, after) => {
    const { update, downloads } = await patchable(before, "application/patch-ops-error+xml");
    update(after, `<?xml version="1.0"?>\n<diff>\n${operations}\n</diff>`);
    expect(await downloads()).toEqual(["/patch-1"]);
  });

  test.each(["//a", "r/a", "r/a[count(//*) > 0]"])("XML: the selector %s is refused", async (sel) => {
    const { update, downloads } = await patchable("<r><a/><a/></r>", "application/xml-patch+xml");
    update("<r><a/></r>", `<diff><remove sel="${sel}"/></diff>`);
    expect(await downloads()).toEqual(["/doc", "/patch-1"]);
  });

  test("inside a Change Dump, as a chain", async () => {
    const source = await DumpSource.of({ "/doc": '{"n":1}' }, { capabilities: ["resourcelist"] });
    source.publishChangePackage();
    const dir = tempDir();
    await sync({ url: source.url, dir });
    const window = { from: time(10), until: time(30) };
    const items = [2, 3].map((n) => {
      source.put("/doc", `{"n":${n}}`);
      const link = {
        rel: `${RS}patch`,
        href: `${source.url}/not-served`,
        type: "application/json-patch",
        path: `/patches/${n}`,
      };
      return { entry: { ...source.eventsBetween(0, source.clock).at(-1).entry, links: [link] } };
    });
    const patches = [2, 3].map((n) => ({
      name: `patches/${n}`,
      body: JSON.stringify([{ op: "test", path: "/n", value: n - 1 }, ...set(n)]),
    }));
    const entry = source.package({ capability: "changedump-manifest", ...window }, items, {
      edit: (members) => [...members, ...patches],
    });
    source.routes.set(
      "/changedump.xml",
      urlset({ capability: "changedump", from: time(10) }, [{ ...entry, ...window }]),
    );
    source.takeRequests();
    expect(await sync({ dir })).toMatchObject({ ok: true, updated: 1, warnings: [] });
    expect(source.takeTraffic().resources).toEqual([]);
    expect(readTree(dir)).toEqual(source.files());
  });
});

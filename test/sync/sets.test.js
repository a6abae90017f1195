import { describe, expect, test } from "vitest";
import { forget, ls, status, sync } from "../../dist/index.js";
import { collect, readTrash, readTree } from "../support/mirror.js";
import { Sets } from "../support/sets.js";
import { Source } from "../support/source.js";
import { codes, mirrored, mirrorOf, numbered } from "../support/sync.js";
import { md5, urlset } from "../support/xml.js";

const overlapping = () => Sets.of({ one: ["/1", "/both"], two: ["/2", "/both"] });

describe("a resource in two sets", () => {
  test("is fetched once, and deleted when the last set drops it", async () => {
    const { source, dir, run, first, held, journal } = await mirrorOf(await overlapping());
    expect(first).toMatchObject({ ok: true, created: 3, unchanged: 0 });
    expect((await status({ dir })).sources).toMatchObject([{ files: 3, sets: [{ files: 2 }, { files: 2 }] }]);
    source.bodies["/both"] = "new";
    expect(await run()).toMatchObject({ ok: true, updated: 1, unchanged: 2 });
    expect(source.takePaths().filter((path) => path === "/both")).toHaveLength(1);
    source.sets.one.pop();
    expect(await run()).toMatchObject({ ok: true, deleted: 0 });
    expect(held()["/both"]).toBe("new");
    source.sets.two.pop();
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
    expect(await journal()).toEqual(["updated /both", "deleted /both"]);
  });

  test("counts once when nothing has changed", async () => {
    const { run } = await mirrorOf(await overlapping());
    expect(await run()).toMatchObject({ ok: true, unchanged: 3 });
  });
});

test("resources that move to another set are neither deleted nor fetched", async () => {
  const paths = Object.keys(numbered(12));
  const { source, run, journal } = await mirrorOf(await Sets.of({ old: paths }));
  source.sets = { renamed: paths };
  expect(await run()).toMatchObject({ ok: true, created: 0, deleted: 0, unchanged: 12 });
  expect(source.takePaths()).not.toContain("/f0");
  expect(await journal()).toEqual([]);
});

test("a resource that moves to a set whose list fails is not deleted", async () => {
  const { source, run, held } = await mirrorOf(await Sets.of({ one: ["/1", "/moves"], two: ["/2"] }));
  source.sets = { one: ["/1"], two: ["/2", "/moves"] };
  source.failNext("/two/resourcelist.xml", { status: 500 });
  expect(await run()).toMatchObject({ ok: false, deleted: 0 });
  expect(held()).toHaveProperty("/moves");
});

describe("a set that vanishes", () => {
  test("takes along what no other set lists", async () => {
    const { source, dir, run, held } = await mirrorOf(await overlapping());
    delete source.sets.two;
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
    expect(Object.keys(held())).toEqual(["/1", "/both"]);
    expect((await status({ dir })).sources[0].sets).toMatchObject([{ url: source.setUrl("one") }]);
  });

  test("comes under the guard", async () => {
    const { source, run } = await mirrorOf(await Sets.of({ one: ["/1"], two: Object.keys(numbered(11)) }));
    delete source.sets.two;
    expect(await run()).toMatchObject({ ok: false, deleted: 0, withheld: 11 });
    expect(await run()).toMatchObject({ ok: false, deleted: 0, withheld: 11 });
    expect(await run({ maxDelete: 11 })).toMatchObject({ ok: true, deleted: 11 });
  });

  test.each([404, 500])("is not one whose Capability List answers %i", async (code) => {
    const { source, run } = await mirrorOf(await overlapping());
    source.hooks.set("/two/capabilitylist.xml", { status: code });
    source.sets.one.push("/new");
    expect(await run()).toMatchObject({ ok: false, created: 1, deleted: 0, failures: [{ url: source.setUrl("two") }] });
  });

  test("is a failure, and no deletion, if it was chosen by name", async () => {
    const source = await overlapping();
    const { run } = await mirrorOf(source, { sets: [source.setUrl("one"), source.setUrl("two")] });
    delete source.sets.two;
    expect(await run()).toMatchObject({ ok: false, deleted: 0, failures: [{ code: "set-missing" }] });
  });
});

describe("choosing sets", () => {
  test("counts as left out only the files that the new set does not list", async () => {
    const source = await overlapping();
    const { run } = await mirrorOf(source, { sets: [source.setUrl("one")] });
    await run();
    const { warnings } = await run({ sets: [source.setUrl("two")] });
    expect(warnings.find(({ code }) => code === "no-longer-selected").message).toContain("leaves out 1 file of");
  });

  test("is remembered, can be widened, and deletes nothing when narrowed", async () => {
    const source = await overlapping();
    const { run, held } = await mirrorOf(source, { sets: [source.setUrl("one")] });
    await run();
    expect(Object.keys(held())).toEqual(["/1", "/both"]);
    expect(source.takePaths().filter((path) => path.startsWith("/two"))).toEqual([]);
    expect(await run({ sets: [] })).toMatchObject({ ok: true, created: 1 });
    const narrowed = await run({ sets: [source.setUrl("two")] });
    expect(narrowed).toMatchObject({ ok: true, deleted: 0 });
    expect(codes(narrowed.warnings)).toContain("no-longer-selected");
    expect(Object.keys(held())).toEqual(["/1", "/2", "/both"]);
  });

  test("that do not exist names the ones that do", async () => {
    const source = await overlapping();
    await expect(mirrorOf(source, { sets: [source.setUrl("three")] })).rejects.toMatchObject({
      code: "usage",
      message: expect.stringContaining(source.setUrl("two")),
    });
  });
});

/** A mirror of two sources, of which the second also lists `/shared` of the first. */
async function twoSources() {
  const mirror = await mirrored({ "/own": "own", "/shared": "shared" });
  const other = await Source.of({ "/other": "other" }, { capabilities: ["resourcelist"] });
  const entries = [
    { loc: `${other.url}/other`, hash: `md5:${md5("other")}` },
    { loc: `${mirror.source.url}/shared`, hash: `md5:${md5("shared")}` },
  ];
  other.routes.set("/resourcelist.xml", () => urlset(other.head("resourcelist"), entries));
  expect(await mirror.run({ url: other.url })).toMatchObject({ ok: true, created: 1, unchanged: 1 });
  return { ...mirror, other, entries };
}

describe("two sources", () => {
  test("keep a resource until both have dropped it", async () => {
    const { source, entries, run, held } = await twoSources();
    source.delete("/shared");
    expect(await run()).toMatchObject({ ok: true, deleted: 0 });
    expect(held()).toHaveProperty("/shared");
    entries.pop();
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
  });

  test("do not hold each other up, and only both failing is an error", async () => {
    const { source, other, run } = await twoSources();
    source.put("/new", "new");
    other.hooks.set("/resourcelist.xml", { status: 500 });
    expect(await run()).toMatchObject({ ok: false, created: 1, failures: [{ url: `${other.url}/` }] });
    source.hooks.set("/changelist.xml", { status: 500 });
    await expect(run()).rejects.toMatchObject({ code: "http-500" });
  });

  test("are synchronized one at a time by URL", async () => {
    const { source, other, run } = await twoSources();
    other.takeRequests();
    expect((await run({ url: source.url })).sets).toHaveLength(1);
    expect(other.takeRequests()).toEqual([]);
  });
});

test("another URL of a followed Source adds no second source", async () => {
  const { source, dir, run } = await mirrored({ "/a": "a" });
  expect(await run({ url: `${source.url}/capabilitylist.xml` })).toMatchObject({ ok: true, created: 0 });
  expect((await status({ dir })).sources).toHaveLength(1);
});

describe("forget", () => {
  test("keeps the files, listed, and a later sync takes them back without a download", async () => {
    const { source, dir, run, journal } = await mirrored(numbered(2));
    expect(await forget({ dir, url: source.url })).toMatchObject({ ok: true, kept: 2, deleted: 0 });
    expect(await status({ dir })).toMatchObject({ files: 2, sources: [] });
    expect(await collect(ls({ dir }))).toHaveLength(2);
    await expect(sync({ dir })).rejects.toMatchObject({ code: "no-sources" });
    expect(await run({ url: source.url })).toMatchObject({ ok: true, created: 0, unchanged: 2 });
    expect(source.takeDownloads()).toEqual([]);
    expect(await journal()).toEqual([]);
  });

  test("with delete moves to the trash what no other source lists", async () => {
    const { source, dir, journal, run } = await twoSources();
    await journal();
    expect(await forget({ dir, url: source.url, delete: true })).toMatchObject({ ok: true, kept: 1, deleted: 1 });
    expect(readTrash(dir)).toEqual({ [`deleted/${source.folder}/own`]: "own" });
    expect(await journal()).toEqual(["deleted /own"]);
    source.takeRequests();
    expect((await run()).ok).toBe(true);
    expect(source.takeRequests()).toEqual([]);
  });

  test("with delete takes what was kept, and the retry list", async () => {
    const { source, dir, run } = await mirrored(numbered(2));
    source.delete("/f0");
    source.put("/bad", "bad");
    source.routes.set("/bad", { status: 500 });
    await run({ delete: false });
    expect(await forget({ dir, url: source.url, delete: true })).toMatchObject({ deleted: 2 });
    expect(await status({ dir })).toMatchObject({ files: 0, bytes: 0, pending: 0 });
    expect(readTree(dir)).toEqual({});
  });

  test("of a URL that is not followed names those that are", async () => {
    const { source, dir } = await mirrored({ "/a": "a" });
    await expect(forget({ dir, url: `${source.url}/a` })).rejects.toMatchObject({
      code: "usage",
      message: expect.stringContaining(`\n  ${source.url}/`),
    });
  });

  test("that is aborted before it starts changes nothing", async () => {
    const { source, dir } = await mirrored({ "/a": "a" });
    await expect(forget({ dir, url: source.url, delete: true, signal: AbortSignal.abort() })).rejects.toMatchObject({
      code: "interrupted",
    });
    expect(readTree(dir)).toEqual(source.files());
  });
});

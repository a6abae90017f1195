import { expect, test } from "vitest";
import { Source } from "../support/source.js";
import { mirrorOf } from "../support/sync.js";
import { md5, time, urlset } from "../support/xml.js";

const DRAFT = { namespace: "http://www.openarchives.org/rs/" };

const put = (path, body, times) => ({ path, change: "updated", hash: `md5:${md5(body)}`, ...times });
const del = (path, times) => ({ path, change: "deleted", ...times });
const at = (seconds) => ({ datetime: time(seconds) });
const mod = (seconds) => ({ lastmod: time(seconds) });

/** A mirror that holds `/a` and `/b` as of second 100. `publish` replaces the Change List and what is served. */
async function following(head = {}) {
  const source = await Source.of({ "/a": "a0", "/b": "b0" });
  source.clock = 100;
  source.freezeListing();
  const publish = (changes, served) => {
    const entries = changes.map(({ path, ...rest }) => ({ loc: source.url + path, ...rest }));
    const times = head === DRAFT ? { modified: time(source.clock) } : { from: time(100) };
    source.routes.set("/changelist.xml", urlset(source.head("changelist", { ...times, ...head }), entries));
    source.clock += 400;
    source.resources = new Map(Object.entries(served).map(([path, body]) => [path, { body }]));
  };
  publish([], { "/a": "a0", "/b": "b0" });
  return { publish, ...(await mirrorOf(source)) };
}

test.each([
  {
    name: "1.1: by datetime, whatever lastmod says",
    changes: [put("/b", "b1", { ...at(110), ...mod(90) }), put("/a", "a1", { ...at(120), ...mod(5) })],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "1.1: by datetime, when the document runs backwards",
    changes: [put("/a", "a1", at(130)), put("/b", "b1", at(120)), del("/a", at(110))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "1.1: instants are compared, and not their spelling",
    changes: [put("/a", "a1", { datetime: "2023-12-31T23:05:00-01:00" }), put("/b", "b1", at(200))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "1.1: only the last event of a URL",
    changes: [del("/a", at(110)), put("/a", "x", at(120)), put("/b", "b1", at(130)), put("/a", "a1", at(140))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "1.0: by lastmod",
    changes: [put("/a", "x", mod(110)), put("/b", "b1", mod(120)), put("/a", "a1", mod(130))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "1.0: by lastmod, when the document runs backwards",
    changes: [put("/a", "a1", mod(130)), put("/b", "b1", mod(120)), put("/a", "x", mod(110))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "an old lastmod is no reason to skip",
    changes: [put("/b", "b1", mod(-9000)), put("/a", "a1", mod(-8000))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "an old lastmod does not lose against an earlier entry",
    changes: [put("/b", "b1", mod(110)), put("/a", "x", mod(120)), put("/a", "a1", mod(-8000))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "untimed: by position",
    changes: [del("/a"), put("/b", "b1"), put("/a", "x"), put("/a", "a1")],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "ties: by position",
    changes: [put("/a", "x", at(110)), put("/b", "b1", at(110)), put("/a", "a1", at(110))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "an event at the very position",
    changes: [put("/b", "b1", at(100)), put("/a", "a1", at(100))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "the draft: newest first",
    head: DRAFT,
    changes: [put("/a", "a1", mod(140)), put("/b", "b1", mod(130)), del("/a", mod(120)), put("/b", "x", mod(110))],
    journal: ["updated /b", "updated /a"],
  },
  {
    name: "the draft: of a tie, the first is the newest",
    head: DRAFT,
    changes: [put("/a", "a1", mod(140)), put("/a", "x", mod(140)), put("/b", "b1", mod(130))],
    journal: ["updated /b", "updated /a"],
  },
])("$name", async ({ head, changes, journal: expected }) => {
  const { source, publish, run, held, journal } = await following(head);
  publish(changes, { "/a": "a1", "/b": "b1" });
  expect(await run()).toMatchObject({ ok: true, updated: 2, deleted: 0, sets: [{ method: "incremental" }] });
  expect(held()).toEqual({ "/a": "a1", "/b": "b1" });
  expect(source.takeDownloads()).toEqual(["/a", "/b"]);
  expect(await journal()).toEqual(expected);

  publish([...changes, put("/c", "c", mod(800))], { "/a": "a1", "/b": "b1", "/c": "c" });
  expect(await run()).toMatchObject({ ok: true, created: 1, updated: 0, deleted: 0 });
  expect(source.takeDownloads()).toEqual(["/c"]);
});

test.each([
  ["datetime", {}, [put("/a", "x", at(110)), del("/a", at(120))]],
  ["lastmod", {}, [put("/a", "x", mod(110)), del("/a", mod(120))]],
  ["position", {}, [put("/a", "x"), del("/a")]],
  ["the draft's order", DRAFT, [del("/a", mod(120)), put("/a", "x", mod(110))]],
])("a deletion that is last by %s needs no request", async (_, head, changes) => {
  const { source, publish, run, held } = await following(head);
  publish(changes, { "/a": "x", "/b": "b0" });
  expect(await run()).toMatchObject({ ok: true, deleted: 1 });
  expect(held()).toEqual({ "/b": "b0" });
  expect(source.takeDownloads()).toEqual([]);
});

const IN_DOUBT = [
  ["a tie, deletion last", [put("/a", "a1", at(110)), del("/a", at(110))]],
  ["a tie, deletion first", [del("/a", at(110)), put("/a", "a1", at(110))]],
  ["an undated deletion first", [del("/a"), put("/a", "a1", mod(110))]],
  ["an undated deletion last", [put("/a", "a1", mod(110)), del("/a")]],
  ["a creation with an old lastmod", [del("/a", mod(110)), put("/a", "a1", mod(5))]],
];

test.each(IN_DOUBT)("%s: the resource is kept if it answers", async (_, changes) => {
  const { publish, run, held } = await following();
  publish(changes, { "/a": "a1" });
  expect(await run()).toMatchObject({ ok: true, updated: 1, deleted: 0 });
  expect(held()["/a"]).toBe("a1");
});

test.each(IN_DOUBT)(
  "%s: the resource is deleted if it is gone, and not while its server is down",
  async (_, changes) => {
    const { source, publish, run, held } = await following();
    publish(changes, {});
    source.failNext("/a", { status: 500 });
    expect(await run()).toMatchObject({ ok: false, deleted: 0, failed: 1 });
    expect(held()["/a"]).toBe("a0");
    expect(await run()).toMatchObject({ ok: true, deleted: 1 });
    expect(held()).toEqual({ "/b": "b0" });
  },
);

test("an announced change without a hash is fetched, though its lastmod has not moved", async () => {
  const { publish, run, held } = await following();
  publish([{ path: "/a", change: "updated", ...at(110), ...mod(10) }], { "/a": "a1" });
  expect(await run()).toMatchObject({ ok: true, updated: 1 });
  expect(held()["/a"]).toBe("a1");
});

test("an untimed entry that is listed once more is a new event", async () => {
  const { publish, run, held } = await following();
  const change = { path: "/a", change: "updated" };
  publish([change], { "/a": "a1" });
  await run();
  publish([change, change], { "/a": "a2" });
  expect(await run()).toMatchObject({ ok: true, updated: 1 });
  expect(held()["/a"]).toBe("a2");
});

test("a change that is announced late, behind the position, is not lost", async () => {
  const { publish, run, held } = await following();
  publish([put("/a", "a1", at(200))], { "/a": "a1" });
  await run();
  publish([put("/b", "b1", at(150)), put("/a", "a1", at(200))], { "/a": "a1", "/b": "b1" });
  expect(await run()).toMatchObject({ ok: true, updated: 1 });
  expect(held()).toEqual({ "/a": "a1", "/b": "b1" });
});

test("the deletion of something that was never held does no harm", async () => {
  const { source, publish, run, journal } = await following();
  publish([put("/c", "c", at(110)), del("/c", at(120)), del("/unknown", at(130))], {});
  expect(await run()).toMatchObject({ ok: true, created: 0, deleted: 0 });
  expect(source.takeDownloads()).toEqual([]);
  expect(await journal()).toEqual([]);
});

test("a list that runs newest first, with dates from before its start, is put to the resources", async () => {
  const { publish, run, held } = await following();
  publish([del("/a", mod(50)), put("/b", "b2", mod(40)), put("/a", "a1", mod(30)), put("/b", "b1", mod(20))], {
    "/b": "b2",
  });
  expect(await run()).toMatchObject({ ok: true, updated: 1, deleted: 1 });
  expect(held()).toEqual({ "/b": "b2" });
});

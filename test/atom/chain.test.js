import { expect, test } from "vitest";
import { audit, status } from "../../dist/index.js";
import { PASS } from "../support/server.js";
import { codes, methods } from "../support/sync.js";
import { at, entry, feed, inline, previous, site, tombstone } from "./support.js";

const names = (tree) =>
  Object.keys(tree)
    .map((path) => path.replace(/^urn\/|\.txt$/g, ""))
    .sort()
    .join(" ");

test("a first sync asks for each page and latest version once, and a later one only for what is new", async () => {
  const { server, publish, run, file, journal } = await site();
  server.routes.set("/1", feed(file("urn:a", 1, "/a1") + file("urn:b", 2, "/b") + file("urn:gone", 2, "/gone")));
  server.routes.set("/2", feed(previous("/1") + tombstone("urn:gone", 3) + file("urn:c", 4, "/c")));
  const last = previous("/2") + file("urn:a", 5, "/a2");
  await publish(last);
  expect(server.takePaths().sort()).toEqual(["/1", "/2", "/a2", "/b", "/c", "/feed"]);
  expect(await journal()).toEqual(["b", "c", "a"].map((name) => `created urn/${name}.txt urn:${name}`));
  expect(methods(await run())).toEqual(["incremental"]);
  expect(server.takeRequests()).toMatchObject([{ path: "/feed", status: 304 }]);
  server.routes.set("/3", feed(last + file("urn:d", 6, "/d1")));
  await publish(previous("/3") + file("urn:d", 7, "/d2"));
  expect(server.takePaths()).toEqual(["/feed", "/3", "/2", "/d2"]);
});

test("entries are applied oldest first, however late the oldest arrives", async () => {
  const { server, publish, file, journal } = await site();
  const body = file("urn:new", 2, "/new") + file("urn:old", 1, "/old");
  // Longer than a commit waits for company.
  server.hooks.set("/old", () => new Promise((resolve) => setTimeout(resolve, 800, PASS)));
  await publish(body);
  expect(await journal()).toEqual(["created urn/old.txt urn:old", "created urn/new.txt urn:new"]);
});

test("a known entry hides no other of the same time, and neither does a mistyped year", async () => {
  const { server, publish, held } = await site();
  await publish(inline("urn:a", 5) + inline("urn:future", 9e9));
  server.routes.set("/1", feed(inline("urn:b", 5)));
  await publish(previous("/1") + inline("urn:a", 5) + inline("urn:future", 9e9));
  expect(names(held())).toBe("a b future");
});

test("a tombstone wins a tie, a later entry revives, and of two copies the later page's counts", async () => {
  const { server, publish, held } = await site();
  await publish(inline("urn:a", 1) + inline("urn:b", 1) + tombstone("urn:b", 1));
  expect(names(held())).toBe("a");
  await publish(tombstone("urn:a", 1) + inline("urn:b", 1));
  expect(names(held())).toBe("");
  const copy = (second) => `<updated>${at(second)}</updated>${entry("urn:c", 3, `<content>${second}</content>`)}`;
  server.routes.set("/2", feed(copy(9)));
  await publish(`<link rel="next" href="/2"/>${tombstone("urn:a", 1)}${inline("urn:a", 2)}${copy(8)}`);
  expect(held()).toEqual({ "urn/a.txt": "2", "urn/c.txt": "9" });
});

test("a failed entry is tried until it is collected or superseded, though the chain has moved on", async () => {
  const { server, publish, run, held, file, dir } = await site();
  const body = file("urn:a", 1, "/a") + file("urn:b", 1, "/b") + inline("urn:c", 2);
  for (const path of ["/a", "/b"]) server.hooks.set(path, { status: 404 });
  expect(await publish(body)).toMatchObject({ ok: false, failed: 2, created: 1 });
  expect(await publish(tombstone("urn:b", 3) + inline("urn:d", 3))).toMatchObject({ failed: 1 });
  server.hooks.clear();
  expect(await run()).toMatchObject({ ok: true, created: 1 });
  expect([names(held()), (await status({ dir })).pending]).toEqual(["a c d", 0]);
});

test.each([
  ["http-403", { status: 403 }],
  ["http-410", { status: 410 }],
  ["not-a-feed", "<html/>"],
])("an archive that gives %s leaves a gap, which the next run fills", async (code, answer) => {
  const { server, publish, run, held } = await site();
  await publish(inline("urn:a", 1));
  server.routes
    .set("/1", feed(inline("urn:a", 1) + inline("urn:b", 2)))
    .set("/2", feed(previous("/1") + inline("urn:c", 3)));
  server.hooks.set("/1", answer);
  const { ok, failures } = await publish(previous("/2") + inline("urn:d", 4));
  expect([ok, names(held())]).toEqual([false, "a c d"]);
  expect(failures).toEqual([
    {
      url: `${server.url}/1`,
      source: expect.stringContaining(server.url),
      code,
      message: expect.stringContaining("feeds@example.org"),
    },
  ]);
  server.hooks.clear();
  expect([(await run()).ok, names(held())]).toEqual([true, "a b c d"]);
});

test("a page that breaks off counts for nothing, and a loop is reported", async () => {
  const { server, publish, held } = await site();
  server.routes.set("/1", feed(inline("urn:a", 1)).replace("</feed>", "")).set("/2", feed(previous("/feed")));
  expect((await publish(previous("/1"))).failures[0].message).toMatch(/^line \d+: /);
  expect([codes((await publish(previous("/2"))).failures), held()]).toEqual([["archive-loop"], {}]);
});

test("an archive that expires after it was collected fails no baseline and no audit", async () => {
  const { server, publish, run, held, dir } = await site();
  server.routes.set("/1", feed(inline("urn:a", 1)));
  await publish(previous("/1") + inline("urn:b", 2) + inline("urn:c", 3));
  server.routes.set("/1", { status: 410 });
  for (const { ok, warnings } of [await run({ baseline: true }), await audit({ dir })]) {
    expect([ok, codes(warnings), names(held())]).toEqual([true, ["archive-gone"], "a b c"]);
  }
});

test("an archive may also expire behind a page of one entry, but not before it was read", async () => {
  const { server, publish, run, held } = await site();
  server.routes.set("/1", feed(inline("urn:a", 1)));
  await publish(previous("/1") + inline("urn:b", 2));
  server.routes.set("/1", { status: 404 });
  const { ok, warnings } = await run({ baseline: true });
  expect([ok, codes(warnings), names(held())]).toEqual([true, ["archive-gone"], "a b"]);
  server.routes.set("/2", { status: 404 });
  expect(codes((await publish(previous("/2") + inline("urn:b", 2))).failures)).toEqual(["http-404"]);
});

test("Ferenda's link to an archive that never was is no gap", async () => {
  const { publish } = await site();
  expect(await publish(previous("/main-archive-0.atom") + inline("urn:a", 1))).toMatchObject({ ok: true, created: 1 });
});

test("a chain that is compacted and re-indexed during the walk loses nothing and deletes nothing", async () => {
  const { server, publish, held, file } = await site();
  server.routes.set("/old/1", feed(file("urn:a", 1, "/a") + file("urn:b", 2, "/b")));
  await publish(previous("/old/1") + file("urn:c", 3, "/c"));
  server.routes.set("/new/1", feed(file("urn:b", 2, "/b") + file("urn:d", 4, "/d")));
  server.hooks.set("/old/2", () => {
    server.routes.set("/feed", feed(previous("/new/1") + inline("urn:e", 5)));
    return { status: 404 };
  });
  server.takeRequests();
  expect(await publish(previous("/old/2") + inline("urn:e", 5))).toMatchObject({ ok: true, created: 2, deleted: 0 });
  expect([server.takePaths(), names(held())]).toEqual([["/feed", "/old/2", "/feed", "/new/1", "/d"], "a b c d e"]);
});

test("every page of a paged feed is read, and absence from it deletes nothing", async () => {
  const { server, publish, held } = await site();
  const next = '<fh:complete/><link rel="next" href="/2"/>';
  server.routes.set("/2", feed(inline("urn:a", 1) + inline("urn:b", 2)));
  await publish(next + inline("urn:b", 2) + inline("urn:c", 3));
  server.routes.set("/2", feed(inline("urn:d", 0)));
  expect(await publish(next + inline("urn:b", 2) + inline("urn:c", 3) + inline("urn:e", 4))).toMatchObject({
    ok: true,
  });
  expect(names(held())).toBe("a b c d e");
});

test("a sub-feed's entries go when it is deleted, and come back with it", async () => {
  const { server, publish, run, held } = await site();
  const sub = (name, second) => {
    server.routes.set(`/${name}`, feed(`<fh:complete/>${inline(`urn:${name}1`, 1)}`, `urn:${name}`));
    return entry(`urn:${name}`, second, `<content type="application/atom+xml;type=feed" src="/${name}"/>`);
  };
  await publish(sub("a", 2) + tombstone("urn:a", 1) + sub("b", 2));
  expect(names(held())).toBe("a1 b1");
  expect(await publish(tombstone("urn:a", 3), { maxDelete: 0 })).toMatchObject({ withheld: 1 });
  expect([(await run()).ok, names(held())]).toEqual([true, "b1"]);
  await publish(`<fh:complete/>${sub("a", 4)}`, { maxDelete: 1 });
  expect(names(held())).toBe("a1");
  await publish(`<fh:complete/>${sub("a", 4)}${sub("b", 2)}`);
  expect(names(held())).toBe("a1 b1");
});

import { existsSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { audit, forget, status, sync } from "../../dist/index.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { codes } from "../support/sync.js";
import { entry, feed, inline, linked, previous, site, tombstone } from "./support.js";

const COMPLETE = "<fh:complete/>";
const page = (href) => `<html><link rel="alternate" type="application/atom+xml" href="${href}"></html>`;

test("a feed is found from a page, and found there again when it has gone", async () => {
  const { server, run, dir } = await site();
  server.routes.set("/", page("/old")).set("/old", feed(inline("urn:a", 1)));
  expect(await run({ url: `${server.url}/` })).toMatchObject({ created: 1 });
  server.routes.delete("/old");
  await expect(run({ url: undefined })).rejects.toMatchObject({ code: "http-404" });
  server.routes.set("/", page("/new")).set("/new", feed(inline("urn:b", 2)));
  expect(await run({ url: undefined })).toMatchObject({ ok: true, created: 1 });
  expect((await status({ dir })).sources).toHaveLength(1);
});

test("ResourceSync is preferred to a page's feed", async () => {
  const source = await Source.of({ "/a": "a" });
  source.hooks.set("/", page("/feed")).set("/feed", feed(inline("urn:a", 1)));
  const dir = tempDir();
  await sync({ url: source.url, dir });
  expect(readTree(dir)).toEqual(source.files());
});

test("a feed that moves to another host carries on, and only what had failed is fetched", async () => {
  const { server, publish, run, file, journal, dir } = await site();
  const archive = feed(file("urn:a", 1, "/a") + file("urn:b", 1, "/b") + inline("urn:c", 1));
  const body = previous("/1") + inline("urn:d", 2) + inline("urn:e", 3);
  server.routes.set("/1", archive).delete("/b");
  await publish(body);
  await journal();
  const moved = await Server.start();
  moved.routes.set("/new", feed(body)).set("/1", archive).set("/a", "/a").set("/b", "/b");
  expect(await run({ url: `${moved.url}/new` })).toMatchObject({ ok: true, created: 1, deleted: 0 });
  expect(moved.takePaths()).toEqual(["/new", "/new", "/1", "/b"]);
  expect(await journal()).toEqual(["created urn/b.txt urn:b"]);
  expect((await status({ dir })).sources).toMatchObject([{ url: `${moved.url}/new` }]);
  expect(await audit({ dir })).toMatchObject({ ok: true, found: 0 });
  rmSync(`${dir}/urn/a.txt`);
  server.routes.clear();
  expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 1 });
});

test("a URL that serves another id stops with an error, and changes nothing", async () => {
  const { server, publish, run, held } = await site();
  await publish(COMPLETE + inline("urn:a", 1));
  server.routes.set("/feed", feed(COMPLETE + inline("urn:b", 2), "urn:other"));
  await expect(run({ maxDelete: 9 })).rejects.toMatchObject({
    code: "feed-id-changed",
    message: expect.stringMatching(/urn:other.*rsmirror forget.*feeds@example.org/),
  });
  expect(held()).toEqual({ "urn/a.txt": "1" });
});

test("feeds without ids share no files, and one that gains an id keeps its own", async () => {
  const { server, run, held } = await site();
  for (const n of [1, 2]) {
    server.routes.set(`/${n}`, feed(inline("urn:a", n), ""));
    expect(codes((await run({ url: `${server.url}/${n}` })).warnings)).toEqual(["no-feed-id"]);
  }
  server.routes.set("/1", feed(inline("urn:a", 1)));
  expect(await run({ url: undefined, baseline: true })).toMatchObject({ created: 0, updated: 0, deleted: 0 });
  expect(Object.values(held()).sort()).toEqual(["1", "2"]);
});

test("a feed and a ResourceSync Source share a mirror, and each has its own copy of a URL", async () => {
  const source = await Source.of({ "/a": "a", "/b": "b" });
  const { run, held, dir, journal } = await site();
  const url = `${source.url}/feed`;
  source.hooks.set("/feed", feed(entry("urn:a", 1, linked("/a", "a")) + inline("urn:b", 2)));
  await run({ url: source.url });
  await run({ url });
  expect(held()).toEqual({ ...source.files(), "urn/a.txt": "a", "urn/b.txt": "2" });
  source.delete("/a");
  expect(await run({ url: undefined })).toMatchObject({ ok: true, deleted: 1 });
  expect(await audit({ dir })).toMatchObject({ ok: true, checked: 3 });
  await journal();
  expect(await forget({ dir, url, delete: true })).toMatchObject({ ok: true, deleted: 2 });
  expect([held(), await journal()]).toEqual([source.files(), ["deleted urn/a.txt urn:a", "deleted urn/b.txt urn:b"]]);
});

test("a feed takes its files back after forget, and after the state is lost", async () => {
  const { server, publish, run, held, dir, file } = await site();
  await publish(file("urn:a", 1, "/a") + file("URN:a", 1, "/b") + inline("urn:c", 1));
  const before = held();
  for (const lose of [
    () => forget({ dir, url: `${server.url}/feed` }),
    () => rmSync(`${dir}/.rsmirror/state`, { recursive: true }),
  ]) {
    await lose();
    server.takeRequests();
    expect(await run()).toMatchObject({ ok: true, deleted: 0 });
    expect([held(), server.takePaths()]).toEqual([before, ["/feed"]]);
  }
});

test("a complete feed deletes by absence under the guard, and a plain one never", async () => {
  const { server, publish, run, held } = await site();
  const all = Array.from({ length: 30 }, (_, n) => inline(`urn:${n}`, 1));
  const first = (count) => COMPLETE + all.slice(0, count).join("");
  await publish(first(30));
  expect(await publish("")).toMatchObject({ ok: true, deleted: 0 });
  expect(await publish(first(28))).toMatchObject({ ok: true, deleted: 2 });
  expect(await publish(`${first(27)}<entry/>`)).toMatchObject({ deleted: 0, failures: [{ code: "unusable-entry" }] });
  server.routes.set("/feed", feed(first(27)).replace("</feed>", ""));
  await expect(run()).rejects.toThrow(/line \d+/);
  expect(await publish(first(10))).toMatchObject({ ok: false, withheld: 18, deleted: 0 });
  expect(await run()).toMatchObject({ withheld: 18 });
  expect(await run({ maxDelete: 18 })).toMatchObject({ ok: true, deleted: 18 });
  expect(await publish(first(30))).toMatchObject({ ok: true, created: 20 });
  expect(Object.keys(held())).toHaveLength(30);
});

test("a complete feed may take back an update that failed", async () => {
  const { publish } = await site();
  await publish(COMPLETE + inline("urn:a", 1));
  expect(await publish(COMPLETE + entry("urn:a", 2, linked("/none", "x")))).toMatchObject({ failed: 1 });
  expect(await publish(COMPLETE + inline("urn:a", 1))).toMatchObject({ ok: true });
});

test("--no-delete keeps what is deleted but not what is replaced, until a later run removes it", async () => {
  const { server, publish, run, held, file, journal } = await site();
  await publish(file("urn:a", 1, "/a1") + file("urn:b", 1, "/b"));
  await journal();
  const body = file("urn:a", 2, "/a2") + tombstone("urn:b", 2);
  const counts = { created: 1, deleted: 1, kept: 1 };
  expect(await publish(body, { delete: false, dryRun: true })).toMatchObject(counts);
  expect(await run({ delete: false })).toMatchObject(counts);
  expect(held()).toEqual({ "urn/a.txt": "/a2", "urn/b.txt": "/b" });
  expect(await journal()).toEqual(["deleted urn/a.txt urn:a", "created urn/a.txt urn:a"]);
  expect((await run({ dryRun: true })).planned).toEqual([{ action: "delete", url: `${server.url}/b` }]);
  expect(await run({ maxDelete: 0 })).toMatchObject({ withheld: 1 });
  expect(await run()).toMatchObject({ ok: true, deleted: 1 });
  expect([held(), await journal()]).toEqual([{ "urn/a.txt": "/a2" }, ["deleted urn/b.txt urn:b"]]);
});

test("a kept file that is listed again is no deletion", async () => {
  const { publish, held } = await site();
  await publish(COMPLETE + inline("urn:a", 1));
  expect(await publish(COMPLETE, { delete: false })).toMatchObject({ kept: 1 });
  expect(await publish(COMPLETE + inline("urn:a", 1))).toMatchObject({ ok: true, deleted: 0, withheld: 0 });
  expect(held()).toEqual({ "urn/a.txt": "1" });
});

test("a dry run fetches no file and leaves nothing", async () => {
  const { server, publish, file, dir } = await site();
  const result = await publish(file("urn:a", 1, "/a"), { dryRun: true });
  expect(result.planned).toEqual([{ action: "create", url: `${server.url}/a` }]);
  expect([server.takePaths(), existsSync(`${dir}/.rsmirror`)]).toEqual([["/feed"], false]);
});

const pair = (n) => entry(`urn:${n}`, n, `<content src="/${n}.pdf"/><link href="/${n}.rdf"/>`);

test("a wider filter fetches from the archives, and a narrower one deletes nothing", async () => {
  const { server, publish, run, held } = await site();
  server.lookUp = (path) => server.routes.get(path) ?? path;
  server.routes.set("/1", feed(pair(1)));
  await publish(previous("/1") + pair(2) + pair(3), { include: ["*.rdf"] });
  expect(Object.keys(held()).sort()).toEqual(["urn/1.rdf", "urn/2.rdf", "urn/3.rdf"]);
  expect(await run({ include: ["*.pdf"] })).toMatchObject({ ok: true, created: 3, deleted: 0 });
  expect(await run({ include: [""] })).toMatchObject({ ok: true, created: 0, deleted: 0 });
  expect(await publish(tombstone("urn:1", 4))).toMatchObject({ deleted: 2 });
});

test("shards share out whole entries", async () => {
  const { server, publish } = await site();
  server.lookUp = (path) => server.routes.get(path) ?? path;
  const numbers = [1, 2, 3, 4, 5, 6, 7, 8];
  const shares = [];
  for (const index of [1, 2]) {
    const dir = tempDir();
    await publish(numbers.map(pair).join(""), { dir, shard: { index, count: 2 } });
    const paths = Object.keys(readTree(dir));
    const own = numbers.filter((n) => paths.includes(`urn/${n}.pdf`));
    expect(paths.sort()).toEqual(own.flatMap((n) => [`urn/${n}.pdf`, `urn/${n}.rdf`]));
    expect(own).not.toEqual([]);
    shares.push(...own);
  }
  expect(shares.sort()).toEqual(numbers);
});

test("--at and --set are usage errors", async () => {
  const { server, dir, run } = await site();
  server.routes.set("/feed", feed(inline("urn:a", 1)));
  const { code, stderr } = await rsmirror(["sync", `${server.url}/feed`, dir, "--at", "2024-06-01"]);
  expect([code, stderr, readTree(dir)]).toEqual([2, expect.stringContaining("Leave out --at"), {}]);
  await expect(run({ sets: [server.url] })).rejects.toMatchObject({ code: "usage" });
});

test("a warning about a file names its URL", async () => {
  const { server, publish } = await site();
  server.routes.set("/a", "other");
  const { warnings } = await publish(entry("urn:a", 1, linked("/a", "a")), { keepMismatched: true });
  expect(warnings).toMatchObject([{ code: "kept-mismatched", message: expect.stringContaining(`${server.url}/a is`) }]);
});

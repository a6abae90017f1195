import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { audit, log, status, sync } from "../../dist/index.js";
import { collect, readTrash, readTree } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { numbered } from "../support/sync.js";
import { md5, time, urlset } from "../support/xml.js";
import { site, table } from "./support.js";

/** Counts the requests that a server has at once, each of which it holds for a moment. */
function watched(server) {
  const load = { now: 0, most: 0, times: [] };
  const { handle } = server;
  server.handle = async (request, response) => {
    load.most = Math.max(load.most, ++load.now);
    load.times.push(performance.now());
    await sleep(15);
    load.now--;
    return handle.call(server, request, response);
  };
  return load;
}

/** Makes `path` on a server a Resource List of these URLs, whose bodies are their paths. */
function listing(server, path, urls, clock = 1) {
  const entries = urls.map((loc) => ({ loc, hash: `md5:${md5(new URL(loc).pathname)}` }));
  server.routes.set(path, urlset({ capability: "resourcelist", at: time(clock) }, entries));
  return { url: server.url + path };
}

async function fileServer(count) {
  const server = await Server.start();
  const paths = Object.keys(numbered(count));
  for (const path of paths) server.routes.set(path, path);
  return Object.assign(server, { urls: paths.map((path) => server.url + path) });
}

test("sources on different hosts sync at once, as one run with growing figures", async () => {
  const sources = await Promise.all([3, 4, 5].map((count) => Source.of(numbered(count))));
  // No source is answered until all are asking, first for a document and then for a file.
  for (const path of ["/capabilitylist.xml", "/f0"]) {
    const asking = new Set();
    let open;
    const all = new Promise((resolve) => (open = resolve));
    for (const source of sources) {
      source.hooks.set(path, async () => {
        if (asking.add(source).size === sources.length) open();
        await all;
        return source.lookUp(path);
      });
    }
  }
  const { configure, options, dir } = site();
  configure(...sources.map((source) => table(source)));
  const events = [];
  const result = await sync({ ...options, onProgress: (event) => event.phase === "transfer" && events.push(event) });
  expect([result.ok, result.sources.map(({ created }) => created)]).toEqual([true, [3, 4, 5]]);
  const done = events.map((event) => event.done);
  expect([done, events.at(-1)]).toMatchObject([done.toSorted((a, b) => a - b), { done: 12, total: 12 }]);
  expect((await status({ dir })).sources.map(({ files, sets }) => [files, sets[0].files])).toEqual([
    [3, 3],
    [4, 4],
    [5, 5],
  ]);
  expect((await collect(log({ dir }))).map(({ seq }) => seq)).toEqual(Array.from({ length: 12 }, (_, n) => n + 1));
  expect((await audit(options)).ok).toBe(true);
});

test.each(["their own host", "a third host"])("two sources keep together to the limits of %s", async (where) => {
  const files = await fileServer(16);
  const hosts = where === "their own host" ? [files, files] : [await Server.start(), await Server.start()];
  const load = watched(files);
  const tables = hosts.map((host, n) => table(listing(host, `/list${n}.xml`, files.urls.slice(n * 8, n * 8 + 8))));
  const narrow = site();
  narrow.configure("concurrency = 2", ...tables);
  expect([(await sync(narrow.options)).created, load.most]).toEqual([16, 2]);
  const slow = site();
  slow.configure("rate = 20", ...tables);
  load.times = [];
  const started = performance.now();
  await sync(slow.options);
  // A slow machine only makes this longer.
  expect(load.times.at(-1) - started).toBeGreaterThanOrEqual((load.times.length - 1) * 50);
});

test("a resource that two sources list is fetched once, and survives being handed from one to the other", async () => {
  const [files, a, b] = await Promise.all([fileServer(40), Server.start(), Server.start()]);
  const [shared, handed] = [files.urls.slice(0, 20), files.urls.slice(20)];
  const { configure, options, dir } = site();
  configure('max-delete = "100%"', table(listing(a, "/list.xml", files.urls)), table(listing(b, "/list.xml", shared)));
  expect(await sync(options)).toMatchObject({ ok: true, created: 40, updated: 0, unchanged: 20 });
  expect([files.requests.length, readTrash(dir)]).toEqual([40, {}]);
  listing(a, "/list.xml", shared, 2);
  listing(b, "/list.xml", [...shared, ...handed], 2);
  expect((await sync(options)).ok).toBe(true);
  expect(Object.keys(readTree(dir))).toHaveLength(40);
  expect((await audit(options)).sources).toMatchObject([
    { ok: true, checked: 20 },
    { ok: true, checked: 40 },
  ]);
});

test("a source that is down holds up no other, and an interruption stops them all", async () => {
  const [up, down] = await Promise.all([Source.of(numbered(2)), Source.of(numbered(2))]);
  const { configure, options } = site();
  configure("retries = 0", table(down, 'name = "down"'), table(up));
  await down.close();
  expect((await sync(options)).sources).toMatchObject([
    { name: "down", ok: false, failed: 1, error: { code: expect.any(String) } },
    { ok: true, created: 2 },
  ]);
  const silent = await Promise.all([Server.start(), Server.start()]);
  const controller = new AbortController();
  let asked = 0;
  for (const server of silent) server.handle = () => ++asked === 2 && controller.abort();
  configure(...silent.map((server) => table(server)));
  await expect(sync({ ...options, signal: controller.signal })).rejects.toMatchObject({ code: "interrupted" });
});

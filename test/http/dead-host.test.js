import { expect, test } from "vitest";
import { status, sync } from "../../dist/index.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { rounds, SOAK_TIMEOUT, tally } from "../support/soak.js";
import { md5, sitemapindex, urlset } from "../support/xml.js";

const PART = 50_000;
const pathOf = (n) => `/f${String(n).padStart(7, "0")}`;

/** Lists `count` resources, each holding its own path, without keeping anything for them. */
class LargeSource extends Server {
  count = 0;

  lookUp(path) {
    const head = { capability: "resourcelist" };
    const listed = (length, entry) => Array.from({ length }, (_, n) => entry(n));
    const part = (n) => ({ loc: `${this.url}/part-${n}.xml` });
    if (path === "/index.xml") return sitemapindex(head, listed(Math.ceil(this.count / PART), part));
    if (path.startsWith("/f")) return path;
    const first = PART * /^\/part-(\d+)/.exec(path)?.[1];
    const entry = (n) => ({ loc: this.url + pathOf(first + n), hash: `md5:${md5(pathOf(first + n))}` });
    return first >= 0 ? urlset(head, listed(Math.min(PART, this.count - first), entry)) : super.lookUp(path);
  }
}

test("a host that dies ends a big run without a try at each entry, and the work is kept", {
  timeout: SOAK_TIMEOUT,
}, async () => {
  const count = rounds(5000);
  const source = Object.assign(await LargeSource.start("127.0.0.3"), { count });
  const { port } = source.http.address();
  source.failNext(pathOf(100), () => void source.close());
  const dir = tempDir();
  const { code, json } = await rsmirror(["sync", `${source.url}/index.xml`, dir, "--json", "--retries", "1"]);
  expect([code, json.created + json.failed]).toEqual([3, count]);
  expect(json.created).toBeGreaterThan(50);
  expect(json.failures.filter(({ code }) => code !== "host-down").length).toBeLessThan(50);
  expect(await status({ dir })).toMatchObject({ files: json.created, pending: json.failed });

  // Most of what was left has gone from the Source by the time that it is back.
  const kept = Object.values(readTree(dir));
  source.count = 300;
  await new Promise((resolve) => source.http.listen(port, "127.0.0.3", resolve));
  source.takeRequests();
  expect(await sync({ dir })).toMatchObject({ ok: true });
  expect(source.takePaths().filter((path) => kept.includes(path))).toEqual([]);
  const paths = Array.from({ length: 300 }, (_, n) => pathOf(n));
  expect(readTree(dir)).toEqual(Object.fromEntries(paths.map((path) => [source.folder + path, path])));
  tally("entries", count);
});

test("a host that answers 500 to all is given up, and each resource gets its turn over the runs", {
  timeout: 180_000,
}, async () => {
  const source = Object.assign(await LargeSource.start(), { count: 1300 });
  const last = pathOf(source.count - 1);
  for (let n = 0; n < source.count - 1; n++) source.hooks.set(pathOf(n), { status: 500 });
  const dir = tempDir();
  const run = () => sync({ url: `${source.url}/index.xml`, dir, retries: 0, concurrency: 100 });
  for (const _ of [1, 2]) {
    expect(await run()).toMatchObject({ created: 0, failed: source.count });
    expect(source.takeRequests().length).toBeLessThan(610);
  }
  await run();
  expect(readTree(dir)).toEqual({ [source.folder + last]: last });
});

import { once } from "node:events";
import { statSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { audit, move, status, sync } from "../../dist/index.js";
import { hasOpenssl, tlsSource } from "../http/support.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { codes, mirrored, numbered } from "../support/sync.js";

function renameAll(source, to = (path) => `/new${path}`) {
  for (const [path, { body }] of [...source.resources]) {
    source.delete(path);
    source.put(to(path), body);
  }
}

describe("renamed resources", () => {
  test.each([[["resourcelist"]], [["resourcelist", "changelist"]]])(
    "are not fetched again, by %s",
    async (capabilities) => {
      const { source, dir, run } = await mirrored(numbered(30), { capabilities });
      renameAll(source);
      expect(await run({ dryRun: true })).toMatchObject({ ok: true, created: 30, deleted: 30, withheld: 0 });
      expect(await run()).toMatchObject({ ok: true, created: 30, reused: 30, deleted: 30, withheld: 0 });
      expect([source.takeDownloads(), readTree(dir)]).toEqual([[], source.files()]);
      expect(await audit({ dir, quick: true })).toMatchObject({ ok: true });
    },
  );

  test("get their names even where the old one was in the way", async () => {
    const { source, dir, run } = await mirrored({ "/a": "1", "/b": "2" });
    renameAll(source, (path) => (path === "/a" ? "/a/index" : "/B"));
    expect(await run()).toMatchObject({ ok: true, reused: 2 });
    expect(readTree(dir)).toEqual(source.files());
  });

  test("are fetched if our copy is damaged, and stay if that fails", async () => {
    const { source, dir, run, held } = await mirrored({ "/a": "right" }, { capabilities: ["resourcelist"] });
    writeFileSync(join(dir, source.folder, "a"), "wrong");
    renameAll(source);
    source.hooks.set("/new/a", { status: 403 });
    expect(await run()).toMatchObject({ ok: false, deleted: 0 });
    source.hooks.clear();
    expect(await run()).toMatchObject({ ok: true, reused: 0, deleted: 1 });
    expect(held()).toEqual({ "/new/a": "right" });
  });

  test("excuse one deletion each", async () => {
    const same = Object.fromEntries(Object.keys(numbered(20)).map((path) => [path, "same"]));
    const { source, run } = await mirrored(same, { capabilities: ["resourcelist"] });
    renameAll(source, () => "/only");
    expect(await run()).toMatchObject({ ok: false, reused: 1, deleted: 1, withheld: 19 });
  });
});

test("a second URL for held bytes gets a copy of its own", async () => {
  const { source, dir, run } = await mirrored({ "/a": "same" });
  source.put("/b", "same");
  expect(await run()).toMatchObject({ ok: true, reused: 1 });
  expect([source.takeDownloads(), statSync(join(dir, source.folder, "b")).nlink]).toEqual([[], 1]);
});

describe.skipIf(!hasOpenssl)("a Source that goes over to https", () => {
  /** One Source under both schemes at one port. It lists its resources under `source.url`. */
  async function underBoth(hash) {
    const source = Object.assign(await tlsSource(), { hash, capabilities: ["resourcelist"] });
    const plain = await Source.start();
    plain.handle = (request, response) => source.handle(request, response);
    const front = createServer((socket) =>
      socket.once("readable", () => {
        const first = socket.read(1);
        if (!first) return;
        socket.unshift(first);
        (first[0] === 22 ? source : plain).http.emit("connection", socket);
      }),
    );
    await once(front.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void front.close());
    const host = `127.0.0.1:${front.address().port}`;
    Object.assign(source, { url: `http://${host}`, folder: host.replace(":", "_") });
    for (const [path, body] of Object.entries(numbered(12))) source.put(path, body);
    const dir = tempDir();
    const run = async (...args) =>
      (await rsmirror(["sync", ...args, dir, "--json"], { env: { NODE_EXTRA_CA_CERTS: source.ca } })).json;
    const bodies = () =>
      source.takeRequests().filter(({ path, status }) => source.resources.has(path) && status === 200);
    await run(source.url);
    bodies();
    return { source, dir, run, bodies, https: `https://${host}` };
  }

  test.each(["md5", null])("keeps its files under their names (hash: %s)", async (hash) => {
    const { source, dir, run, bodies, https } = await underBoth(hash);
    source.url = https;
    for (const version of source.resources.values()) version.lastmod = undefined;
    source.put("/f0", "changed");
    expect(await run(https)).toMatchObject({ ok: true, reused: 12, withheld: 0 });
    expect([bodies().map(({ path }) => path), readTree(dir)]).toEqual([["/f0"], source.files()]);
    expect((await status({ dir })).sources).toMatchObject([{ url: `${https}/` }]);
  });

  test("gives the plain names back to files that were fetched beside the old ones", async () => {
    const { source, dir, run, https } = await underBoth("md5");
    const { entry, resources } = source;
    const old = [...resources].map(([path, version]) => entry.call(source, path, version));
    const list = source.resourceList.bind(source);
    source.url = https;
    source.resourceList = () =>
      list().replace("</urlset>", `${old.map(({ loc }) => `<url><loc>${loc}</loc></url>`).join("")}</urlset>`);
    await run();
    expect(Object.keys(readTree(dir))).toHaveLength(26);
    source.resourceList = list;
    expect(await run()).toMatchObject({ ok: true, deleted: 13 });
    expect(readTree(dir)).toEqual(source.files());
    expect(await audit({ dir, offline: true })).toMatchObject({ ok: true, checked: 13 });
  });
});

describe("a Source that moves to another host", () => {
  async function moving(hash, options) {
    const mirror = await mirrored(numbered(12), { hash }, { allowHosts: ["127.0.0.2"], token: "secret", ...options });
    const { resources, history, clock } = mirror.source;
    return { ...mirror, next: await Source.of({}, { hash, resources, history, clock }, "127.0.0.2") };
  }

  test.each(["md5", null])("is followed by its permanent redirect, without credentials (hash: %s)", async (hash) => {
    const { source, next, dir, run } = await moving(hash);
    source.lookUp = (path) => ({ status: 301, headers: { location: next.url + path } });
    expect(codes((await run({ token: "secret" })).warnings)).toContain("source-moved");
    await source.close();
    next.put("/more", "more");
    expect(await run({ url: source.url, token: "secret" })).toMatchObject({ ok: true, warnings: [] });
    expect(await run({ baseline: true, token: "secret" })).toMatchObject({ ok: true, warnings: [] });
    expect(readTree(dir)).toEqual(next.files());
    expect(next.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
    const bodies = next.requests.filter(({ path, status }) => next.resources.has(path) && status === 200);
    expect(bodies.map(({ path }) => path)).toEqual(["/more"]);
  });

  test("is not moved by a temporary redirect", async () => {
    const { source, next, dir, run } = await moving("md5");
    source.lookUp = (path) => ({ status: 302, headers: { location: next.url + path } });
    expect(codes((await run()).warnings)).not.toContain("source-moved");
    expect((await status({ dir })).sources).toMatchObject([{ movedTo: null }]);
  });

  test("is moved by command where nothing announces it, and keeps its mapping", async () => {
    const source = await Source.of(numbered(12));
    const next = await Source.of(numbered(12));
    const dir = tempDir();
    await sync({ url: source.url, dir, map: { [source.url]: "." } });
    const before = readTree(dir);
    await source.close();
    expect(await rsmirror(["move", source.url, next.url, dir])).toMatchObject({ code: 0 });
    expect(await sync({ dir })).toMatchObject({ ok: true, reused: 12 });
    expect([next.takeDownloads(), readTree(dir)]).toEqual([[], before]);
    await expect(move({ dir, url: "http://unknown.invalid/", to: next.url })).rejects.toMatchObject({ code: "usage" });
  });
});

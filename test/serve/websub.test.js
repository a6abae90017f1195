import { expect, test } from "vitest";
import { log, ls, status, sync } from "../../dist/index.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { time, urlset } from "../support/xml.js";
import { eventually, Hub, mirrorOf, PushingSource, served, treeOf } from "./support.js";

async function setUp({ lease = 3600, token, prepare, ...settings } = {}) {
  const hub = Object.assign(await Hub.start(), { lease });
  const source = await PushingSource.of({ "/a": "a", "/b": "b" }, { hubUrl: `${hub.url}/`, ...settings });
  source.notified = source.clock;
  prepare?.(source, hub);
  const dir = tempDir();
  await sync({ url: source.url, dir, token });
  const server = await served(dir, { token });
  await eventually(() => hub.subscriptions.size).toBe(source.channels.length);
  // The first poll, and the pull that follows a subscription.
  await eventually(() => server.metric("pulls_total")).toBeGreaterThanOrEqual(2);
  const requests = source.takeRequests();
  const push = (body = source.payload(), options = undefined) => hub.deliver(source.topic, body, options);
  const converged = () => eventually(() => treeOf(dir)).toEqual(source.files());
  const position = async () => (await status({ dir })).sources[0].sets[0].position;
  const applied = () => eventually(position).toBe(time(source.clock));
  return { hub, source, dir, server, requests, push, converged, applied };
}

test("changes are applied from notifications alone, and the next pull has nothing to fetch", async () => {
  const { source, dir, server, push, converged, applied } = await setUp();
  for (const [index, method] of ["sha1", "sha256", "sha384", "sha512"].entries()) {
    source.put("/a", method);
    source.put(`/new${index}`, "new");
    if (index === 2) source.delete("/b");
    expect(await push(undefined, { method })).toBe(202);
    await converged();
  }
  await applied();
  expect(source.takePaths().filter((path) => !/^\/(a|new\d)$/.test(path))).toEqual([]);
  await server.close();
  expect(await sync({ dir })).toMatchObject({
    ok: true,
    created: 0,
    updated: 0,
    deleted: 0,
    sets: [{ method: "incremental" }],
  });
  expect(source.takeDownloads()).toEqual([]);
});

test("other sets and what a pull remembers are left alone", async () => {
  const { source, dir, server, push, applied } = await setUp({
    prepare(source) {
      const sets = ["capabilitylist", "other"].map((name) => ({ loc: `${source.url}/${name}.xml` }));
      source.routes.set("/.well-known/resourcesync", urlset({ capability: "description" }, sets));
      source.routes.set(
        "/other.xml",
        urlset(source.head("resourcelist", { at: time(0) }), [{ loc: `${source.url}/o` }]),
      );
      source.routes.set("/o", "other");
    },
  });
  // The Change List lags behind the channel.
  const list = source.changeList();
  source.hooks.set("/changelist.xml", list);
  source.put("/a", "pushed");
  await push();
  await applied();
  await server.close();
  source.hooks.clear();
  source.changeList = () => list;
  expect(await sync({ dir })).toMatchObject({ ok: true, updated: 0 });
  expect(source.takeRequests().find(({ path }) => path === "/changelist.xml").status).toBe(304);
  expect(readTree(dir)).toEqual({ ...source.files(), [`${source.folder}/o`]: "other" });
});

test("a forged, unsigned or malformed notification changes nothing", async () => {
  const { source, dir, server, hub, push } = await setUp();
  const head = source.head("change-notification", { from: time(source.clock), until: time(source.clock + 10) });
  const forged = urlset(head, [
    { loc: `${source.url}/a`, change: "deleted" },
    { loc: `${source.url}/planted`, change: "created" },
  ]);
  for (const options of [{ secret: "wrong" }, { secret: null }, { method: "md5" }])
    expect(await push(forged, options)).toBe(202);
  await push(forged.slice(0, -12));
  await push(forged.replace(time(source.clock + 10), "2999-01-01T00:00:00Z"));
  await push(forged.replace("change-notification", "resourcelist"));
  expect(await push(forged, { callback: `${server.url}websub/unknown` })).toBe(410);
  const { callback } = hub.subscriptions.get(source.topic);
  for (const query of [`subscribe&hub.topic=${source.url}/`, `unsubscribe&hub.topic=${source.topic}`])
    expect((await fetch(`${callback}?hub.challenge=x&hub.mode=${query}`)).status).toBe(404);
  await eventually(() => server.metric("pulls_total")).toBeGreaterThanOrEqual(3);
  const counts = ["unsigned", "malformed", "pulled", "accepted"].map((outcome) =>
    server.metric("notifications_total", outcome),
  );
  expect(await Promise.all(counts)).toEqual([3, 1, 2, 0]);
  expect(await collect(log({ dir }))).toHaveLength(2);
  expect(source.takeDownloads()).toEqual([]);
});

test("a hub that does not sign is still followed, by pulls", async () => {
  const { source, push, converged } = await setUp();
  source.delete("/a");
  await push(undefined, { secret: null });
  await converged();
});

test("a gap starts a pull, and late or repeated notifications undo nothing", async () => {
  const { source, dir, server, push, converged, applied } = await setUp();
  source.delete("/a");
  source.put("/b", "old");
  source.put("/c", "only in the lost one");
  const late = source.payload();
  source.put("/a", "back");
  source.put("/b", "new");
  const next = source.payload();
  await push(next);
  await converged();
  await applied();
  const journal = await collect(log({ dir }));
  source.takePaths();
  for (const body of [late, next, late]) await push(body);
  source.put("/d", "after them");
  await push();
  await applied();
  expect((await collect(log({ dir }))).slice(journal.length)).toMatchObject([{ url: `${source.url}/d` }]);
  expect(source.takePaths()).toEqual(["/d"]);
  expect(await server.metric("notifications_total", "repeated")).toBe(2);
});

test("without a Change List, a late notification fills the gap and an old listing undoes nothing", async () => {
  const { source, dir, server, push, converged, applied } = await setUp({
    capabilities: ["resourcelist"],
    prepare: (source) => source.freezeListing(),
  });
  source.delete("/a");
  source.put("/c", "late");
  source.delete("/b");
  const late = source.payload();
  source.put("/a", "back");
  await push();
  await applied();
  await push(late);
  await converged();
  await server.close();
  await sync({ dir, baseline: true });
  expect(readTree(dir)).toEqual(source.files());
});

test("a version that is overtaken waits on the retry list only until the next notification", async () => {
  const { source, dir, push, converged, applied } = await setUp();
  source.put("/a", "never seen");
  source.put("/brief", "never seen");
  const first = source.payload();
  source.put("/a", "final");
  source.delete("/brief");
  await push(first);
  await eventually(async () => (await status({ dir })).pending).toBe(2);
  await push();
  await applied();
  await converged();
  expect((await status({ dir })).pending).toBe(0);
});

test("a framework notification starts a pull, and a channel that is withdrawn is left", async () => {
  const { source, hub, push, converged } = await setUp({ channels: ["change-notification", "framework-notification"] });
  source.put("/c", "c");
  source.channels = ["framework-notification"];
  const entry = { loc: `${source.url}/capabilitylist.xml`, change: "updated", capability: "capabilitylist" };
  await hub.deliver(`${source.url}/framework-notification`, urlset(source.head("framework-notification"), [entry]));
  await converged();
  await eventually(() => push("")).toBe(410);
});

test("the lease is renewed, and a denial is reported", async () => {
  const { source, hub, server } = await setUp({ lease: 1 });
  await eventually(() => hub.verified).toBeGreaterThanOrEqual(3);
  hub.hooks.set("/", { status: 202 });
  const query = new URLSearchParams({ "hub.mode": "denied", "hub.topic": source.topic, "hub.reason": "quota" });
  expect((await fetch(`${hub.subscriptions.get(source.topic).callback}?${query}`)).status).toBe(200);
  expect(server.log.join()).toMatch(/\[not-subscribed\] .* denies our subscription .*"quota"/);
  await eventually(() => server.metric("subscriptions")).toBe(0);
});

test("the topic's Link headers name the hub and the topic, and the hub gets no credentials", async () => {
  const { source, hub, requests } = await setUp({
    token: "secret",
    prepare(source, hub) {
      const link = `<${source.url}/canonical>; rel="self", <${hub.url}/moved>; rel="hub"`;
      source.routes.set("/change-notification", { headers: { link } });
      hub.hooks.set("/moved", { status: 308, headers: { location: "/real" } });
    },
  });
  expect([...hub.subscriptions.keys()]).toEqual([`${source.url}/canonical`]);
  expect(hub.requests.map(({ path, headers }) => [path, headers.authorization])).toEqual([
    ["/moved", undefined],
    ["/real", undefined],
  ]);
  expect(requests.filter(({ headers }) => headers.authorization !== "Bearer secret")).toEqual([]);
});

test.skipIf(process.platform !== "linux")("a hub on another private address needs --allow-host", async () => {
  const hub = await Hub.start("127.0.0.2");
  const source = await PushingSource.of({ "/a": "a" }, { hubUrl: `${hub.url}/` });
  const dir = await mirrorOf(source);
  const refusing = await served(dir);
  await eventually(() => refusing.log.join()).toMatch(/Cannot subscribe .*--allow-host/);
  await refusing.close();
  expect(hub.requests).toEqual([]);
  await served(dir, { allowHosts: ["127.0.0.2"] });
  await eventually(() => hub.verified).toBe(1);
});

test("notifications respect the selection, and one that is too large starts a pull", async () => {
  const { source, dir, server, hub } = await setUp();
  await server.close();
  await sync({ dir, exclude: ["*.tmp"] });
  const again = await served(dir);
  await eventually(() => hub.verified).toBe(2);
  await eventually(() => again.metric("pulls_total")).toBe(2);
  source.put("/x.tmp", "x");
  source.put("/c", "c");
  await hub.deliver(source.topic, source.payload());
  await eventually(async () => (await collect(ls({ dir }))).map(({ url }) => url.at(-1))).toEqual(["a", "b", "c"]);
  source.put("/d", "d");
  // The connection may close before the client has sent it all.
  expect(await hub.deliver(source.topic, " ".repeat(10_000_001)).catch(() => 413)).toBe(413);
  await eventually(() => collect(ls({ dir }))).toHaveLength(4);
});

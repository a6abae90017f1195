import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { forget, serve, status, sync } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { PASS, Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { caughtUp, eventually, mirrorOf, served, treeOf } from "./support.js";

/** Holds the next request for a path until `release` is called. */
function stall(source, path) {
  const gate = {};
  gate.reached = new Promise((reached) => {
    source.failNext(path, () => {
      reached();
      return new Promise((resolve) => Object.assign(gate, { release: () => resolve(PASS) }));
    });
  });
  return gate;
}

const tickets = (dir) => readdirSync(join(dir, ".rsmirror/lock"));

describe("polling", () => {
  test("goes on while one source hangs and another fails", async () => {
    const [hanging, failing, well] = await Promise.all([1, 2, 3].map(() => Source.of({ "/a": "a" })));
    const dir = await mirrorOf(hanging, failing, well);
    hanging.put("/slow", "slow");
    const gate = stall(hanging, "/slow");
    failing.hooks.set("/.well-known/resourcesync", { status: 500 });
    const server = await served(dir, { every: 100 });
    await gate.reached;
    for (const body of ["1", "2"]) {
      well.put("/a", body);
      await eventually(() => server.read(`files/${well.folder}/a`)).toBe(body);
    }
    await eventually(() => server.log.join()).toContain(`Cannot sync ${failing.url}/`);
    expect(await (await server.get("healthz")).json()).toEqual({ ok: true });
    expect(await server.metric("in_sync")).toBe(1);
    gate.release();
    failing.hooks.clear();
    await eventually(() => server.metric("in_sync")).toBe(3);
  });

  test("lets two sources that list one URL take turns", async () => {
    const [home, other] = [await Source.of({ "/a": "a" }), await Source.of()];
    other.entry = (path, version) => home.entry(path, version);
    other.put("/a", "a");
    const dir = await mirrorOf(home, other);
    for (const source of [home, other]) source.put("/both", "both");
    const server = await served(dir);
    await eventually(() => server.metric("pulls_total")).toBe(2);
    expect((await status({ dir })).sources).toMatchObject([{ files: 2 }, { files: 2 }]);
  });

  test("holds the lock only while it writes, and waits for another writer", async () => {
    const source = await Source.of({ "/a": "a" });
    const dir = await mirrorOf(source);
    const server = await served(dir);
    await eventually(() => server.metric("pulls_total")).toBe(1);
    await eventually(() => tickets(dir)).toEqual([]);
    source.put("/a", "new");
    await Mirror.use({ dir }, { mode: "write" }, async () => {
      await server.ping(source.url);
      await eventually(() => server.log.join()).toMatch(/Another rsmirror is writing/);
      expect(await server.read(`files/${source.folder}/a`)).toBe("a");
    });
    await eventually(() => treeOf(dir)).toEqual(source.files());
  });

  test("rebuilds a state that is damaged while it runs", async () => {
    const source = await Source.of({ "/a": "a" });
    const dir = await mirrorOf(source);
    const server = await served(dir);
    await eventually(() => server.metric("pulls_total")).toBe(1);
    await eventually(() => tickets(dir)).toEqual([]);
    writeFileSync(join(dir, ".rsmirror/state/data.mdb"), Buffer.alloc(20_000, 7));
    await eventually(() => server.log.join()).toMatch(/was damaged/);
    await eventually(() => server.read(`files/${source.folder}/a`)).toBe("a");
    await eventually(async () => (await server.get("healthz")).status).toBe(200);
  });
});

describe("a ping", () => {
  test("syncs a source that is followed, and fetches nothing else", async () => {
    const [source, stranger] = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" })];
    const dir = await mirrorOf(source);
    const server = await served(dir);
    const post = async (body) => (await server.get("collector", { method: "POST", body })).status;
    for (const feed of [stranger.url, `${source.url}/a`, "no URL"]) expect((await server.ping(feed)).status).toBe(403);
    expect([await post("url=x"), await post("x".repeat(9000)), (await server.get("collector")).status]).toEqual([
      400, 413, 405,
    ]);
    await eventually(() => server.metric("pulls_total")).toBe(1);
    source.put("/a", "new");
    expect((await server.ping(`${source.url}/capabilitylist.xml`)).status).toBe(202);
    await eventually(() => treeOf(dir)).toEqual(source.files());
    expect(stranger.requests).toEqual([]);
  });

  test("during a run queues one more, however often it comes", async () => {
    const source = await Source.of({ "/a": "a" });
    const dir = await mirrorOf(source);
    source.put("/slow", "slow");
    const gate = stall(source, "/slow");
    const server = await served(dir);
    await gate.reached;
    source.put("/later", "later");
    const statuses = [];
    while (statuses.at(-1) !== 429) statuses.push((await server.ping(source.url)).status);
    expect(statuses.slice(0, 50)).toEqual(Array(50).fill(202));
    gate.release();
    await eventually(() => server.metric("pulls_total")).toBe(2);
    expect(readTree(dir)).toEqual(source.files());
    await server.close();
    expect((await status({ dir })).runs).toHaveLength(3);
  });

  test("of ours carries a change down a chain of mirrors", async () => {
    const source = await Source.of({ "/a": "a", "/b": "b" });
    const [dir, downDir] = [await mirrorOf(source), tempDir()];
    const first = await served(dir);
    await sync({ url: first.url, dir: downDir, map: { [`${first.url}files/`]: "." } });
    const down = await served(downDir);
    await eventually(() => down.metric("pulls_total")).toBe(1);
    await first.close();
    source.delete("/a");
    await served(dir, { listen: new URL(first.url).host, notify: [`${down.url}collector`] });
    await eventually(() => treeOf(downDir)).toEqual(source.files());
  });
});

test("a token goes only to the source that was given it, and is not stored", async () => {
  const [closed, open, consumer] = [
    await Source.of({ "/a": "a" }),
    await Source.of({ "/b": "b" }),
    await Server.start(),
  ];
  const pings = [];
  consumer.routes.set("/", async (request) => {
    pings.push([await text(request), request.headers.authorization, request.headers["x-key"]]);
    return { status: 202 };
  });
  const dir = await mirrorOf(open);
  const credentials = { token: "hush-hush", headers: { "X-Key": "hush-hush" } };
  await sync({ url: closed.url, dir, ...credentials });
  closed.takeRequests();
  const server = await served(dir, { ...credentials, notify: [consumer.url] });
  for (const source of [closed, open]) source.put("/c", "c");
  await caughtUp(server, dir, closed, open);
  await eventually(() => pings[0]).toEqual([
    `feed=${encodeURIComponent(`${server.url}feed/current`)}`,
    undefined,
    undefined,
  ]);
  await server.close();
  const sent = (source) => [
    ...new Set(source.requests.map(({ headers }) => `${headers.authorization} ${headers["x-key"]}`)),
  ];
  expect([sent(closed), sent(open)]).toEqual([["Bearer hush-hush hush-hush"], ["undefined undefined"]]);
  expect(readFileSync(join(dir, ".rsmirror/state/data.mdb"), "latin1") + server.log).not.toContain("hush-hush");
});

test("audits repair, their report is served, and a restart does not repeat one", async () => {
  const source = await Source.of({ "/a": "right" });
  const dir = await mirrorOf(source);
  const report = join(tempDir(), "audit.csv");
  const plain = await served(dir);
  expect((await plain.get("report")).status).toBe(404);
  await plain.close();
  writeFileSync(join(dir, source.folder, "a"), "wrong");
  const options = { auditEvery: 3_600_000, repair: true, report: [report] };
  const server = await served(dir, options);
  await eventually(() =>
    Mirror.use({ dir }, { mode: "read" }, ({ state }) => state.meta.get("serve:audited")),
  ).toBeDefined();
  expect(await (await server.get("report.json")).json()).toMatchObject({ ok: true, repaired: 1 });
  expect(await server.read("report")).toMatch(/^<!doctype html>/);
  expect(await server.read("metrics")).toMatch(/^rsmirror_repaired_findings{.*} 1$/m);
  expect([existsSync(report), readTree(dir)]).toEqual([true, source.files()]);
  await server.close();
  const again = await served(dir, options);
  await eventually(() => again.metric("pulls_total")).toBe(1);
  await again.ping(source.url);
  await eventually(() => again.metric("pulls_total")).toBe(2);
  await again.close();
  expect((await status({ dir })).runs.filter(({ command }) => command === "audit")).toHaveLength(1);
});

test("a client that asks too often is told to wait", async () => {
  const server = await served(await mirrorOf(await Source.of({ "/a": "a" })), { clientRate: 1 });
  const answers = await Promise.all(Array.from({ length: 30 }, () => server.get("healthz")));
  expect(answers.find((answer) => answer.status === 429).headers.get("retry-after")).toBe("1");
});

test("wrong options and a directory that is no mirror are refused before it listens", async () => {
  const dir = await mirrorOf(await Source.of({ "/a": "a" }));
  const wrong = [
    { every: 0 },
    { listen: "x" },
    { publicUrl: "x" },
    { notify: ["x"] },
    { contact: "x" },
    { report: ["r.html"] },
  ];
  for (const options of [...wrong, { republish: ["https://example.org/"] }])
    await expect(serve({ dir, listen: "0", ...options })).rejects.toMatchObject({ code: "usage" });
  await expect(serve({ dir: tempDir(), listen: "0" })).rejects.toMatchObject({ code: "not-a-mirror" });
});

test("the command listens on loopback, and SIGTERM in a download stops it with its progress kept", async () => {
  const source = await Source.of({ "/a": "a" });
  const dir = await mirrorOf(source);
  source.put("/slow", "slow");
  const gate = stall(source, "/slow");
  const run = rsmirror(["serve", dir, "--listen", "0", "--every", "1h", "--json"]);
  await once(run.child.stdout, "readable");
  await gate.reached;
  run.child.kill("SIGTERM");
  const { code, json, stderr } = await run;
  expect([code, json.url, tickets(dir)]).toEqual([0, expect.stringMatching(/^http:\/\/127\.0\.0\.1:\d+\/$/), []]);
  expect(stderr).not.toContain("warning");
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 1 });
});

test("a token is for one origin, unless the operator names more", async () => {
  const [first, second] = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" })];
  const dir = tempDir();
  for (const source of [first, second]) await sync({ url: source.url, dir, token: source.folder });
  await expect(serve({ dir, listen: "0", token: "first" })).rejects.toThrow(/--credentials-for/);
  for (const source of [first, second]) source.takeRequests();
  const server = await served(dir, { token: "first", credentialsFor: [first.url], auditEvery: 3_600_000 });
  await eventually(() => server.read("metrics")).toContain("rsmirror_checked_files");
  expect(first.requests[0].headers.authorization).toBe("Bearer first");
  expect(new Set(second.requests.map(({ headers }) => headers.authorization))).toEqual(new Set([undefined]));
});

test("a source that takes the only one's place does not inherit its token", async () => {
  const [first, second] = [await Source.of({ "/a": "a" }), await Source.of({ "/b": "b" })];
  const dir = await mirrorOf(first);
  const server = await served(dir, { token: "first" });
  await eventually(() => server.metric("pulls_total")).toBe(1);
  for (const work of [() => forget({ url: first.url, dir }), () => sync({ url: second.url, dir })])
    await eventually(() => work().then(({ ok }) => ok, String)).toBe(true);
  await eventually(() => server.metric("pulls_total", second.url)).toBe(1);
  expect(new Set(second.requests.map(({ headers }) => headers.authorization))).toEqual(new Set([undefined]));
});

import { mkdirSync, readdirSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { log, ls, status, sync } from "../../dist/index.js";
import { Lock } from "../../dist/mirror/control/lock.js";
import { COMMAND, collect, readTree, rsmirror, run, tempDir } from "../support/mirror.js";
import { rounds, SOAK, SOAK_TIMEOUT } from "../support/soak.js";
import { Source } from "../support/source.js";
import { gate, UNSHARE, works } from "../support/system.js";

const CONTAINER = [...UNSHARE, "--pid", "--uts", "--fork", "--kill-child", "sh", "-c", 'hostname "$0" && exec "$@"'];
const containers = works(...CONTAINER, "box", "true");
const inContainer = (host, args) => run([...CONTAINER, host, ...COMMAND, ...args]);

/** A mirror of one file, and a Source whose next file is held back. */
async function halfWay() {
  const source = await Source.of({ "/a": "a" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  source.put("/b", "b");
  return { source, dir, held: gate(source, "/b") };
}

test("while one writes, another writer ends with 4, and status, ls and log work", async () => {
  const { source, dir, held } = await halfWay();
  const first = rsmirror(["sync", dir]);
  await held.reached;
  const commands = [["sync"], ["forget", source.url], ["status"], ["ls"], ["log"]];
  const [second, forgetting, ...readers] = await Promise.all(
    commands.map((args) => rsmirror([...args, dir, "--json"])),
  );
  expect([second.code, forgetting.code, second.json.error.code]).toEqual([4, 4, "locked"]);
  expect(second.stderr).toContain(`process ${first.child.pid} `);
  expect(readers.map(({ code, json }) => [code, json])).toMatchObject([
    [0, { files: 1 }],
    [0, { url: `${source.url}/a` }],
    [0, { seq: 1 }],
  ]);
  held.open();
  expect((await first).code).toBe(0);
  expect(readTree(dir)).toEqual(source.files());
});

test("of two writers started at once on a new mirror, one does the job", { timeout: SOAK_TIMEOUT }, async () => {
  for (let round = 0; round < rounds(1); round++) {
    const source = await Source.of({ "/a": "a" });
    const dir = join(tempDir(), "mirror");
    const held = gate(source, "/a");
    const both = [0, 1].map(() => rsmirror(["sync", source.url, dir]));
    expect((await Promise.race(both)).code).toBe(4);
    held.open();
    expect((await Promise.all(both)).map(({ code }) => code).sort()).toEqual([0, 4]);
    expect([readTree(dir), source.takeDownloads()]).toEqual([source.files(), ["/a"]]);
  }
});

test("of many contenders, exactly one gets the lock, however long its path", { timeout: SOAK_TIMEOUT }, async () => {
  const directory = join(tempDir(), "long".repeat(50));
  for (let round = 0; round < rounds(3); round++) {
    const outcomes = await Promise.allSettled(Array.from({ length: 6 }, () => Lock.acquire(directory, "it")));
    expect(outcomes.map(({ reason }) => reason?.code ?? "held").sort()).toEqual(["held", ...Array(5).fill("locked")]);
    for (const { value } of outcomes) value?.release();
    expect(readdirSync(directory)).toEqual([]);
  }
});

test("a stopped holder keeps the lock, and a killed one does not", async () => {
  const { source, dir, held } = await halfWay();
  const first = rsmirror(["sync", dir]);
  await held.reached;
  first.child.kill("SIGSTOP");
  await expect(sync({ dir })).rejects.toMatchObject({ code: "locked" });
  first.child.kill("SIGKILL");
  await first;
  held.open();
  writeFileSync(join(dir, ".rsmirror/lock/killed-sooner.new"), "");
  expect(await sync({ dir })).toMatchObject({ ok: true, created: 1 });
  expect([readTree(dir), readdirSync(join(dir, ".rsmirror/lock"))]).toEqual([source.files(), []]);
});

test("a holder on another machine counts while it touches its ticket", async () => {
  const directory = tempDir();
  const ticket = join(directory, "0123.json");
  writeFileSync(ticket, JSON.stringify({ pid: 7, host: "far", started: "then", kernel: "another" }));
  const heartbeat = setInterval(() => utimesSync(ticket, new Date(), new Date()), 20);
  onTestFinished(() => clearInterval(heartbeat));
  await expect(Lock.acquire(directory, "it")).rejects.toThrow("process 7 on far");
});

test.skipIf(SOAK <= 1)("and is taken for dead after 30 seconds without (only when soaking)", async () => {
  const directory = tempDir();
  writeFileSync(
    join(directory, "0123.json"),
    JSON.stringify({ pid: 7, host: "far", started: "then", kernel: "another" }),
  );
  const started = performance.now();
  (await Lock.acquire(directory, "it")).release();
  expect(performance.now() - started).toBeGreaterThan(29_000);
  expect(readdirSync(directory)).toEqual([]);
});

test("a writer whose lock was taken away commits nothing more", async () => {
  const { dir, held } = await halfWay();
  const running = sync({ dir });
  await held.reached;
  const directory = join(dir, ".rsmirror/lock");
  // An empty ticket is a dead one's.
  for (const name of readdirSync(directory)) if (name.endsWith(".json")) writeFileSync(join(directory, name), "");
  const rival = await Lock.acquire(directory, "it");
  const partial = join(dir, ".rsmirror/state/rsmirror-scratch/rival");
  mkdirSync(partial, { recursive: true });
  held.open();
  await expect(running).rejects.toMatchObject({ code: "lock-lost" });
  expect(readdirSync(partial)).toEqual([]);
  rival.release();
  expect(Object.values(readTree(dir))).toEqual(["a"]);
});

test.skipIf(!containers)("containers whose processes are all PID 1 read beside a writer, and outlive it", async () => {
  const { source, dir, held } = await halfWay();
  const first = inContainer("one", ["sync", dir]);
  await held.reached;
  const [second, ...readers] = await Promise.all(
    ["sync", "status", "ls"].map((name) => inContainer("two", [name, dir, "--json"])),
  );
  expect([second.code, second.stderr]).toEqual([4, expect.stringContaining("process 1 on one")]);
  expect(readers.map(({ code, json }) => [code, json])).toMatchObject([
    [0, { files: 1 }],
    [0, { length: 1 }],
  ]);
  first.child.kill("SIGKILL");
  await first;
  held.open();
  expect((await inContainer("three", ["sync", dir])).code).toBe(0);
  expect(readTree(dir)).toEqual(source.files());
});

const READ_ONLY = [
  ...UNSHARE,
  "--mount",
  "sh",
  "-c",
  'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"',
];

test("readers work on a read-only file system, and a writer says why it cannot", async ({ skip }) => {
  const { dir } = await halfWay();
  skip(!works(...READ_ONLY, dir, "true"), "needs a mount namespace");
  const names = ["sync", "status", "ls", "log"];
  const [writer, ...readers] = await Promise.all(
    names.map((name) => run([...READ_ONLY, dir, ...COMMAND, name, dir, "--json"])),
  );
  expect([writer.code, writer.stderr]).toEqual([1, expect.stringContaining("read-only file system")]);
  expect(readers.map(({ json }) => json)).toMatchObject([{ files: 1 }, { length: 1 }, { seq: 1 }]);
});

test("readers and a writer overlap in one process, in either order", { timeout: SOAK_TIMEOUT }, async () => {
  const source = await Source.of({ "/a": "a", "/b": "b" });
  const dir = tempDir();
  await sync({ url: source.url, dir });
  const lasting = log({ dir });
  await lasting.next();
  for (let round = 0; round < rounds(12); round++) {
    source.put(`/new${round}`, `new ${round}`);
    const held = gate(source, `/new${round}`);
    const reader = ls({ dir });
    if (round & 1) await reader.next();
    const writer = sync({ dir });
    await held.reached;
    if (!(round & 1)) await reader.next();
    expect(await status({ dir })).toMatchObject({ files: 2 + round });
    if (round === 0) await expect(sync({ dir })).rejects.toMatchObject({ code: "locked" });
    const early = round & 2 ? await collect(reader) : undefined;
    held.open();
    expect(await writer).toMatchObject({ ok: true, created: 1 });
    expect(early ?? (await collect(reader))).toHaveLength(1 + round);
    expect(await status({ dir })).toMatchObject({ files: 3 + round });
  }
  expect(await collect(lasting)).toMatchObject([{ seq: 2 }]);
  expect(readFileSync(join(dir, source.folder, "new0"), "utf8")).toBe("new 0");
});

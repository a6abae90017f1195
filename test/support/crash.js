import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { afterAll, expect } from "vitest";
import { audit, log, ls, status, sync } from "../../dist/index.js";
import { DumpSource } from "./dump-source.js";
import { COMMAND, collect, readTrash, readTree, run, tempDir } from "./mirror.js";
import { Source } from "./source.js";
import { works } from "./system.js";
import { digest } from "./xml.js";

export const canInject = process.platform === "linux" && works("cc", "--version");

let build;
afterAll(() => build && rmSync(build, { recursive: true }));

/** Runs the command so that call number `at` of a kind fails with `error`, or without one is met by SIGKILL. */
export function runWithFault(args, dir, { call, at, error, hardLinks = true }) {
  if (!build) {
    build = mkdtempSync(join(tmpdir(), "rsmirror-test-"));
    const source = fileURLToPath(new URL("faults.c", import.meta.url));
    execFileSync("cc", ["-shared", "-fPIC", "-o", join(build, "faults.so"), source, "-ldl"]);
  }
  return run([...COMMAND, ...args, "--json"], {
    LD_PRELOAD: join(build, "faults.so"),
    UV_USE_IO_URING: "0",
    FAULT_DIR: dir,
    FAULT_CALL: call,
    FAULT_AT: String(at),
    FAULT_ERRNO: String(constants.errno[error] ?? 0),
    ...(hardLinks ? {} : { FAULT_NO_LINKS: "1" }),
  });
}

/** How many calls of a kind a run with `at: 0` has made. */
export const countCalls = (stderr, call) => stderr.split(`call ${call}\n`).length - 1;

export const bodyOf = (path, version, size = 3000) => `${path} version ${version}\n`.repeat(size).slice(0, size);

/** A Source of `count` files in a few directories. One is too long for a single write. */
export function sourceOf(count, Kind = Source, settings = {}) {
  const paths = Array.from({ length: count }, (_, n) => `/d${n % 3}/e${n % 2}/f${n}`);
  const size = (n) => (n === 7 ? 400_000 : 3000);
  return Kind.of(Object.fromEntries(paths.map((path, n) => [path, bodyOf(path, 1, size(n))])), settings);
}

/**
 * Each makes a Source, and in `dir` the mirror as it is before the run. It returns the `source`, and where they are not
 * those of a sync, the run's `args(dir)` and how to `finish(dir)` the job.
 */
export const SCENARIOS = {
  async baseline(_, count) {
    return { source: await sourceOf(count) };
  },
  async incremental(dir, count, settings) {
    const source = await sourceOf(count, Source, settings);
    await sync({ url: source.url, dir });
    [...source.resources.keys()].forEach((path, n) => {
      if (n % 3 === 0) source.delete(path);
      else if (n % 3 === 1) source.put(path, bodyOf(path, 2));
      else source.put(`/new${path}`, bodyOf(path, 3));
    });
    return { source };
  },
  hashless: (dir, count) => SCENARIOS.incremental(dir, count, { hash: null }),
  async renaming(dir, count) {
    const source = await sourceOf(count, Source, { capabilities: ["resourcelist"] });
    await sync({ url: source.url, dir });
    [...source.resources].forEach(([path, { body }], n) => {
      source.delete(path);
      // Some are new, so that there are requests to be killed after.
      source.put(`/new${path}`, n % 9 === 2 ? bodyOf(path, 2) : body);
    });
    return { source };
  },
  async dump(_, count) {
    const source = await sourceOf(count, DumpSource);
    source.publishDump({ perPackage: Math.ceil(count / 3) });
    // What the dump lacks or has in an old version comes one by one, so there are requests to be killed after.
    [...source.resources.keys()].forEach((path, n) => {
      if (n % 3 > 0) source.put(n % 3 === 1 ? path : `/new${path}`, bodyOf(path, 2));
    });
    return { source };
  },
  async repair(dir, count) {
    const source = await sourceOf(count);
    await sync({ url: source.url, dir });
    Object.entries(source.files()).forEach(([path, body], n) => {
      if (n % 3 === 0) rmSync(join(dir, path));
      else if (n % 3 === 1) writeFileSync(join(dir, path), body.toUpperCase());
    });
    return { source, args: (dir) => ["audit", dir, "--repair"], finish: (dir) => audit({ dir, repair: true }) };
  },
};

/** A scenario that can be played many times, each on a new copy of its mirror. */
export async function stage(name, count) {
  const root = tempDir();
  const template = join(root, "template");
  const scenario = await SCENARIOS[name](template, count);
  const {
    source,
    args = (dir) => ["sync", source.url, dir],
    finish = (dir) => sync({ url: source.url, dir }),
  } = scenario;
  const algorithm = source.hash ?? "sha-256";
  const hashOf = (body) => digest(algorithm, body);
  const before = existsSync(template) ? readTree(template) : {};
  const after = source.files();
  const logged = existsSync(template) ? (await status({ dir: template })).seq : 0;
  const recorded = new Map((await records(template)).map(({ path, hashes }) => [path, hashes[algorithm]]));
  const changed = [...new Set([...recorded.keys(), ...Object.keys(after)])].filter(
    (path) => recorded.get(path) !== (after[path] && hashOf(after[path])),
  );
  const dir = join(root, "mirror");
  const reasonOf = (path) =>
    !(path in after) ? "deleted" : hashOf(before[path]) === recorded.get(path) ? "replaced" : "damaged";
  const leaving = Object.keys(before).filter((path) => before[path] !== after[path]);
  /** What the trash must hold in the end. */
  const outgoing = Object.fromEntries(leaving.map((path) => [`${reasonOf(path)}/${path}`, before[path]]));
  const expectNothingLost = (tree, note) => {
    const trash = leaving.length > 0 ? readTrash(dir) : {};
    const lost = leaving.filter((path) => ![tree[path], trash[`${reasonOf(path)}/${path}`]].includes(before[path]));
    expect(lost, `${note}: versions that are neither in the tree nor in the trash`).toEqual([]);
  };
  return {
    source,
    dir,
    args: args(dir),
    reset() {
      rmSync(dir, { recursive: true, force: true });
      if (existsSync(template)) cpSync(template, dir, { recursive: true, preserveTimestamps: true });
    },
    /** Checks what a run that was cut short has left, and that the next one finishes the job. */
    async verify(note) {
      const tree = existsSync(dir) ? readTree(dir) : {};
      expectNothingLost(tree, `${note}, at once`);
      const partial = Object.keys(tree).filter((path) => tree[path] !== before[path] && tree[path] !== after[path]);
      expect(partial, `${note}: files that are no whole version`).toEqual([]);
      const vanished = Object.keys(before).filter((path) => path in after && !(path in tree));
      expect(vanished, `${note}: files that have vanished`).toEqual([]);
      // An old record may lag behind its file, but a new one must have its bytes.
      const fresh = (await records(dir)).filter(({ path, hashes }) => hashes[algorithm] !== recorded.get(path));
      const ahead = fresh.filter(({ path, hashes }) => hashOf(tree[path] ?? "") !== hashes[algorithm]);
      expect(ahead, `${note}: records without their bytes`).toEqual([]);

      source.takeRequests();
      const result = await finish(dir);
      expect(result.ok, `${note}: ${JSON.stringify(result)}`).toBe(true);
      expect(
        result.warnings.filter(({ code }) => /^(state-|foreign-)/.test(code)),
        note,
      ).toEqual([]);
      const downloads = source.takeDownloads().map((path) => source.folder + path);
      const again = downloads.filter((path) => path in after && tree[path] === after[path]);
      expect(again, `${note}: fetched again`).toEqual([]);
      expect(readTree(dir), note).toEqual(after);
      const held = (await records(dir)).map(({ path, hashes }) => [path, hashes[algorithm]]);
      expect(held.sort(), note).toEqual(
        Object.entries(after)
          .map(([path, body]) => [path, hashOf(body)])
          .sort(),
      );
      expect(await status({ dir }), note).toMatchObject({ files: held.length, pending: 0 });
      const journal = await collect(log({ dir, since: logged }));
      expect(journal.map(({ path }) => path).sort(), `${note}: journal`).toEqual(changed.sort());
      const trashed = Object.keys(readTree(`${dir}/.rsmirror/trash`));
      expect([readTrash(dir), trashed.length], `${note}: the trash`).toEqual([outgoing, Object.keys(outgoing).length]);
      const strays = Object.keys(readTree(join(dir, ".rsmirror"))).filter((path) => !KEPT.test(path));
      expect([strays, readdirSync(join(dir, ".rsmirror/tmp"))], `${note}: strays`).toEqual([[], []]);
    },
  };
}

const KEPT = /^(mirror\.json|own-hashes\.jsonl|state\/(data\.mdb|data\.mdb\.seal|lock\.mdb)|trash\/.*)$/;

async function records(dir) {
  try {
    return await collect(ls({ dir }));
  } catch (error) {
    if (error.code === "not-a-mirror") return [];
    throw error;
  }
}

import { existsSync, readFileSync, statfsSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { stage } from "../support/crash.js";
import { COMMAND, readTree, run, tempDir } from "../support/mirror.js";
import { works } from "../support/system.js";

const CALLS = "trace=/^(write|writev|pwrite64|pwritev|fsync|fdatasync|syncfs|rename(at2?)?|link(at)?|mkdir(at)?)$";
const STRACE = ["strace", "-f", "--seccomp-bpf", "-y", "-s", "0", "-e", CALLS];
const canTrace = works(...STRACE, "true");
const hasSyncfs = [0xef53, 0x58465342, 0x9123683e, 0x01021994, 0x794c7630].includes(statfsSync(tmpdir()).type);

/** The calls that succeeded, with the lines at which each began and ended. */
function parse(trace) {
  const begun = new Map();
  const calls = [];
  for (const [end, line] of trace.split("\n").entries()) {
    const [, thread, rest = ""] = /^(\d+) +(.*)/.exec(line) ?? [];
    if (rest.endsWith("<unfinished ...>")) begun.set(thread, { text: rest, start: end });
    const { text, start } = rest.startsWith("<...") ? begun.get(thread) : { text: rest, start: end };
    const name = /^\w+(?=\()/.exec(text)?.[0];
    if (!name || !/= \d+$/.test(rest)) continue;
    const paths = [...text.matchAll(/^(rename|link|mkdir)/.test(name) ? /"(\/[^"]*)"/g : /<(\/[^>]*)>/g)].map(
      (match) => match[1],
    );
    calls.push({ name, paths, start, end });
  }
  return calls;
}

/** The nearest directory above a path that was not removed for being empty. */
const surviving = (path) => (existsSync(dirname(path)) ? dirname(path) : surviving(dirname(path)));

/** Runs a scenario under strace, and checks each rename into the tree or the trash against the calls around it. */
async function traced(name, count, env) {
  const scene = await stage(name, count);
  scene.reset();
  const files = existsSync(scene.dir) ? Object.keys(readTree(scene.dir)) : [];
  const previous = new Set(files.map((path) => join(scene.dir, path)));
  const output = join(tempDir(), "trace");
  const result = await run([...STRACE, "-o", output, ...COMMAND, ...scene.args], { UV_USE_IO_URING: "0", ...env });
  expect(result.code, result.stderr).toBe(0);
  const calls = parse(readFileSync(output, "utf8"));
  const state = `${scene.dir}/.rsmirror/state/data.mdb`;
  const writesTo = (path) => calls.filter(({ name, paths }) => name.includes("write") && paths[0] === path);
  const stateWrites = writesTo(state);
  const syncOf = (path, after, before) =>
    calls.find(
      ({ name, paths, start, end }) =>
        start > after && end < before && (name === "syncfs" || (/^f(data)?sync$/.test(name) && paths[0] === path)),
    );
  const moves = calls.filter(
    ({ name, paths }) => name.startsWith("rename") && paths.some((path) => path.includes(scene.source.folder)),
  );
  const used = new Set();
  let replaced = 0;
  for (const { paths, start, end } of moves) {
    const [from, to] = paths;
    const intent = stateWrites.findLast((write) => write.end < start);
    const record = stateWrites.find((write) => write.start > end);
    if (from.includes("/.rsmirror/tmp/")) {
      // A download that could have been resumed was written elsewhere, and moved here when it was whole.
      const arrival = calls.find(({ name, paths }) => name.startsWith("rename") && paths[1] === from);
      const written = (arrival ?? writesTo(from).at(-1)).end;
      const synced = syncOf(from, written, intent.start);
      expect(synced, `${from} is synced before the intent that names it`).toBeDefined();
      expect(syncOf(dirname(from), written, intent.start), `and so is its name`).toBeDefined();
      expect(syncOf(state, synced.end, start), `the intent is synced before ${to} appears`).toBeDefined();
      used.add(synced.name);
      if (previous.has(to)) {
        const link = calls.find(({ name, paths }) => name.startsWith("link") && paths[0] === to);
        expect(link?.paths[1], `the previous ${to} is linked into the trash`).toContain("-replaced/");
        for (let directory = dirname(link.paths[1]); directory !== scene.dir; directory = dirname(directory)) {
          expect(syncOf(directory, link.end, start), `${directory} is synced before ${to} is replaced`).toBeDefined();
        }
        replaced++;
      }
    } else expect(syncOf(surviving(from), end, record.start), `the removal of ${from} is synced`).toBeDefined();
    for (let directory = dirname(to); directory.startsWith(scene.dir); directory = dirname(directory)) {
      expect(syncOf(directory, end, record.start), `${directory} is synced before the record of ${to}`).toBeDefined();
    }
    expect(syncOf(state, record.end, Number.POSITIVE_INFINITY), `the record of ${to} is synced`).toBeDefined();
  }
  expect([moves.length, replaced]).toEqual([count, name === "incremental" ? Math.round(count / 3) : 0]);
  await scene.verify(name);
  return used;
}

test.skipIf(!canTrace)("with few files, each is synced before the state names it", async () => {
  expect(await traced("incremental", 2)).toEqual(new Set(["fsync"]));
});

test.skipIf(!canTrace || !hasSyncfs)("with many, the file system is", async () => {
  expect(await traced("baseline", 400)).toContain("syncfs");
});

test.skipIf(!canTrace)("when syncing the file system fails, each file is synced instead", async () => {
  const bin = tempDir();
  writeFileSync(join(bin, "sync"), "#!/bin/sh\nexit 1\n", { mode: 0o755 });
  expect(await traced("baseline", 100, { PATH: `${bin}:${process.env.PATH}` })).toEqual(new Set(["fsync"]));
});

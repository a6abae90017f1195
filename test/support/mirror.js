import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const BIN = fileURLToPath(new URL("../../bin/rsmirror.js", import.meta.url));

/** A new directory, removed when the test ends. */
export function tempDir() {
  const directory = realpathSync(mkdtempSync(join(tmpdir(), "rsmirror-test-")));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** The text of every file under a directory by its relative path, without the mirror's own data. */
export function readTree(root) {
  const files = readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(root, join(entry.parentPath, entry.name)))
    .filter((path) => !path.startsWith(".rsmirror/"));
  return Object.fromEntries(files.map((path) => [path, readFileSync(join(root, path), "utf8")]));
}

/** The trash of a mirror, by `REASON/PATH`. */
export function readTrash(root) {
  const files = Object.entries(readTree(join(root, ".rsmirror/trash")));
  return Object.fromEntries(files.map(([path, text]) => [path.replace(/^[^-]*-/, ""), text]));
}

export async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

/** The environment of this process, without what would steer the command. */
export function cleanEnv(more = {}) {
  const kept = Object.entries(process.env).filter(([name]) => !/^RSMIRROR_|_proxy$/i.test(name));
  return { ...Object.fromEntries(kept), ...more };
}

export const COMMAND = [process.execPath, BIN];

/** Runs the built command. */
export const rsmirror = (args, { env, cwd } = {}) => run([...COMMAND, ...args], env, cwd);

/** Resolves to `{code, signal, stdout, stderr, json}`; the promise also has the `child`. */
export function run([file, ...args], env, cwd) {
  const child = spawn(file, args, { env: cleanEnv(env), cwd, stdio: ["ignore", "pipe", "pipe"] });
  const text = async (stream) => Buffer.concat(await collect(stream)).toString();
  const closed = new Promise((resolve) => child.on("close", (code, signal) => resolve({ code, signal })));
  onTestFinished(() => child.kill("SIGKILL"));
  const done = Promise.all([closed, text(child.stdout), text(child.stderr)]).then(([end, stdout, stderr]) => ({
    ...end,
    stdout,
    stderr,
    get json() {
      return JSON.parse(stdout);
    },
    get jsonLines() {
      return stdout
        .split("\n")
        .filter(Boolean)
        .map((line) => JSON.parse(line));
    },
  }));
  return Object.assign(done, { child });
}

import { spawnSync } from "node:child_process";
import { readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { sync } from "../../dist/index.js";
import { tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

export const FILES = { "/pdf/1.pdf": "one", "/pdf/2.pdf": "two", "/pdf/3.pdf": "three", "/abs/1": "abstract" };

export function manyFiles(count) {
  return Object.fromEntries(Array.from({ length: count }, (_, n) => [`/f/${n}`, `body ${n}`]));
}

/** A Source and a mirror of it. `at` gives the place on disk of one of the Source's paths. */
export async function mirrored(files = FILES, settings = {}, options = {}) {
  const source = await Source.of(files, settings);
  const dir = join(tempDir(), "mirror");
  await sync({ url: source.url, dir, ...options });
  source.takeRequests();
  return { source, dir, at: (path) => join(dir, source.folder, path) };
}

/** Changes the first byte, and neither size nor time. */
export function rot(path) {
  const { atime, mtime } = statSync(path);
  const bytes = readFileSync(path);
  bytes[0] ^= 0x20;
  writeFileSync(path, bytes);
  utimesSync(path, atime, mtime);
}

/** Each finding as `kind path`, without the Source's folder. */
export function brief({ findings }) {
  return findings.map(
    ({ kind, path, repaired }) => `${kind} ${path.replace(/^127[^/]*/, "")}${repaired ? " repaired" : ""}`,
  );
}

/** The path of a system tool, if it is installed. */
export function tool(name) {
  return spawnSync("sh", ["-c", `command -v ${name}`], { encoding: "utf8" }).stdout.trim() || undefined;
}

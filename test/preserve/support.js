import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { expect } from "vitest";
import { readTree } from "../support/mirror.js";
import { mirrored } from "../support/sync.js";

/** A time that is after all that has been done, and before all that follows. */
export async function moment() {
  await setTimeout(3);
  const time = new Date().toISOString();
  await setTimeout(3);
  return time;
}

/** A mirror after three nights, with the time and the files of each. `/a` changes twice, and `/b` goes and returns. */
export async function threeNights(options = { keepVersions: "forever" }, settings = {}) {
  const mirror = await mirrored({ "/a": "a1", "/b": "b1", "/d/c": "c1" }, settings, options);
  const { source, run } = mirror;
  const nights = [{ at: await moment(), files: source.files() }];
  for (const change of [
    () => [source.put("/a", "a2"), source.delete("/b"), source.put("/new", "n1")],
    () => [source.put("/a", "a3"), source.put("/b", "b2")],
  ]) {
    change();
    expect((await run({ keepTrash: 0 })).ok).toBe(true);
    nights.push({ at: await moment(), files: source.files() });
  }
  return { ...mirror, nights };
}

/** Holds a bag to RFC 8493's rules for a valid one, and returns its payload. */
export function readBag(root) {
  const read = (path) => readFileSync(join(root, path));
  const listed = (name) =>
    String(read(name))
      .split("\n")
      .slice(0, -1)
      .map((line) => [line.slice(66), line.slice(0, 64)]);
  const actual = (paths) => paths.map((path) => [path, createHash("sha256").update(read(path)).digest("hex")]).sort();
  const paths = Object.keys(readTree(root));
  const payload = paths.filter((path) => path.startsWith("data/"));
  expect(String(read("bagit.txt"))).toBe("BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n");
  expect(listed("manifest-sha256.txt").sort()).toEqual(actual(payload));
  expect(listed("tagmanifest-sha256.txt").sort()).toEqual(
    actual(paths.filter((path) => !/^(data\/|tagmanifest)/.test(path))),
  );
  const bytes = payload.reduce((sum, path) => sum + read(path).length, 0);
  expect(String(read("bag-info.txt"))).toContain(`\nPayload-Oxum: ${bytes}.${payload.length}\n`);
  return readTree(join(root, "data"));
}

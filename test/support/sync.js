import { expect } from "vitest";
import { log, sync } from "../../dist/index.js";
import { collect, readTree, tempDir } from "./mirror.js";
import { Source } from "./source.js";

/** `count` files, from `/f0`, each holding its own name. */
export function numbered(count, prefix = "/f") {
  return Object.fromEntries(Array.from({ length: count }, (_, n) => [`${prefix}${n}`, `${prefix}${n}`]));
}

/**
 * A source and a mirror of it after a first sync. `run` syncs again, `held` gives the files by their paths at the
 * source, and `journal` the changes since it was last called.
 */
export async function mirrorOf(source, options = {}) {
  const dir = tempDir();
  const run = (more) => sync({ dir, retries: 0, ...more });
  const held = () => {
    const files = Object.entries(readTree(dir));
    return Object.fromEntries(files.map(([path, text]) => [path.replace(source.folder, ""), text]));
  };
  let since = 0;
  const journal = async () => {
    const entries = await collect(log({ dir, since }));
    since = entries.at(-1)?.seq ?? since;
    return entries.map(({ change, url }) => `${change} ${url.replace(source.url, "")}`);
  };
  const first = await run({ url: source.url, ...options });
  await journal();
  source.takeRequests();
  return { source, dir, run, held, journal, first };
}

/** `mirrorOf` a new Source with these files, which must have gone well. */
export async function mirrored(files, settings, options) {
  const mirror = await mirrorOf(await Source.of(files, settings), options);
  expect(mirror.first).toMatchObject({ ok: true, failures: [] });
  return mirror;
}

export const codes = (items) => items.map(({ code }) => code);
export const methods = (result) => result.sets.map(({ method }) => method);

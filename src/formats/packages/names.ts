// How the paths in a manifest lead to the names in a package.
import type { Placement } from "../../core/vocabulary.js";

/** How many folders a prefix may have. */
const MAX_PREFIX_DEPTH = 32;

/** Most names are printable ASCII without a backslash, and lose at most a slash at their start. */
const PLAIN = /^\/?\w[ -[\]-~]*$/;

export function normalName(name: string): string {
  if (PLAIN.test(name)) return name.startsWith("/") ? name.slice(1) : name;
  return name
    .replaceAll("\\", "/")
    .replace(/^(\.?\/)+/, "")
    .normalize("NFC");
}

export function nameAt(path: string, placement?: Placement): string {
  const name = normalName(path);
  if (!placement) return name;
  const { folder, prefix } = placement;
  return folder + (name.startsWith(prefix) ? name.slice(prefix.length) : name);
}

/** The folders that all paths begin with, from none of them to all. */
function commonPrefixes(paths: string[]): string[] {
  const names = paths.map(normalName);
  const prefixes = [""];
  for (const segment of names[0]?.split("/", MAX_PREFIX_DEPTH) ?? []) {
    const prefix = `${prefixes.at(-1)}${segment}/`;
    if (!names.every((name) => name.startsWith(prefix))) break;
    prefixes.push(prefix);
  }
  return prefixes;
}

/**
 * The one rule by which most of these paths are found, from the manifest's folder or from the top. Searching path by
 * path would take another file of the same name for one that is missing.
 */
export function placementOf(
  paths: string[],
  plain: Placement,
  exists: (path: string, placement: Placement) => boolean,
): Placement | undefined {
  let best: { placement?: Placement; found: number } = { found: 0 };
  for (const prefix of commonPrefixes(paths)) {
    for (const folder of new Set([plain.folder, ""])) {
      const placement = { ...plain, folder, prefix };
      const found = paths.filter((path) => exists(path, placement)).length;
      if (found > best.found) best = { placement, found };
      if (found === paths.length) return best.placement;
    }
  }
  return best.placement;
}

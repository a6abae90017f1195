import type { Stats } from "node:fs";
import { digestOf } from "../../core/hashes.js";
import { peek } from "../tree/files.js";
import { folded, tagged } from "../tree/layout.js";
import type { State } from "./state.js";
import { keyOf } from "./table.js";

const DIRECTORY = 0;
const MAX_CACHED = 10_000;

export function pathKey(path: string): string {
  return keyOf(folded(path));
}

/**
 * Gives each URL a path of its own, for good. The first to come gets the path that it would like. A later file gets
 * `name~digest.ext`, and a directory whose name is a file's gets `name~dir`. Those names are also recognised on disk,
 * so that a mirror which has lost its state finds every file again, in whatever order the URLs come.
 */
export class Placement {
  readonly #root;
  readonly #state;
  /** Whether a directory was there, and no link, when first looked at. In a new one there is nothing to look for. */
  readonly #existed = new Map<string, boolean>();
  /** From the directory that a URL would like to the one it gets, while no claim has changed that. */
  readonly #resolved = new Map<string, string>();

  constructor(root: string, state: State) {
    this.#root = root;
    this.#state = state;
  }

  /** A file that nobody owns at the place where this URL would go. */
  adoptable(url: string, wish: string): { path: string; length: number } | undefined {
    const directory = this.#directory(wish.slice(0, wish.lastIndexOf("/") + 1));
    if (!this.#directoryExisted(directory)) return undefined;
    const path = this.#choose(url, wish);
    const stats = peek(`${this.#root}/${path}`);
    return stats?.isFile() ? { path, length: stats.size } : undefined;
  }

  /** In a transaction: gives resource `id` a path. */
  assign(id: number, url: string, wish: string): string {
    const path = this.#choose(url, wish);
    this.claim(id, path);
    return path;
  }

  isFree(path: string): boolean {
    return this.#state.paths.get(pathKey(path)) === undefined;
  }

  /** In a transaction. */
  claim(id: number, path: string): void {
    this.#state.paths.put(pathKey(path), id);
    if (this.#resolved.has(`${folded(path)}/`)) this.#resolved.clear();
    for (let end = path.lastIndexOf("/"); end > 0; end = path.lastIndexOf("/", end - 1)) {
      const directory = path.slice(0, end);
      if (!this.isFree(directory)) break;
      this.#state.paths.put(pathKey(directory), DIRECTORY);
    }
  }

  /** In a transaction: frees the path of a file that is going, or of a directory that has gone. */
  release(id: number | undefined, path: string): void {
    // Directories that differ only in case share one claim.
    if (id === undefined && this.#state.paths.hasKeyStarting(`${folded(path)}/`)) return;
    if (this.#state.paths.get(pathKey(path)) === (id ?? DIRECTORY)) this.#state.paths.remove(pathKey(path));
    this.#resolved.clear();
  }

  #choose(url: string, wish: string): string {
    const slash = wish.lastIndexOf("/") + 1;
    const directory = this.#directory(wish.slice(0, slash));
    const name = wish.slice(slash);
    const existed = this.#directoryExisted(directory);
    const onDisk = (path: string): Stats | undefined => (existed ? peek(`${this.#root}/${path}`) : undefined);
    for (let attempt = 0; ; attempt++) {
      const path = directory + (attempt === 0 ? name : tagged(name, digestOf(url, 8 * attempt)));
      if (!this.isFree(path)) continue;
      if (onDisk(path)?.isDirectory()) continue;
      if (existed && attempt === 0 && onDisk(directory + tagged(name, digestOf(url, 8)))?.isFile()) continue;
      return path;
    }
  }

  /** Takes and returns a path that is empty or ends with a slash. */
  #directory(wish: string): string {
    if (wish === "") return "";
    // Only a directory that got its own name is cached, and under its folded name, which is what a claim may take.
    if (this.#resolved.get(folded(wish)) === wish) return wish;
    const slash = wish.lastIndexOf("/", wish.length - 2) + 1;
    const parent = this.#directory(wish.slice(0, slash));
    let name = wish.slice(slash, -1);
    while (this.#isFile(parent, name)) name = otherDirectoryName(name);
    const path = `${parent}${name}/`;
    if (this.#resolved.size >= MAX_CACHED) this.#resolved.clear();
    if (path === wish) this.#resolved.set(folded(wish), wish);
    return path;
  }

  #isFile(parent: string, name: string): boolean {
    const owner = this.#state.paths.get(pathKey(parent + name));
    if (owner !== undefined && owner !== DIRECTORY) return true;
    if (this.#directoryExisted(`${parent}${name}/`)) return false;
    // The other name may have been a file's too.
    const other = otherDirectoryName(name);
    return [other, otherDirectoryName(other)].some((taken) => this.#directoryExisted(`${parent}${taken}/`));
  }

  #directoryExisted(directory: string): boolean {
    if (directory === "") return true;
    let existed = this.#existed.get(directory);
    if (existed === undefined) {
      const parent = directory.slice(0, directory.lastIndexOf("/", directory.length - 2) + 1);
      existed =
        this.#directoryExisted(parent) && peek(`${this.#root}/${directory.slice(0, -1)}`)?.isDirectory() === true;
      if (this.#existed.size >= MAX_CACHED) this.#existed.clear();
      this.#existed.set(directory, existed);
    }
    return existed;
  }
}

function otherDirectoryName(name: string): string {
  return Buffer.byteLength(name) <= 250 ? `${name}~dir` : `${digestOf(name)}~dir`;
}

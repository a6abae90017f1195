import type { Stats } from "node:fs";
import { digestOf } from "../../core/hashes.js";
import { peek } from "../tree/files.js";
import { folded, shortened, tagged } from "../tree/layout.js";
import { roomForPaths } from "../tree/trash.js";
import type { State } from "./state.js";
import { keyOf } from "./table.js";

const DIRECTORY = 0;
const MAX_CACHED = 10_000;
/** Bytes left free for the `~digest` and `~dir` that collisions add to a path. */
const SUFFIX_ROOM = 32;

export function pathKey(path: string): string {
  return keyOf(folded(path));
}

/**
 * Gives each URL a path of its own, for good. The first URL to prefer a path gets it. A later file gets
 * `name~digest.ext`, and a directory whose name is a file's gets `name~dir`. Those names are also recognised on disk,
 * so that a mirror which has lost its state finds every file again, in whatever order the URLs come.
 * A path that is too long for the operating system is shortened.
 */
export class Placement {
  readonly #root;
  readonly #state;
  readonly #room;
  /** Whether each directory was on disk, and not a link, when first looked at. A new one holds nothing to adopt. */
  readonly #existed = new Map<string, boolean>();
  /** Directories known to get their preferred name, by their folded path. */
  readonly #resolved = new Map<string, string>();
  /** The last of them that was asked for, as paths come directory by directory. */
  #lastResolved = "";
  /** The folded directory of the last reservation, which is on record unless a transaction has failed since. */
  #lastReserved: { directory: string; rollbacks: number } | undefined;

  constructor(root: string, state: State) {
    this.#root = root;
    this.#state = state;
    this.#room = roomForPaths(root);
  }

  /** A file that nobody owns at the place where this URL would go. */
  adoptable(url: string, preferred: string): { path: string; length: number } | undefined {
    const slash = preferred.lastIndexOf("/") + 1;
    const directory = this.#directory(preferred.slice(0, slash));
    const mayBeShortened = Buffer.byteLength(directory + preferred.slice(slash)) + SUFFIX_ROOM > this.#room;
    if (!mayBeShortened && !this.#directoryExisted(directory)) return undefined;
    const path = this.#choose(url, preferred);
    const stats = this.#onDisk(path);
    return stats?.isFile() ? { path, length: stats.size } : undefined;
  }

  /** In a transaction: gives resource `id` a path. */
  assign(id: number, url: string, preferred: string): string {
    const path = this.#choose(url, preferred);
    this.reserve(id, path);
    return path;
  }

  isFree(path: string): boolean {
    return this.#state.paths.get(pathKey(path)) === undefined;
  }

  /** In a transaction: records that resource `id` owns a path, and that its ancestors are directories. */
  reserve(id: number, path: string): void {
    const { paths, rollbacks } = this.#state;
    const name = folded(path);
    paths.put(keyOf(name), id);
    if (this.#resolved.has(`${name}/`)) this.#forgetDirectories();
    const last = this.#lastReserved;
    const parent = name.slice(0, name.lastIndexOf("/") + 1);
    if (last?.directory === parent && last.rollbacks === rollbacks) return;
    for (let end = name.lastIndexOf("/"); end > 0; end = name.lastIndexOf("/", end - 1)) {
      const directory = keyOf(name.slice(0, end));
      if (paths.get(directory) !== undefined) break;
      paths.put(directory, DIRECTORY);
    }
    this.#lastReserved = { directory: parent, rollbacks };
  }

  /** In a transaction: frees the path of a file that is going, or of a directory that has gone. */
  release(id: number | undefined, path: string): void {
    // Directories that differ only in case share one record, which the other may still need.
    if (id === undefined && this.#state.paths.hasKeyStarting(`${folded(path)}/`)) return;
    if (this.#state.paths.get(pathKey(path)) === (id ?? DIRECTORY)) this.#state.paths.remove(pathKey(path));
    this.#forgetDirectories();
  }

  #forgetDirectories(): void {
    this.#resolved.clear();
    this.#lastResolved = "";
    this.#lastReserved = undefined;
  }

  #choose(url: string, preferred: string): string {
    const path = this.#firstFree(url, preferred);
    if (Buffer.byteLength(path) <= this.#room || this.#onDisk(path)?.isFile()) return path;
    return this.#firstFree(url, shortened(preferred, url, this.#room - SUFFIX_ROOM));
  }

  /** What is at a path, unless the way there leads through a link. */
  #onDisk(path: string): Stats | undefined {
    const directory = path.slice(0, path.lastIndexOf("/") + 1);
    return this.#directoryExisted(directory) ? peek(`${this.#root}/${path}`) : undefined;
  }

  #firstFree(url: string, preferred: string): string {
    const slash = preferred.lastIndexOf("/") + 1;
    const directory = this.#directory(preferred.slice(0, slash));
    const name = preferred.slice(slash);
    for (let attempt = 0; ; attempt++) {
      const path = directory + (attempt === 0 ? name : tagged(name, digestOf(url, 8 * attempt)));
      if (!this.isFree(path)) continue;
      if (this.#onDisk(path)?.isDirectory()) continue;
      if (
        attempt === 0 &&
        this.#directoryExisted(directory) &&
        this.#onDisk(directory + tagged(name, digestOf(url, 8)))?.isFile()
      )
        continue;
      return path;
    }
  }

  /** Takes and returns a path that is empty or ends with a slash. */
  #directory(preferred: string): string {
    if (preferred === "") return "";
    if (preferred === this.#lastResolved) return this.#lastResolved;
    // The cache is by folded path, so that `reserve` can tell when a file takes the name.
    if (this.#resolved.get(folded(preferred)) === preferred) {
      this.#lastResolved = preferred;
      return preferred;
    }
    const slash = preferred.lastIndexOf("/", preferred.length - 2) + 1;
    const parent = this.#directory(preferred.slice(0, slash));
    let name = preferred.slice(slash, -1);
    while (this.#isFile(parent, name)) name = otherDirectoryName(name);
    const path = `${parent}${name}/`;
    if (this.#resolved.size >= MAX_CACHED) this.#forgetDirectories();
    if (path === preferred) this.#resolved.set(folded(preferred), preferred);
    return path;
  }

  #isFile(parent: string, name: string): boolean {
    const owner = this.#state.paths.get(pathKey(parent + name));
    if (owner !== undefined && owner !== DIRECTORY) return true;
    if (this.#directoryExisted(`${parent}${name}/`)) return false;
    // After a lost state, only a `~dir` directory on disk shows that a file had this name. That name may be taken too.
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

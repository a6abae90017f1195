import { existsSync, lstatSync, realpathSync, type Stats } from "node:fs";
import { basename, dirname, join } from "node:path";

/** What is at a path, without following a link there. Undefined also where it cannot be looked at. */
export function peek(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

/** With links resolved, as far as the path exists. */
export function realPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPath(dirname(path)), basename(path));
}

/** Some file systems keep whole seconds only. */
export function sameMtime(a: number, b: number): boolean {
  return Math.abs(a - b) < 1000;
}

/** Looks at files of a mirror without passing through a symbolic link at any level. */
export class Tree {
  readonly #root;
  /** The last directory found to be real, all the way up. Paths come mostly in order. */
  #real = "";

  constructor(root: string) {
    this.#root = root;
  }

  /** Whether every directory on the way to `path` is a real one. */
  reaches(path: string): boolean {
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      if (this.#real.startsWith(path.slice(0, end + 1))) continue;
      if (!peek(`${this.#root}/${path.slice(0, end)}`)?.isDirectory()) return false;
      this.#real = path.slice(0, end + 1);
    }
    return true;
  }

  /** Undefined unless a regular file is there. */
  file(path: string): Stats | undefined {
    const stats = this.reaches(path) ? peek(`${this.#root}/${path}`) : undefined;
    return stats?.isFile() ? stats : undefined;
  }
}

import { closeSync, existsSync, lstatSync, openSync, readSync, realpathSync, type Stats } from "node:fs";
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

/** False also if one of them cannot be read. */
export function sameBytes(a: string, b: string): boolean {
  if (lstatSync(a).size !== lstatSync(b).size) return false;
  const files: number[] = [];
  const next = (file: number, buffer: Buffer): Buffer => buffer.subarray(0, readSync(file, buffer));
  try {
    for (const path of [a, b]) files.push(openSync(path, "r"));
    const [left, right] = [Buffer.allocUnsafe(65_536), Buffer.allocUnsafe(65_536)];
    for (;;) {
      const chunk = next(files[0] as number, left);
      if (!chunk.equals(next(files[1] as number, right))) return false;
      if (chunk.length === 0) return true;
    }
  } catch {
    return false;
  } finally {
    for (const file of files) closeSync(file);
  }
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

import { type Dir, opendirSync } from "node:fs";
import { isFileFault } from "../../core/errors.js";

/** Anything but a directory, or a directory that could not be read. */
export interface Leaf {
  /** Relative to where the walk began. */
  path: string;
  error?: unknown;
}

/** Everything below `root`, a few entries of each directory at a time. Follows no link. */
export function* walk(root: string, enter: (path: string) => boolean = () => true, path = ""): Generator<Leaf> {
  let directory: Dir | undefined;
  try {
    directory = opendirSync(`${root}/${path}`, { bufferSize: 512 });
    for (let entry = directory.readSync(); entry; entry = directory.readSync()) {
      const below = path === "" ? entry.name : `${path}/${entry.name}`;
      if (!entry.isDirectory()) yield { path: below };
      else if (enter(below)) yield* walk(root, enter, below);
    }
  } catch (error) {
    if (!isFileFault(error)) throw error;
    yield { path: path || ".", error };
  } finally {
    directory?.closeSync();
  }
}

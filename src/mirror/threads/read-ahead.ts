// A thread that reads small files from a cold disk has one read in flight. Node has no posix_fadvise, so libuv's pool
// reads the next files into the page cache meanwhile. That costs far less than further threads of JavaScript.
import { closeSync, read, readSync } from "node:fs";
import { openToRead } from "../tree/open-to-read.js";
import { newReadBuffer } from "./read-buffer.js";

/** A byte from the cache comes much sooner than this, and one from a disk hardly ever does. */
const UNCACHED_MILLISECONDS = 0.03;

/** Many reads write to it at once, and nothing looks at it. */
const discarded = newReadBuffer();
let open = 0;

function isUncached(path: string): boolean {
  const descriptor = openToRead(path);
  try {
    const started = performance.now();
    readSync(descriptor, discarded, 0, 1, 0);
    return performance.now() - started > UNCACHED_MILLISECONDS;
  } finally {
    closeSync(descriptor);
  }
}

function begin(path: string): number {
  const descriptor = openToRead(path);
  open++;
  read(descriptor, discarded, 0, discarded.length, 0, () => {
    open--;
    try {
      closeSync(descriptor);
    } catch {
      // Nothing was written, so nothing is lost.
    }
  });
  return descriptor;
}

/**
 * Begins to read files into the page cache, unless the first is there already. Returns the descriptors of those that it
 * has begun with. The caller may read them until it next yields to events, and must not close them.
 */
export function readAhead(paths: readonly string[], maxOpen: number): number[] {
  const descriptors: number[] = [];
  // On Windows, a read at a position moves the file's own position for a moment.
  if (process.platform === "win32") return descriptors;
  try {
    if (paths.length > 1 && isUncached(paths[0] as string))
      for (const path of paths.slice(0, Math.max(maxOpen - open, 0))) descriptors.push(begin(path));
  } catch {
    // The reading itself reports what is wrong with a file.
  }
  return descriptors;
}

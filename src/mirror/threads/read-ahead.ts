// A thread that reads small files from a cold disk has one read in flight, so the kernel is asked for the next files
// meanwhile. That costs far less than further threads. Node lacks the call, readahead(2), so it is made through Koffi.
import { closeSync, readSync } from "node:fs";
import { createRequire } from "node:module";
import { openToRead } from "../tree/open-to-read.js";
import { tryLoadingAddon } from "./addon-lock.js";

/** A byte from the cache comes much sooner than this, and one from a disk hardly ever does. */
const UNCACHED_MILLISECONDS = 0.03;
/** The kernel reads the rest of a longer file ahead by itself. */
const BYTES_AHEAD = 256 * 1024;

type Readahead = (descriptor: number, offset: number, count: number) => number;

const firstByte = Buffer.alloc(1);
/** Null where the call cannot be made. While it is undefined, each job tries to load it. */
let readahead: Readahead | null | undefined;

function loadReadahead(): Readahead | null {
  if (process.platform !== "linux") return null;
  try {
    return createRequire(import.meta.url)("koffi")
      .load(null)
      .func("intptr_t readahead(int, int64_t, size_t)");
  } catch {
    // The package is optional, as files are only read more slowly without it.
    return null;
  }
}

function isUncached(path: string): boolean {
  const descriptor = openToRead(path);
  try {
    const started = performance.now();
    readSync(descriptor, firstByte, 0, 1, 0);
    return performance.now() - started > UNCACHED_MILLISECONDS;
  } finally {
    closeSync(descriptor);
  }
}

function begin(paths: readonly string[]): number[] {
  const descriptors: number[] = [];
  try {
    if (readahead === null || paths.length < 2 || !isUncached(paths[0] as string)) return descriptors;
    readahead ??= tryLoadingAddon(loadReadahead);
    if (!readahead) return descriptors;
    for (const path of paths) {
      const descriptor = openToRead(path);
      descriptors.push(descriptor);
      readahead(descriptor, 0, BYTES_AHEAD);
    }
  } catch {
    // The reading itself reports what is wrong with a file.
  }
  return descriptors;
}

function close(descriptor: number): void {
  try {
    closeSync(descriptor);
  } catch {
    // Nothing was written, so nothing is lost.
  }
}

/**
 * Begins to read files into the page cache, unless the first is there already. `read` gets the descriptors of those
 * that it has begun with, which are the first of `paths`. They are closed when it returns.
 */
export function withReadAhead<T>(paths: readonly string[], read: (descriptors: readonly number[]) => T): T {
  const descriptors = begin(paths);
  try {
    return read(descriptors);
  } finally {
    descriptors.forEach(close);
  }
}

import { createRequire } from "node:module";
import type * as Lmdb from "lmdb";

/** Exported by lmdb, but missing from its types. */
interface Untyped {
  allDbs: Map<string, { env: unknown }>;
  version: { patch: number };
  bufferToKeyValue(bytes: Buffer): unknown;
  keyValueToBuffer(key: unknown): Buffer;
}

// Its CommonJS build is one file, and so loads sooner than its ES modules.
export const lmdb: Pick<typeof Lmdb, "open"> & Untyped = createRequire(import.meta.url)("lmdb");

/** lmdb stores what lies between `start` and `end`, as it does for the buffer of its own encoder. */
const reused = Object.assign(Buffer.allocUnsafeSlow(16_384), { start: 0, end: 0 });

/** Spares lmdb making a buffer for each value. The result holds only until the next call. */
export function valueToPut(text: string): string | Buffer {
  // A UTF-16 unit takes up to three bytes in UTF-8.
  if (text.length * 3 > reused.length) return text;
  reused.end = reused.write(text);
  return reused;
}

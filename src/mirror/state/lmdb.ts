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

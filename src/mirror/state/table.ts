import { mkdirSync, writeFileSync } from "node:fs";
import { RsmirrorError } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import { peek } from "../tree/files.js";
import { AppendingDatabase } from "./appending.js";
import { lmdb, valueToPut } from "./lmdb.js";
import { LAYOUT_KNOWN } from "./pages.js";
import { View } from "./view.js";

/** Not lmdb's own type, whose declarations would not compile for those who use ours. */
export type Key = string | number | (string | number)[];

/** What is used of LMDB. */
export interface Environment {
  /** Undefined when a reader opens a state that was written before this table existed. */
  openDB<K extends Key>(options: { name: string; encoding: "string" }): Database<K> | undefined;
  transactionSync<T>(work: () => T): T;
  close(): Promise<void>;
}

export interface Database<K extends Key> {
  get(key: K): string | undefined;
  getRange(query: Query): Iterable<{ key: K; value: string }>;
  getKeysCount(query: Query): number;
  getStats(): { entryCount: number };
  putSync(key: K, value: string | Buffer, options?: { noOverwrite?: boolean; append?: boolean }): boolean;
  removeSync(key: K): unknown;
}

/** In the state, the text must be JSON: anything else is taken for damage. */
export interface Codec<K, V> {
  encode(value: V): string;
  decode(text: string, key: K): V;
}

export interface Range {
  start?: Key;
  /** Not included. */
  end?: Key;
  reverse?: boolean;
}

export interface Query extends Range {
  exclusiveStart?: boolean;
  limit?: number;
}

const JSON_CODEC = { encode: JSON.stringify, decode: (text: string) => JSON.parse(text) };
const PAGE = 1000;
/** Well under LMDB's 1,978 bytes, whatever the characters and the other parts of a key. */
const MAX_KEY_LENGTH = 600;
const LOCK_FILE_BYTES = 16_384;

const { allDbs, version } = lmdb;

/** Built with LMDB_DATA_V1, lmdb writes files that `pages.ts` cannot read. This is lmdb's own test for that build. */
function assertKnownBuild(): void {
  if (version.patch >= 90) return;
  throw new RsmirrorError(
    "state-unsupported",
    "The lmdb package was built for LMDB data version 1. Install rsmirror again without LMDB_DATA_V1.",
  );
}

/** To `write`, the caller must hold the lock that keeps other writers out until the environment is closed. */
export function openEnvironment(path: string, mode: "read" | "write" | "scratch"): Environment {
  if (mode === "read" && LAYOUT_KNOWN) return new View(`${path}/data.mdb`);
  assertKnownBuild();
  if (mode !== "read" && (peek(`${path}/lock.mdb`)?.size ?? 0) < LOCK_FILE_BYTES) {
    // LMDB would make it sparse and map it, which on a full disk ends the process with SIGBUS.
    mkdirSync(path, { recursive: true });
    writeFileSync(`${path}/lock.mdb`, Buffer.alloc(LOCK_FILE_BYTES));
  }
  const root = lmdb.open<string>({
    path,
    noSubdir: false,
    encoding: "string",
    maxDbs: 64,
    readOnly: mode === "read",
    noSync: mode === "scratch",
    // With it on, a commit returns before it is durable, and a failed one leaves promises pending.
    overlappingSync: false,
  });
  const written = new Map<string, Database<Key>>();
  return {
    openDB<K extends Key>(options: { name: string; encoding: "string" }) {
      const known = written.get(options.name);
      if (known) return known as Database<K>;
      const database = root.openDB<string, K>(options) as unknown as Database<K> | undefined;
      if (!database || mode === "read") return database;
      const appending = new AppendingDatabase(database);
      written.set(options.name, appending);
      return appending;
    },
    transactionSync: (work) => root.transactionSync(work),
    close() {
      // lmdb lists every database that it opens, and never removes one. A long-running process would keep them all.
      const { env } = root as unknown as { env: unknown };
      for (const [name, database] of allDbs) if (database.env === env) allDbs.delete(name);
      return root.close();
    },
  };
}

/** A key for a text of any length, which still sorts by how the text begins. */
export function keyOf(text: string): string {
  return text.length <= MAX_KEY_LENGTH ? text : `${text.slice(0, MAX_KEY_LENGTH)}#${digestOf(text)}`;
}

/** The keys that are arrays beginning with these parts. */
export function under(...parts: (string | number)[]): Range {
  return { start: parts, end: [...parts, "\u{10ffff}"] };
}

/** One LMDB database with typed keys and values. Write to it inside `transactionSync`. */
export class Table<K extends Key, V> {
  readonly #database: Database<K> | undefined;
  readonly #codec: Codec<K, V>;

  constructor(environment: Environment, name: string, codec: Codec<K, V> = JSON_CODEC) {
    this.#database = environment.openDB<K>({ name, encoding: "string" });
    this.#codec = codec;
  }

  get size(): number {
    return this.#database?.getStats().entryCount ?? 0;
  }

  get(key: K): V | undefined {
    const text = this.#database?.get(key);
    return text === undefined ? undefined : this.#codec.decode(text, key);
  }

  put(key: K, value: V): void {
    this.#database?.putSync(key, valueToPut(this.#codec.encode(value)));
  }

  /** False if the key has a value already, which then stays. */
  insert(key: K, value: V): boolean {
    return this.#database?.putSync(key, valueToPut(this.#codec.encode(value)), { noOverwrite: true }) === true;
  }

  remove(key: K): void {
    this.#database?.removeSync(key);
  }

  removeAll(range: Range): void {
    for (const { key } of this.stored(range)) this.remove(key);
  }

  count(range: Range): number {
    return this.#database?.getKeysCount({ ...range }) ?? 0;
  }

  first(range: Range): V | undefined {
    const [row] = this.#database?.getRange({ ...range, limit: 1 }) ?? [];
    return row && this.#codec.decode(row.value, row.key);
  }

  firstEntry(range: Range): [K, V] | undefined {
    const [row] = this.#database?.getRange({ ...range, limit: 1 }) ?? [];
    return row && [row.key, this.#codec.decode(row.value, row.key)];
  }

  /** Whether a key made by `keyOf` may stand for a text that begins with `prefix`. */
  hasKeyStarting(prefix: string): boolean {
    const start = prefix.slice(0, MAX_KEY_LENGTH);
    const [first] = this.#database?.getRange({ start, limit: 1 }) ?? [];
    return typeof first?.key === "string" && first.key.startsWith(start);
  }

  /** Reads a page at a time, so that no snapshot stays pinned and the table may change in between. */
  *stored(range: Range = {}): Generator<{ key: K; value: string }> {
    let options = { ...range, limit: PAGE, exclusiveStart: false };
    while (this.#database) {
      const page = [...this.#database.getRange(options)];
      yield* page;
      const last = page[PAGE - 1];
      if (!last) return;
      options = { ...options, start: last.key, exclusiveStart: true };
    }
  }

  *entries(range?: Range): Generator<[K, V]> {
    for (const { key, value } of this.stored(range)) yield [key, this.#codec.decode(value, key)];
  }

  *values(range?: Range): Generator<V> {
    for (const { key, value } of this.stored(range)) yield this.#codec.decode(value, key);
  }
}

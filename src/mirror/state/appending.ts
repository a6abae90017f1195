import type { Database, Key, Query } from "./table.js";

const APPEND = { append: true };
/** The bound of a database that has never had a key. */
const BELOW_ALL = null;

/**
 * Spares LMDB its search for a key that is greater than all it has: such a key has no value, and goes at the end.
 * A first sync meets nearly all of its keys in that way. This object must be the only writer of its database.
 */
export class AppendingDatabase<K extends Key> implements Database<K> {
  readonly #database;
  /**
   * No stored key is greater, which stays true when a key is removed or a transaction fails. Undefined once there are
   * keys that JavaScript cannot compare.
   */
  #bound: K | typeof BELOW_ALL | undefined;

  constructor(database: Database<K>) {
    this.#database = database;
    // LMDB's last key need not be the greatest in JavaScript's order, so only an empty database has a known bound.
    if (database.getStats().entryCount === 0) this.#bound = BELOW_ALL;
  }

  get(key: K): string | undefined {
    return this.#isBeyond(key) ? undefined : this.#database.get(key);
  }

  putSync(key: K, value: string | Buffer, options?: { noOverwrite?: boolean }): boolean {
    if (!this.#isBeyond(key)) {
      if (typeof key === "object" || typeof key !== typeof this.#bound) this.#bound = undefined;
      return this.#database.putSync(key, value, options);
    }
    this.#bound = key;
    // Where the two orders differ, LMDB refuses to append.
    return this.#database.putSync(key, value, APPEND) || this.#database.putSync(key, value, options);
  }

  removeSync(key: K): unknown {
    return this.#database.removeSync(key);
  }

  getRange(query: Query): Iterable<{ key: K; value: string }> {
    return this.#database.getRange(query);
  }

  getKeysCount(query: Query): number {
    return this.#database.getKeysCount(query);
  }

  getStats(): { entryCount: number } {
    return this.#database.getStats();
  }

  #isBeyond(key: K): boolean {
    const bound = this.#bound;
    if (bound === undefined || typeof key === "object") return false;
    return bound === BELOW_ALL || (typeof key === typeof bound && key > bound);
  }
}

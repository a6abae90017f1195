// How readers see the state. LMDB's own readers must enter themselves in its lock file, by process id. That fails between
// containers with equal ids and against a writer in the same process, and where the file cannot be written they read
// unprotected. These take no lock and hold nothing up: a read that a commit has overlapped is done again.
import * as lmdb from "lmdb";
import { RsmirrorError } from "../../core/errors.js";
import { Damage, type Page, PageFile, type TreeRoot } from "./pages.js";
import type { Database, Environment, Key, Query } from "./table.js";

/** Exported by lmdb, but missing from its types. */
const { bufferToKeyValue, keyValueToBuffer } = lmdb as unknown as {
  bufferToKeyValue(bytes: Buffer): Key;
  keyValueToBuffer(key: Key): Buffer;
};

const MAX_CACHED_PAGES = 2048;

/** The leaf in which a search ends, and the keys from which it and the next leaf take over. */
interface Landing {
  leaf: Page;
  from?: Buffer;
  until?: Buffer;
}

/** A place between two keys: just before or just after `key`. */
interface Cut {
  key: Buffer;
  after: boolean;
}

function refuse(): never {
  throw new RsmirrorError("internal", "The state was opened for reading only.");
}

export class View implements Environment {
  readonly #file;
  readonly #cache = new Map<number, Page>();
  #tables: Map<string, TreeRoot> | undefined;
  #closed = false;

  constructor(path: string) {
    this.#file = new PageFile(path);
  }

  openDB<K extends Key>({ name }: { name: string }): Database<K> {
    return {
      get: (key) => this.#get(name, keyValueToBuffer(key)),
      getRange: (query) =>
        this.#range(name, query, (leaf, index) => ({
          key: bufferToKeyValue(leaf.key(index)) as K,
          value: leaf.value(index, this.#file).toString(),
        })),
      getKeysCount: (query) => {
        let count = 0;
        for (const _ of this.#range(name, query, () => 0)) count++;
        return count;
      },
      getStats: () => ({ entryCount: this.#read((tables) => tables.get(name)?.entries ?? 0) }),
      putSync: refuse,
      removeSync: refuse,
    };
  }

  /** Repeats `work` until all that it has read comes from one commit. */
  transactionSync<T>(work: () => T): T {
    for (;;) {
      const before = this.#read((tables) => tables);
      const result = work();
      if (this.#tables === before) return result;
    }
  }

  async close(): Promise<void> {
    if (!this.#closed) this.#file.close();
    this.#closed = true;
  }

  #read<T>(work: (tables: Map<string, TreeRoot>) => T): T {
    if (this.#closed) throw new RsmirrorError("internal", "The state was read after it had been closed.");
    const file = this.#file;
    if (this.#tables && file.moved()) this.#tables = undefined;
    for (; ; this.#tables = undefined) {
      const { reads } = file;
      try {
        if (!this.#tables) {
          this.#cache.clear();
          const head = file.head();
          this.#tables = head ? file.tables(head) : new Map();
        }
        const result = work(this.#tables);
        if (file.reads === reads || !file.moved()) return result;
      } catch (error) {
        if (!file.moved()) throw error;
      }
    }
  }

  #page(number: number, leaf: boolean): Page {
    let page = this.#cache.get(number);
    if (page) return page;
    page = this.#file.page(number, leaf);
    if (this.#cache.size >= MAX_CACHED_PAGES) this.#cache.clear();
    this.#cache.set(number, page);
    return page;
  }

  /** The leaf that holds what comes next from `cut`. Without a cut, the first leaf, or in reverse the last. */
  #descend(root: TreeRoot | undefined, cut: Cut | undefined, reverse: boolean): Landing | undefined {
    if (!root?.depth) return undefined;
    const landing: Landing = { leaf: this.#page(root.page, root.depth === 1) };
    for (let depth = root.depth; depth > 1; depth--) {
      const branch = landing.leaf;
      // The first key of a branch stands for "anything lower".
      const index = (cut ? branch.rank(cut.key, cut.after || !reverse, 1) : reverse ? branch.count : 1) - 1;
      if (index > 0) landing.from = branch.key(index);
      if (index + 1 < branch.count) landing.until = branch.key(index + 1);
      landing.leaf = this.#page(branch.child(index), depth === 2);
    }
    return landing;
  }

  #get(name: string, key: Buffer): string | undefined {
    return this.#read((tables) => {
      const leaf = this.#descend(tables.get(name), { key, after: false }, false)?.leaf;
      if (!leaf) return undefined;
      const index = leaf.rank(key, false);
      return index < leaf.count && leaf.compare(index, key) === 0
        ? leaf.value(index, this.#file).toString()
        : undefined;
    });
  }

  /** A leaf at a time, so that each read is short enough to fit between two commits. */
  *#range<T>(name: string, query: Query, take: (leaf: Page, index: number) => T): Generator<T> {
    const { reverse = false, exclusiveStart = false } = query;
    const end = query.end === undefined ? undefined : keyValueToBuffer(query.end);
    const step = reverse ? -1 : 1;
    let left = query.limit ?? Number.POSITIVE_INFINITY;
    let cut =
      query.start === undefined ? undefined : { key: keyValueToBuffer(query.start), after: reverse !== exclusiveStart };
    do {
      const [items, next] = this.#read((tables): [T[], Buffer?] => {
        const landing = this.#descend(tables.get(name), cut, reverse);
        if (!landing) return [[]];
        const { leaf } = landing;
        const found: T[] = [];
        const first = (cut ? leaf.rank(cut.key, cut.after) : reverse ? leaf.count : 0) - Number(reverse);
        for (let index = first; index >= 0 && index < leaf.count; index += step) {
          if (found.length >= left || (end && leaf.compare(index, end) * step >= 0)) return [found];
          found.push(take(leaf, index));
        }
        const boundary = reverse ? landing.from : landing.until;
        if (cut && boundary && boundary.compare(cut.key) * step < 0) throw new Damage("its keys are out of order");
        return [found, boundary];
      });
      yield* items;
      left -= items.length;
      cut = next && { key: next, after: false };
    } while (cut);
  }
}

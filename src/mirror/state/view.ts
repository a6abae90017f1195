// How readers see the state. LMDB's own readers must enter themselves in its lock file, by process id. That fails between
// containers with equal ids and against a writer in the same process, and where the file cannot be written they read
// unprotected. A View reads the pages itself, takes no lock, and repeats any read during which a commit happened.
import { RsmirrorError } from "../../core/errors.js";
import { lmdb } from "./lmdb.js";
import { Damage, type Page, PageFile, type TreeRoot } from "./pages.js";
import type { Database, Environment, Key, Query } from "./table.js";

const { bufferToKeyValue, keyValueToBuffer } = lmdb;

const MAX_CACHED_PAGES = 2048;

/** The leaf in which a search ends. It holds the keys from `from` up to, but not including, `until`. */
interface FoundLeaf {
  leaf: Page;
  from?: Buffer;
  until?: Buffer;
}

/** A place between two keys: just before or just after `key`. */
interface Position {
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

  /** The leaf that holds what comes next from `position`. Without a position, the first leaf, or in reverse the last. */
  #descend(root: TreeRoot | undefined, position: Position | undefined, reverse: boolean): FoundLeaf | undefined {
    if (!root?.depth) return undefined;
    const reached: FoundLeaf = { leaf: this.#page(root.page, root.depth === 1) };
    for (let depth = root.depth; depth > 1; depth--) {
      const branch = reached.leaf;
      // The first key of a branch stands for "anything lower".
      const index =
        (position ? branch.rank(position.key, position.after || !reverse, 1) : reverse ? branch.count : 1) - 1;
      if (index > 0) reached.from = branch.key(index);
      if (index + 1 < branch.count) reached.until = branch.key(index + 1);
      reached.leaf = this.#page(branch.child(index), depth === 2);
    }
    return reached;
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
    let position =
      query.start === undefined ? undefined : { key: keyValueToBuffer(query.start), after: reverse !== exclusiveStart };
    do {
      const [items, next] = this.#read((tables): [T[], Buffer?] => {
        const reached = this.#descend(tables.get(name), position, reverse);
        if (!reached) return [[]];
        const { leaf } = reached;
        const found: T[] = [];
        const first = (position ? leaf.rank(position.key, position.after) : reverse ? leaf.count : 0) - Number(reverse);
        for (let index = first; index >= 0 && index < leaf.count; index += step) {
          if (found.length >= left || (end && leaf.compare(index, end) * step >= 0)) return [found];
          found.push(take(leaf, index));
        }
        const boundary = reverse ? reached.from : reached.until;
        if (position && boundary && boundary.compare(position.key) * step < 0)
          throw new Damage("its keys are out of order");
        return [found, boundary];
      });
      yield* items;
      left -= items.length;
      position = next && { key: next, after: false };
    } while (position);
  }
}

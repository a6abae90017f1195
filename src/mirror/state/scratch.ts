import { rmSync } from "node:fs";
import { type Codec, type Environment, type Key, openEnvironment, Table } from "./table.js";

/** A temporary LMDB for a run's working data, so that memory stays flat and the state holds only what happened. */
export class Scratch {
  readonly #path;
  readonly #environment: Environment;
  readonly #chunks;
  #lastId = 0;

  constructor(path: string) {
    this.#path = path;
    this.#environment = openEnvironment(path, "scratch");
    this.#chunks = this.table<[number, number], unknown>("chunks");
  }

  table<K extends Key, V>(name: string, codec?: Codec<K, V>): Table<K, V> {
    return new Table(this.#environment, name, codec);
  }

  transaction<T>(work: () => T): T {
    return this.#environment.transactionSync(work);
  }

  /** A number not given out before, to keep the rows of one use of a table apart. */
  newId(): number {
    return ++this.#lastId;
  }

  spool<T>(): Spool<T> {
    return new Spool(this.#chunks as Table<[number, number], T>, this.newId());
  }

  idSet(): IdSet {
    return new IdSet(this.#chunks as Table<[number, number], string>, this.newId());
  }

  async close(): Promise<void> {
    await this.#environment.close();
    rmSync(this.#path, { recursive: true, force: true });
  }
}

/** A list on disk. Each value is a row of its own, so push batches and not single items. */
export class Spool<T> {
  readonly #table;
  readonly #id;
  #length = 0;

  constructor(table: Table<[number, number], T>, id: number) {
    this.#table = table;
    this.#id = id;
  }

  get length(): number {
    return this.#length;
  }

  push(value: T): void {
    this.#table.put([this.#id, this.#length++], value);
  }

  *[Symbol.iterator](): Generator<T> {
    for (let index = 0; index < this.#length; index++) yield this.#table.get([this.#id, index]) as T;
  }

  *reversed(): Generator<T> {
    for (let index = this.#length - 1; index >= 0; index--) yield this.#table.get([this.#id, index]) as T;
  }

  clear(): void {
    for (let index = 0; index < this.#length; index++) this.#table.remove([this.#id, index]);
    this.#length = 0;
  }
}

const PAGE_BITS = 32_768;
/** 4 MB, for 33 million ids. */
const PAGES_IN_MEMORY = 1024;

/** A set of resource ids as a bitmap, whose pages go to disk when there are many. */
export class IdSet {
  size = 0;
  readonly #table;
  readonly #id;
  readonly #pages = new Map<number, Buffer>();

  constructor(table: Table<[number, number], string>, id: number) {
    this.#table = table;
    this.#id = id;
  }

  has(id: number): boolean {
    const bit = id % PAGE_BITS;
    return ((this.#page(id)[bit >> 3] as number) & (1 << (bit & 7))) !== 0;
  }

  add(id: number): void {
    if (this.has(id)) return;
    this.#flip(id);
    this.size++;
  }

  delete(id: number): void {
    if (!this.has(id)) return;
    this.#flip(id);
    this.size--;
  }

  #flip(id: number): void {
    const bit = id % PAGE_BITS;
    const page = this.#page(id);
    page[bit >> 3] = (page[bit >> 3] as number) ^ (1 << (bit & 7));
  }

  #page(id: number): Buffer {
    const number = Math.floor(id / PAGE_BITS);
    let page = this.#pages.get(number);
    if (page) return page;
    for (const [oldest, bits] of this.#pages) {
      if (this.#pages.size < PAGES_IN_MEMORY) break;
      this.#table.put([this.#id, oldest], bits.toString("base64"));
      this.#pages.delete(oldest);
    }
    page = Buffer.alloc(PAGE_BITS / 8);
    page.write(this.#table.get([this.#id, number]) ?? "", "base64");
    this.#pages.set(number, page);
    return page;
  }
}

import type { WorkingMap } from "../../core/vocabulary.js";
import type { Scratch } from "./scratch.js";
import { keyOf, under } from "./table.js";

/** Writes wait in memory until they have this many characters, so that they share a transaction. */
const BUFFERED = 500_000;

type Key = string | number;

export class ScratchMap<Value> implements WorkingMap<Value> {
  readonly #scratch;
  readonly #table;
  readonly #id;
  readonly #buffer = new Map<Key, Value>();
  #buffered = 0;

  constructor(scratch: Scratch) {
    this.#scratch = scratch;
    this.#table = scratch.table<[number, Key], Value>("maps");
    this.#id = scratch.newId();
  }

  get(key: Key): Value | undefined {
    return this.#buffer.get(key) ?? this.#table.get(this.#stored(key));
  }

  set(key: Key, value: Value): void {
    this.#buffer.set(key, value);
    this.#buffered += JSON.stringify([key, value]).length;
    if (this.#buffered >= BUFFERED) this.#flush();
  }

  values(): Iterable<Value> {
    this.#flush();
    return this.#table.values(under(this.#id));
  }

  clear(): void {
    this.#buffer.clear();
    this.#buffered = 0;
    this.#scratch.transaction(() => this.#table.removeAll(under(this.#id)));
  }

  #stored(key: Key): [number, Key] {
    return [this.#id, typeof key === "string" ? keyOf(key) : key];
  }

  #flush(): void {
    if (this.#buffer.size === 0) return;
    this.#scratch.transaction(() => {
      for (const [key, value] of this.#buffer) this.#table.put(this.#stored(key), value);
    });
    this.#buffer.clear();
    this.#buffered = 0;
  }
}

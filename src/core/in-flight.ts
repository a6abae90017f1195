/**
 * Values that come and go by the thousand, such as requests under way. A Set would keep them from dying young: V8 leaves
 * its entries in each table that it has outgrown, and only a full collection frees those tables.
 */
export class InFlight<T extends object> {
  size = 0;
  readonly #slots: (T | undefined)[] = [];
  readonly #free: number[] = [];

  /** Returns the slot, for `remove`. */
  add(value: T): number {
    const slot = this.#free.pop() ?? this.#slots.length;
    this.#slots[slot] = value;
    this.size++;
    return slot;
  }

  remove(slot: number): T {
    const value = this.#slots[slot] as T;
    this.#slots[slot] = undefined;
    this.#free.push(slot);
    this.size--;
    return value;
  }

  *[Symbol.iterator](): Generator<T> {
    for (const value of this.#slots) if (value) yield value;
  }
}

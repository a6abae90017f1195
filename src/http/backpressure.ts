// Work that is begun long before its request gets a turn is copied by the garbage collector, and drops out of the
// processor's cache. So fetches are begun in small groups, at the pace at which a host takes them.

/** The size of a group, and its longest wait. The wait is limited because the next fetches may be for a quicker host. */
export const GROUP = { fetches: 32, milliseconds: 20 };

export class Backpressure {
  #fetches = 0;
  #firstTurn: Promise<void> | undefined;

  /** Counts a fetch that has asked for `turn`. */
  add(turn: Promise<void>): void {
    if (this.#fetches++ === 0) this.#firstTurn = turn;
  }

  /** After a whole group, a promise that resolves when the first of the group has got its turn. */
  wait(): Promise<void> | undefined {
    if (this.#fetches < GROUP.fetches) return undefined;
    this.#fetches = 0;
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, GROUP.milliseconds);
      void this.#firstTurn?.then(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }
}

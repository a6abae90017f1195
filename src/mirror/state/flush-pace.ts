// LMDB flushes a transaction on the calling thread, and nothing is requested or read meanwhile. That takes a moment on an
// SSD, but tens of milliseconds on a spinning or remote disk. There, changes are gathered for longer.

/** Larger groups cost memory, and gain nothing where a flush takes no longer than this. */
const QUICK_FLUSH = 10;
/** For each millisecond more, the state rests from flushes for this many, up to a limit. */
const REST = { factor: 40, milliseconds: 2000 };
/** A group of changes is recorded at its `usual` size. During a rest it may grow to the `largest`. */
export const GROUP_SIZE = { usual: 1000, largest: 4000 };

/** When to record changes that can wait. Times are milliseconds on one steady clock. */
export class FlushPace {
  #restUntil = 0;

  flushed(started: number, ended: number): void {
    const rest = Math.max(ended - started - QUICK_FLUSH, 0) * REST.factor;
    this.#restUntil = ended + Math.min(this.restLeft(ended) + rest, REST.milliseconds);
  }

  restLeft(now = performance.now()): number {
    return Math.max(this.#restUntil - now, 0);
  }

  /** Whether this many changes make a group that should wait for no more. */
  isFull(changes: number, now?: number): boolean {
    return changes >= GROUP_SIZE.largest || (changes >= GROUP_SIZE.usual && this.restLeft(now) === 0);
  }
}

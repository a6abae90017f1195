import { setImmediate as yieldToEvents } from "node:timers/promises";
import { throwIfAborted } from "../../core/errors.js";

const BATCH = 2000;

/**
 * Runs `work` on each item, a batch to a transaction. The pauses in between let signals and the lock's
 * heartbeat through. `work` returns false to stop.
 */
export async function inBatches<T>(
  store: { transaction<R>(work: () => R): R },
  signal: AbortSignal | undefined,
  items: Iterable<T>,
  work: (item: T) => unknown,
): Promise<void> {
  const iterator = items[Symbol.iterator]();
  const batch = (): boolean => {
    for (let count = 0; count < BATCH; count++) {
      const next = iterator.next();
      if (next.done || work(next.value) === false) return false;
    }
    return true;
  };
  while (store.transaction(batch)) {
    await yieldToEvents();
    throwIfAborted(signal);
  }
}

export function* flattened<T>(batches: Iterable<Iterable<T>>): Generator<T> {
  for (const batch of batches) yield* batch;
}

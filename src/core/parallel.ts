export interface ParallelOptions {
  onError?(error: unknown): void;
  /** Asked after each start. A returned promise holds back the next. */
  pause?(): Promise<void> | undefined;
}

/**
 * Runs `work` on each item, at most `width` at once, and takes an item only when there is room for it.
 * Items that have to be waited for come in batches.
 * After an error it starts nothing new, calls `onError`, waits for what is running, and throws the first error.
 */
export async function inParallel<T>(
  items: Iterable<T> | AsyncIterable<Iterable<T>>,
  width: number,
  work: (item: T) => Promise<void>,
  { onError, pause }: ParallelOptions = {},
): Promise<void> {
  // A wide window is refilled with many items at once, which costs less than taking each by itself.
  const refillAt = width - 1 - Math.floor(width / 64) * 8;
  let running = 0;
  let failure: { error: unknown } | undefined;
  let wake: (() => void) | undefined;
  const finished = (): void => {
    if (--running <= refillAt) wake?.();
  };
  const fail = (error: unknown): void => {
    if (failure) return;
    failure = { error };
    onError?.(error);
  };
  const failed = (error: unknown): void => {
    fail(error);
    finished();
  };
  const nextFinish = (): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
    });
  try {
    for await (const batch of Symbol.iterator in items ? [items] : items) {
      for (const item of batch) {
        if (failure) break;
        running++;
        work(item).then(finished, failed);
        const wait = running >= width ? nextFinish() : pause?.();
        if (wait) await wait;
      }
      if (failure) break;
    }
  } catch (error) {
    fail(error);
  }
  while (running > 0) await nextFinish();
  if (failure) throw failure.error;
}

/** Yields the outcome of `start` for each item, in order, while up to `width` of them are under way. */
export async function* ahead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  start: (item: T) => Promise<R>,
): AsyncGenerator<[T, PromiseSettledResult<R>]> {
  const started: Promise<[T, PromiseSettledResult<R>]>[] = [];
  for await (const item of items) {
    started.push(Promise.allSettled([start(item)]).then(([outcome]) => [item, outcome]));
    if (started.length >= width) yield await (started.shift() as (typeof started)[number]);
  }
  for (const outcome of started) yield await outcome;
}

export function unwrap<R>(outcome: PromiseSettledResult<R>): R {
  if (outcome.status === "rejected") throw outcome.reason;
  return outcome.value;
}

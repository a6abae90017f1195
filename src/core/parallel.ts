/**
 * Runs `work` on each item, at most `width` at once, and takes an item only when there is room for it.
 * After an error it starts nothing new, calls `onError`, waits for what is running, and throws the first error.
 */
export async function inParallel<T>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  work: (item: T) => Promise<void>,
  onError?: (error: unknown) => void,
): Promise<void> {
  let running = 0;
  let failure: { error: unknown } | undefined;
  let wake: (() => void) | undefined;
  const finished = (): void => {
    running--;
    wake?.();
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
    for await (const item of items) {
      if (failure) break;
      running++;
      work(item).then(finished, failed);
      while (running >= width) await nextFinish();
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

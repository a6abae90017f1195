// `process.exit` ends every thread, and one that is ended while it loads a native addon aborts the process. So a thread
// holds a lock while it loads one, and an exit takes that lock for good.
import { getEnvironmentData, isMainThread, setEnvironmentData } from "node:worker_threads";

const KEY = "rsmirror:addon-lock";
const [FREE, HELD] = [0, 1];
/** An exit must not hang because the addon is on a disk that does. */
const LONGEST_WAIT = 2000;

const tryLock = (lock: Int32Array): boolean => Atomics.compareExchange(lock, 0, FREE, HELD) === FREE;

/**
 * Makes the lock once, for the threads that are started later. There is none if the library itself runs in a worker,
 * as that may be ended without notice.
 */
export function shareAddonLock(): void {
  if (!isMainThread) setEnvironmentData(KEY, false);
  if (getEnvironmentData(KEY) !== undefined) return;
  const lock = new Int32Array(new SharedArrayBuffer(4));
  setEnvironmentData(KEY, lock);
  process.once("exit", () => {
    while (!tryLock(lock)) if (Atomics.wait(lock, 0, HELD, LONGEST_WAIT) === "timed-out") return;
  });
}

/** Returns undefined, without calling `load`, unless there is a lock and it is free. */
export function tryLoadingAddon<T>(load: () => T): T | undefined {
  const lock = getEnvironmentData(KEY) as Int32Array | false | undefined;
  if (!lock || !tryLock(lock)) return undefined;
  try {
    return load();
  } finally {
    Atomics.store(lock, 0, FREE);
    Atomics.notify(lock, 0);
  }
}

// `process.exit` ends every thread, and one that is ended while it loads a native addon aborts the process. So a thread
// holds a lock while it loads one, and an exit takes that lock for good.
import { getEnvironmentData, setEnvironmentData } from "node:worker_threads";

const KEY = "rsmirror:addon-lock";
const [FREE, HELD] = [0, 1];
/** An exit must not hang because the addon is on a disk that does. */
const LONGEST_WAIT = 2000;

const tryLock = (lock: Int32Array): boolean => Atomics.compareExchange(lock, 0, FREE, HELD) === FREE;

/** Makes the lock once. Threads that are started later inherit it. */
export function shareAddonLock(): Int32Array {
  const inherited = getEnvironmentData(KEY) as Int32Array | undefined;
  if (inherited) return inherited;
  const lock = new Int32Array(new SharedArrayBuffer(4));
  setEnvironmentData(KEY, lock);
  process.once("exit", () => {
    while (!tryLock(lock)) if (Atomics.wait(lock, 0, HELD, LONGEST_WAIT) === "timed-out") return;
  });
  return lock;
}

/** Returns undefined, without calling `load`, while another thread is loading or the process is ending. */
export function tryLoadingAddon<T>(load: () => T): T | undefined {
  const lock = shareAddonLock();
  if (!tryLock(lock)) return undefined;
  try {
    return load();
  } finally {
    Atomics.store(lock, 0, FREE);
    Atomics.notify(lock, 0);
  }
}

import { InFlight } from "../../core/in-flight.js";
import type { Mirror } from "../../mirror/mirror.js";
import { isCompound } from "../plan/items.js";
import type { Task } from "../plan/plan.js";

export interface UrlLock {
  readonly url: string;
  /** Set if another has the URL, and to be awaited before any work. */
  granted: Promise<void> | undefined;
  /** Set once the task is with the committer. The URL is then kept beyond the work, until `release`. */
  submitted: boolean;
  /** Among the locks that are held. */
  slot: number | undefined;
  /** Hands the URL to the next in line. */
  passOn: (() => void) | undefined;
}

/** For each URL that is held, the last in line for it. */
const LINES = new WeakMap<Mirror, Map<string, UrlLock>>();

/**
 * Sources that sync side by side may list the same URL. What one decides about it rests on the state, so no other
 * decides until that is committed. A task holds one URL and waits for no other, so none waits for ever.
 */
export class UrlLocks {
  readonly #lines: Map<string, UrlLock>;
  readonly #held = new InFlight<UrlLock>();
  #commitsFail = false;

  constructor(mirror: Mirror) {
    this.#lines = LINES.get(mirror) ?? new Map();
    LINES.set(mirror, this.#lines);
  }

  /** Call `endWork` whatever comes of the task. */
  request(task: Task): UrlLock {
    const { url } = task;
    const lock: UrlLock = { url, granted: undefined, submitted: false, slot: undefined, passOn: undefined };
    // The files of a compound item are its own, so it holds nothing.
    if (isCompound(task)) return lock;
    const before = this.#lines.get(url);
    this.#lines.set(url, lock);
    if (before) lock.granted = this.#queue(lock, before);
    else lock.slot = this.#held.add(lock);
    return lock;
  }

  endWork(lock: UrlLock): void {
    if (this.#commitsFail || !lock.submitted) this.release(lock);
  }

  release(lock: UrlLock): void {
    if (lock.slot === undefined) return;
    this.#held.remove(lock.slot);
    lock.slot = undefined;
    if (lock.passOn) lock.passOn();
    else this.#lines.delete(lock.url);
  }

  /** Nothing more will be committed. */
  abandon(): void {
    this.#commitsFail = true;
    for (const lock of [...this.#held]) this.release(lock);
  }

  #queue(lock: UrlLock, before: UrlLock): Promise<void> {
    return new Promise((resolve) => {
      before.passOn = () => {
        lock.slot = this.#held.add(lock);
        resolve();
      };
    });
  }
}

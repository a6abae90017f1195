import type { Mirror } from "../../mirror/mirror.js";
import { isCompound } from "../plan/items.js";
import type { Task } from "../plan/plan.js";

/** Each URL that is held, with those who wait for it. */
type Queues = Map<string, (() => void)[]>;

const QUEUES = new WeakMap<Mirror, Queues>();

/**
 * Sources that sync side by side may list the same URL. What one decides about it rests on the state, so no other
 * decides until that is committed. A task holds one URL and waits for no other, so none waits for ever.
 */
export class UrlLocks {
  readonly #queues: Queues;
  /** The tasks that hold their URL, and whether each is with the committer. */
  readonly #held = new Map<Task, boolean>();
  #commitsFail = false;

  constructor(mirror: Mirror) {
    this.#queues = QUEUES.get(mirror) ?? new Map();
    QUEUES.set(mirror, this.#queues);
  }

  /** The files of a compound item are its own, so it needs no lock. */
  async during(task: Task, work: () => Promise<void>): Promise<void> {
    if (isCompound(task)) return work();
    const queue = this.#queues.get(task.url);
    if (queue) await new Promise<void>((resolve) => queue.push(resolve));
    else this.#queues.set(task.url, []);
    this.#held.set(task, false);
    try {
      await work();
    } finally {
      if (this.#commitsFail || this.#held.get(task) === false) this.release(task);
    }
  }

  /** Keeps the URL beyond the work, until `release`. */
  submitted(task: Task): void {
    if (this.#held.has(task)) this.#held.set(task, true);
  }

  release(task: Task): void {
    if (!this.#held.delete(task)) return;
    const next = this.#queues.get(task.url)?.shift();
    if (next) next();
    else this.#queues.delete(task.url);
  }

  /** Nothing more will be committed. */
  abandon(): void {
    this.#commitsFail = true;
    for (const task of [...this.#held.keys()]) this.release(task);
  }
}

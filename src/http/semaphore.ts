/** A queue of this many keeps the holders supplied. */
const SHORT_QUEUE = 32;

/**
 * Lets a changing number of holders in, in the order of their coming. Every request passes here, and p-limit would
 * make eight promises for each.
 */
export class Semaphore {
  #holders = 0;
  readonly #queue: (() => void)[] = [];
  /** Those who wait for a short queue, in groups of its length. */
  readonly #backlog: { size: number; promise: Promise<void>; resolve(): void }[] = [];
  #concurrency;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
  }

  /** How many hold it or wait for it. */
  get demand(): number {
    return this.#holders + this.#queue.length;
  }

  get concurrency(): number {
    return this.#concurrency;
  }

  /** Lowering it puts nobody out. */
  set concurrency(concurrency: number) {
    this.#concurrency = concurrency;
    this.#admit();
  }

  acquire(): Promise<void> {
    return new Promise((resolve) => {
      this.#queue.push(resolve);
      this.#admit();
    });
  }

  release(): void {
    this.#holders--;
    this.#admit();
    // Those who are let go may need no turn after all, so the last holder leaves nobody waiting.
    if (this.#holders === 0) for (const group of this.#backlog.splice(0)) group.resolve();
    else if (this.#queue.length < SHORT_QUEUE) this.#backlog.shift()?.resolve();
  }

  /** What to wait for before getting ready to `acquire`, if the queue is long. */
  backlog(): Promise<void> | undefined {
    let group = this.#backlog.at(-1);
    if (!group && this.#queue.length < SHORT_QUEUE) return undefined;
    if (!group || group.size === SHORT_QUEUE) {
      let resolve!: () => void;
      const promise = new Promise<void>((done) => {
        resolve = done;
      });
      group = { size: 0, promise, resolve };
      this.#backlog.push(group);
    }
    group.size++;
    return group.promise;
  }

  #admit(): void {
    while (this.#holders < this.#concurrency && this.#queue.length > 0) {
      this.#holders++;
      this.#queue.shift()?.();
    }
  }
}

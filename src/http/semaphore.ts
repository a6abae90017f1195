/**
 * Lets a changing number of holders in, in the order of their coming. Every request passes here, and p-limit would
 * make eight promises for each.
 */
export class Semaphore {
  #holders = 0;
  readonly #queue: (() => void)[] = [];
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
  }

  #admit(): void {
    while (this.#holders < this.#concurrency && this.#queue.length > 0) {
      this.#holders++;
      this.#queue.shift()?.();
    }
  }
}

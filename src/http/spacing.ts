/** The time between requests to one host, under http and https alike. */
export class Spacing {
  /** The least milliseconds from one request to the next. */
  interval;
  #lastRequestAt = Number.NEGATIVE_INFINITY;

  constructor(interval: number) {
    this.interval = interval;
  }

  get nextRequestAt(): number {
    return this.#lastRequestAt + this.interval;
  }

  book(now: number): void {
    this.#lastRequestAt = now;
  }
}

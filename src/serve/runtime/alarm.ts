const LONGEST_TIMER = 2 ** 31 - 1;

/** Lets one loop sleep until a time, until it is woken, or until the server stops. */
export class Alarm {
  readonly #signal;
  #wake: (() => void) | undefined;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  ring(): void {
    this.#wake?.();
  }

  /** `time` is on the clock of `performance.now`. It may return early, so the caller looks again at what is due. */
  until(time: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.#signal.aborted) return resolve();
      const wake = (): void => {
        clearTimeout(timer);
        this.#signal.removeEventListener("abort", wake);
        this.#wake = undefined;
        resolve();
      };
      const timer = setTimeout(wake, Math.min(Math.max(time - performance.now(), 0), LONGEST_TIMER));
      this.#signal.addEventListener("abort", wake);
      this.#wake = wake;
    });
  }
}

/** Milliseconds to wait after so many failures in a row: five seconds, doubled each time. */
export function backoff(failures: number, longest: number): number {
  return Math.min(5000 * 2 ** (failures - 1), longest);
}

import type { Progress, ProgressEvent, Reporter, WatchOptions } from "../core/reporter.js";

type Counts = Omit<Progress, "type" | "phase">;

/** A total is known only if each part of it is. */
function plus(a: Counts, b: Counts): Counts {
  const sum = (x?: number, y?: number): number | undefined => (x === undefined || y === undefined ? undefined : x + y);
  return {
    done: a.done + b.done,
    bytes: a.bytes + b.bytes,
    total: sum(a.total, b.total),
    totalBytes: sum(a.totalBytes, b.totalBytes),
  };
}

/** Shows sources that sync side by side as one run, whose figures only grow. */
export class JointProgress {
  readonly #reporter;
  readonly #listener;
  /** By source: the entries that it has read, and how far the transfers of its round have come. */
  readonly #entries = new Map<object, number>();
  readonly #transfers = new Map<object, Counts>();
  /** The transfers of rounds that have ended. */
  #past: Counts = { done: 0, total: 0, bytes: 0, totalBytes: 0 };

  /** `reporter` passes the sums to `listener`, at a rate that it can display. */
  constructor(reporter: Reporter, listener: WatchOptions["onProgress"]) {
    this.#reporter = reporter;
    this.#listener = listener;
  }

  listenerFor(source: object): WatchOptions["onProgress"] {
    return this.#listener && ((event) => this.#take(source, event));
  }

  /** What the source's round left undone is no longer to come. */
  ended(source: object): void {
    const { done = 0, bytes = 0 } = this.#transfers.get(source) ?? {};
    this.#past = plus(this.#past, { done, bytes, total: done, totalBytes: bytes });
    this.#transfers.delete(source);
  }

  #take(source: object, event: ProgressEvent): void {
    if (event.type !== "progress") this.#listener?.(event);
    else if (event.phase === "read") {
      this.#entries.set(source, event.done);
      if ([...this.#transfers.values()].some(({ done, total }) => done !== total)) return;
      this.#reporter.progress({ phase: "read", done: [...this.#entries.values()].reduce((a, b) => a + b), bytes: 0 });
    } else {
      if (event.done < (this.#transfers.get(source)?.done ?? 0)) this.ended(source);
      this.#transfers.set(source, event);
      this.#reporter.progress({ phase: event.phase, ...[...this.#transfers.values()].reduce(plus, this.#past) });
    }
  }
}

import type { Reporter } from "../../core/reporter.js";
import { type Amount, lengthOf, type Plan, type Task } from "../plan/plan.js";

/** The bytes of one task so far. */
export interface Arrival {
  received: number;
  /** What the server has announced, or 0 until it has. */
  length: number;
}

/** Counts the tasks and bytes of a transfer, and reports them with their totals. */
export class TransferProgress {
  readonly #plan;
  readonly #reporter;
  readonly #done: Amount = { count: 0, bytes: 0 };
  /** The tasks that were taken out of the plan, which therefore no longer counts them. */
  readonly #ahead: Amount = { count: 0, bytes: 0 };
  /** The tasks with an announced length, and how many of their bytes are still to come. */
  readonly #arriving: Amount = { count: 0, bytes: 0 };

  constructor(plan: Plan, reporter: Reporter) {
    this.#plan = plan;
    this.#reporter = reporter;
  }

  takenAhead(task: Task): void {
    this.#ahead.count++;
    this.#ahead.bytes += lengthOf(task);
  }

  /** `count` is negative for the bytes of an attempt that has failed. */
  received(arrival: Arrival, count: number, length?: number): void {
    this.#countArriving(arrival, -1);
    arrival.received += count;
    if (length) arrival.length = length;
    this.#countArriving(arrival, 1);
    this.#done.bytes += count;
    this.#report();
  }

  /** Its listed bytes count as done, whether or not they came. */
  finished(task: Task, arrival?: Arrival): void {
    if (arrival) this.#countArriving(arrival, -1);
    this.#done.count++;
    this.#done.bytes += Math.max(lengthOf(task) - (arrival?.received ?? 0), 0);
    this.#report();
  }

  #countArriving({ received, length }: Arrival, sign: number): void {
    if (length === 0) return;
    this.#arriving.count += sign;
    this.#arriving.bytes += sign * Math.max(length - received, 0);
  }

  #report(): void {
    const { count: done, bytes } = this.#done;
    const total = this.#plan.size + this.#ahead.count;
    const listed = this.#plan.bytes + this.#ahead.bytes;
    let totalBytes = listed >= bytes && listed > 0 ? listed : undefined;
    // Once the last files are arriving, the servers have told the lengths that the list did not.
    if (this.#arriving.count > 0 && done + this.#arriving.count === total) totalBytes = bytes + this.#arriving.bytes;
    this.#reporter.progress({ phase: "transfer", done, total, bytes, totalBytes });
  }
}

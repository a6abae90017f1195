import { formatDuration } from "../core/text.js";
import { FetchError } from "./errors.js";
import { Semaphore } from "./semaphore.js";
import { Spacing } from "./spacing.js";
import { type Attempts, Throttle } from "./throttle.js";

export interface Pace {
  concurrency: number;
  /** Bytes a second. */
  bandwidth?: number;
}

/** A longer Retry-After ends our use of the host for this run. */
const MAX_RETRY_AFTER = 600_000;
/** How many requests in a row must fail for good before a host is given up. */
const GIVE_UP_AFTER = { unreachable: 8, overloaded: 500, broken: 500 };
/**
 * A run of broken resources looks like a broken host, and must not keep those behind it from their turn, run after run.
 * So from this many on, each gets a single attempt, this many milliseconds after the last failure.
 */
const FAILING = { after: 8, pause: 100 };
/** Slow failures add up sooner: this long without an answer counts like being unreachable. */
const MAX_SILENCE = 300_000;

/** How hard one host is pressed: less when it shows strain, more again as it recovers, not at all once it is down. */
export class Host {
  readonly name;
  /** Gives out the turns. A request is made only in one. */
  readonly limit;
  readonly spacing;
  readonly throttle = new Throttle();
  /** Why no more requests go to this host in this run. */
  down: FetchError | undefined;
  /** No request is admitted before this time. */
  pausedUntil = 0;
  readonly #pace;
  /** Until when the bandwidth last held a body back. */
  #heldUntil = Number.NEGATIVE_INFINITY;
  #slowedAt = Number.NEGATIVE_INFINITY;
  #answers = 0;
  #lostInARow = 0;
  #silentSince = performance.now();

  constructor(name: string, pace: Pace, spacing = new Spacing(0)) {
    this.spacing = spacing;
    this.name = name;
    this.#pace = pace;
    this.limit = new Semaphore(pace.concurrency);
  }

  get idle(): boolean {
    return this.limit.demand === 0;
  }

  /** Whether a turn is free that nobody waits for, and neither a pace nor the bandwidth is what limits us. */
  get hasRoom(): boolean {
    const now = performance.now();
    const { hold, interval } = this.throttle.state;
    if (this.down || hold || interval > 0 || this.spacing.interval > 0) return false;
    if (now < this.pausedUntil || now < this.#heldUntil + 1000) return false;
    return Math.max(this.limit.demand, this.spacing.traffic.requests) < this.limit.concurrency;
  }

  /** Whether so many requests in a row have failed that retries are better spent on other URLs. */
  get failing(): boolean {
    return this.#lostInARow >= FAILING.after;
  }

  /** Milliseconds to wait before asking again; 0 books the request. */
  admit(attempts: Attempts): number {
    const now = performance.now();
    const wait = Math.max(this.pausedUntil - now, this.spacing.nextRequestAt - now, this.throttle.wait(now));
    if (wait > 0) return wait;
    this.spacing.book(now);
    this.throttle.sent(attempts, now);
    return 0;
  }

  /** Books received bytes, and returns the milliseconds to pause for to stay within the bandwidth. */
  consume(bytes: number): number {
    if (!this.#pace.bandwidth) return 0;
    const now = performance.now();
    const { traffic } = this.spacing;
    // A little credit makes up for timers that fire late.
    traffic.nextByteAt = Math.max(traffic.nextByteAt, now - 50) + (bytes * 1000) / this.#pace.bandwidth;
    if (traffic.nextByteAt > now) this.#heldUntil = traffic.nextByteAt;
    return traffic.nextByteAt - now;
  }

  answered(): void {
    this.#lostInARow = 0;
    this.#silentSince = performance.now();
    if (this.limit.concurrency < this.#pace.concurrency && ++this.#answers >= this.limit.concurrency) {
      this.#answers = 0;
      this.limit.concurrency++;
    }
  }

  /** For a 429 or a 503: the milliseconds after which to ask again without using a retry, or undefined if it is a failure. */
  refused(error: FetchError, attempts: Attempts): number | undefined {
    const { status, retryAfter } = error.details;
    const certain = status === 429 && retryAfter === undefined;
    const crowded = this.limit.demand > 1;
    const wait = this.throttle.refused(attempts, performance.now(), certain, crowded);
    if (wait !== undefined) this.failed(error, false);
    // One URL may be refused for reasons of its own. A second speaks for the host.
    else if (certain && (this.throttle.exhaustedBy ?? attempts) !== attempts)
      this.#giveUp(`it refused every request, even at a low rate: ${error.message}`);
    return this.down ? undefined : wait;
  }

  failed(error: FetchError, lastAttempt: boolean): void {
    const { symptom, retryAfter } = error.details;
    const now = performance.now();
    if (retryAfter !== undefined && retryAfter > MAX_RETRY_AFTER) {
      this.#giveUp(`it asked for a pause of ${formatDuration(retryAfter)}`);
    } else if (retryAfter !== undefined) this.pausedUntil = Math.max(this.pausedUntil, now + retryAfter);
    if (symptom === undefined) {
      this.answered();
      return;
    }
    // Requests in flight fail together; that is one signal, not many.
    if (symptom === "overloaded" && now - this.#slowedAt > 1000) {
      this.#slowedAt = now;
      this.#answers = 0;
      this.limit.concurrency = Math.ceil(this.limit.concurrency / 2);
    }
    if (!lastAttempt) return;
    const patience = GIVE_UP_AFTER[now - this.#silentSince > MAX_SILENCE ? "unreachable" : symptom];
    if (++this.#lostInARow >= patience) this.#giveUp(`many requests in a row failed: ${error.message}`);
    else if (this.failing) this.pausedUntil = Math.max(this.pausedUntil, now + FAILING.pause);
  }

  #giveUp(reason: string): void {
    this.down ??= new FetchError("host-down", `${this.name} gets no more requests in this run, because ${reason}`);
  }
}

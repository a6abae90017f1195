// The retry list's rules: what a failure leaves there, which failures are tolerated, and when those are tried again.
import { isDeepStrictEqual } from "node:util";
import type { Code } from "../../core/codes.js";
import type { Reporter } from "../../core/reporter.js";
import { plural, shellWord } from "../../core/text.js";
import type { Tolerance } from "../../core/tolerance.js";
import { inBatches } from "../../mirror/state/batches.js";
import { type Retry, shownUrlOf } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import type { FileTask } from "../plan/items.js";

/** If more than this many held resources are asked for and all fail, that is an outage and no embargo. */
const OUTAGE_ABOVE = 10;
/** After a refusal in this many runs, tolerating it is suggested. */
const RECURRING = 3;

/** For one source, for the length of a run. */
export class RetryPolicy {
  /** Set in a baseline, which tries every tolerated failure. */
  tryAll = false;
  readonly #state;
  readonly #source;
  readonly #tolerance;
  readonly #longestWait;
  /** The requests for resources that we hold. */
  readonly #held = { asked: 0, failed: 0 };

  /** No tolerated failure waits for more than `longestWait` milliseconds. */
  constructor(state: State, source: number, tolerance: Tolerance, longestWait: number) {
    this.#state = state;
    this.#source = source;
    this.#tolerance = tolerance;
    this.#longestWait = longestWait;
  }

  /** The task's last failure, if nothing new has been said about it since. */
  sameFailure(task: FileTask): Retry | undefined {
    const before = this.#previous(task);
    return before && isDeepStrictEqual(before.claims, asStored(task.claims)) ? before : undefined;
  }

  /** The next record of a tolerated failure that this run passes over. The wait doubles with each attempt. */
  postponed(task: FileTask): Retry | undefined {
    const before = this.tryAll || task.reuse ? undefined : this.sameFailure(task);
    if (!before?.tolerated || !this.#tolerates(before)) return undefined;
    const skipped = (before.skipped ?? 0) + 1;
    const due =
      skipped >= 2 ** (before.attempts - 1) || Math.abs(Date.now() - (before.asked ?? 0)) >= this.#longestWait;
    return due ? undefined : { ...before, skipped };
  }

  /** `again` says that this run has counted an attempt already. */
  afterFailure(task: FileTask, code: Code, message: string, again: boolean): Retry {
    const { url, claims } = task;
    const before = this.#previous(task);
    const retry: Retry = {
      ...{ url, claims, code, message },
      attempts: before ? before.attempts + Number(!again) : 1,
      since: before?.since ?? Date.now(),
      asked: code === "host-down" ? before?.asked : Date.now(),
    };
    return { ...retry, tolerated: this.#tolerates(retry) || undefined };
  }

  countHeld(failed: boolean): void {
    this.#held.asked++;
    this.#held.failed += Number(failed);
  }

  /** At the end of a run: decides anew which failures are tolerated, as the rules may have changed. */
  async review(reporter: Reporter, signal?: AbortSignal): Promise<void> {
    const state = this.#state;
    const { asked, failed } = this.#held;
    const outage = asked > OUTAGE_ABOVE && failed === asked;
    if (state.retryCount(this.#source) === 0) return;
    await inBatches(state, signal, state.retriesOf(this.#source), (retry) => {
      const { code, attempts } = retry;
      const covered = this.#tolerates(retry);
      const tolerated = (covered && !outage) || undefined;
      if (tolerated !== retry.tolerated) state.saveRetry(this.#source, { ...retry, tolerated, skipped: undefined });
      if (covered && outage) {
        const message = `All ${plural(asked, "request")} for files that the mirror already holds have failed. That looks like an outage, so --tolerate does not apply. Check the Source and your credentials.`;
        reporter.warn("all-refused", message);
      } else if (
        !covered &&
        attempts >= RECURRING &&
        /^(http-4(0[134]|10|51)|wrong-type)$/.test(code) &&
        !isDamage(retry)
      ) {
        const rule = shellWord(`${code}:${shownUrlOf(retry)}`);
        const advice = `If that is expected, as under an embargo, accept it with --tolerate ${rule}`;
        reporter.warn("recurring-failure", `${shownUrlOf(retry)} has failed in ${attempts} runs. ${advice}`);
      }
    });
  }

  #previous({ url, carried }: FileTask): Retry | undefined {
    return carried && this.#state.retry(this.#source, url);
  }

  #tolerates(retry: Retry): boolean {
    return !isDamage(retry) && this.#tolerance({ url: shownUrlOf(retry), code: retry.code });
  }
}

/** Without the fields that are undefined. */
function asStored<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}

/** A file that is damaged on our disk is never tolerated, whatever keeps it from being repaired. */
function isDamage({ claims }: Retry): boolean {
  return claims.some(({ repair }) => repair);
}

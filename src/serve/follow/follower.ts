// Keeps one source current, one job at a time. A job is a pull (one sync of the source, started by the poll timer, a
// ping or the hub) or the applying of change notifications.

import { classify } from "../../core/errors.js";
import type { SyncResult } from "../../core/result.js";
import { formatCount } from "../../core/text.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { SourceRecord } from "../../mirror/state/records.js";
import { applyAnnounced } from "../../sync/announced.js";
import type { Run } from "../../sync/session.js";
import { withSession } from "../../sync/session.js";
import { recordedSync } from "../../sync/sync.js";
import { Alarm, backoff } from "../runtime/alarm.js";
import type { Schedule, Service } from "../runtime/service.js";
import { Inbox } from "./inbox.js";
import { WebSub } from "./websub.js";

/** However many pings come, the pulls of a source begin this many milliseconds apart. */
const PULL_SPACING = 1000;
/** If a notified change fails, the next poll is brought forward to this many milliseconds from now. */
const RETRY_AFTER = 30_000;

/** Runs a job with the mirror open for writing, when it is the source's turn. */
export type Turn = (job: (mirror: Mirror) => Promise<void>) => Promise<void>;

export class Follower {
  readonly websub: WebSub;
  readonly schedule: Schedule;
  readonly counts = { pulls: 0, failedPulls: 0, created: 0, updated: 0, deleted: 0 };
  /** Whether the last pull left nothing undone. */
  ok: boolean | undefined;
  /** The code of the error, if the last pull could not do its job. */
  fault: string | undefined;
  readonly #service;
  readonly #source;
  readonly #turn;
  readonly #alarm;
  readonly #inbox = new Inbox();
  #nextPoll = 0;
  #lastPull = Number.NEGATIVE_INFINITY;
  #pullRequested = false;
  #discoveryDue = true;
  #failures = 0;
  #ended = false;
  #onPulled: (() => void)[] = [];

  constructor(service: Service, source: SourceRecord, schedule: Schedule, turn: Turn) {
    this.schedule = schedule;
    this.#service = service;
    this.#source = source;
    this.#turn = turn;
    this.#alarm = new Alarm(service.signal);
    this.websub = new WebSub(service, source.id, {
      pull: (rediscover) => this.askForPull(rediscover),
      take: (notification) => {
        this.#alarm.ring();
        return this.#inbox.add(notification);
      },
    });
  }

  /** During a pull, this queues one more. With `rediscover`, the source's channels are looked up again after it. */
  askForPull(rediscover = false): void {
    this.#pullRequested = true;
    this.#discoveryDue ||= rediscover;
    this.#alarm.ring();
  }

  /** Resolves when a pull that begins after this call has ended, well or not. */
  pulled(): Promise<void> {
    if (this.#stopped) return Promise.resolve();
    this.askForPull();
    return new Promise((resolve) => this.#onPulled.push(resolve));
  }

  end(): void {
    this.#ended = true;
    this.#alarm.ring();
  }

  async run(): Promise<void> {
    for (let pulledLast = true; !this.#stopped; ) {
      const due = this.#pullRequested ? Math.min(this.#lastPull + PULL_SPACING, this.#nextPoll) : this.#nextPoll;
      // When both are waiting they alternate, so that neither can starve the other.
      const pull: boolean = performance.now() >= due && !(pulledLast && this.#inbox.hasWork);
      pulledLast = pull;
      if (pull) await this.#pull();
      else if (this.#inbox.hasWork) await this.#apply();
      else await this.#alarm.until(due);
    }
    for (const resolve of this.#onPulled) resolve();
    await this.websub.close();
  }

  get #stopped(): boolean {
    return this.#ended || this.#service.signal.aborted;
  }

  async #pull(): Promise<void> {
    const service = this.#service;
    const { every, websub } = this.schedule;
    const waiting = this.#onPulled.splice(0);
    this.#lastPull = performance.now();
    this.#pullRequested = false;
    this.#inbox.notePull();
    if (this.#lastPull >= this.#nextPoll) {
      this.#nextPoll = this.#lastPull + every;
      this.#discoveryDue = true;
    }
    try {
      await this.#job(async (run, source) => this.#logResult(await recordedSync(run, source)));
      this.#failures = 0;
      this.fault = undefined;
      if (this.#discoveryDue && websub) {
        this.#discoveryDue = false;
        await this.websub.discoverChannels();
      }
    } catch (error) {
      this.ok = false;
      this.fault = classify(error).code;
      this.counts.failedPulls++;
      this.#nextPoll = performance.now() + backoff(++this.#failures, every);
      service.failed(`Cannot sync ${this.#source.url}`, error);
    }
    this.counts.pulls++;
    for (const resolve of waiting) resolve();
  }

  async #apply(): Promise<void> {
    this.#inbox.hasWork = false;
    try {
      await this.#job(async (run, source) => {
        const sets = run.mirror.state.setsOf(source.id);
        const announcements = this.#inbox.take(new Map(sets.map(({ url, position }) => [url, position])));
        if (this.#inbox.size > 0) this.askForPull();
        const pending = (): number => run.mirror.state.pendingOf(source.id);
        const before = pending();
        await withSession(run, source, undefined, async (session) => {
          for (const set of sets) {
            const announcement = announcements.get(set.url);
            if (announcement) await applyAnnounced(session, set, announcement);
          }
        });
        if (pending() > before) this.#nextPoll = Math.min(this.#nextPoll, performance.now() + RETRY_AFTER);
      });
    } catch (error) {
      this.#service.failed(`Cannot apply the notifications of ${this.#source.url}`, error);
      this.askForPull();
    }
  }

  /** The source is read afresh under the lock, as another process may have changed or forgotten it. */
  #job(work: (run: Run, source: SourceRecord) => Promise<void>): Promise<void> {
    return this.#turn(async (mirror) => {
      const source = mirror.state.sources.get(this.#source.id);
      if (!source) return this.end();
      const run = this.#service.run(mirror, source);
      try {
        await work(run, source);
      } finally {
        for (const change of ["created", "updated", "deleted"] as const)
          this.counts[change] += run.tally.result[change];
      }
    });
  }

  #logResult(result: SyncResult): void {
    const { ok, failures } = result;
    const counts = (["created", "updated", "deleted", "withheld", "failed"] as const)
      .filter((name) => result[name] > 0)
      .map((name) => `${formatCount(result[name])} ${name}`);
    const line = `${this.#source.url} is ${ok ? "in" : "not in"} sync: ${counts.join(", ") || "no change"}`;
    if (!ok)
      this.#service.warn(
        failures[0]
          ? `[${failures[0].code}] ${line}. The first failure: ${failures[0].url}: ${failures[0].message}`
          : `[deletions-withheld] ${line}`,
      );
    else if (counts.length > 0 || !this.ok) this.#service.info(line);
    this.ok = ok;
  }
}

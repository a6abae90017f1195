// Watches the mirror, which other processes may write too, and runs a follower for each of its sources.
import { resolve } from "node:path";
import { errorCode } from "../../core/errors.js";
import type { SourceRecord } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { candidatesOf, hasLeft, leftMessage } from "../../sync/configuration.js";
import { Catalogue, type Head } from "../catalogue/catalogue.js";
import { withheldSources } from "../catalogue/withheld.js";
import { isBehind } from "../publish/indexer.js";
import type { Publisher } from "../publish/publisher.js";
import { Alarm, backoff } from "../runtime/alarm.js";
import type { Service } from "../runtime/service.js";
import type { Writer } from "../runtime/writer.js";
import { Follower, type Turn } from "./follower.js";

const CHECK_EVERY = 500;
const LONGEST_BACKOFF = 300_000;

interface Queued {
  source: SourceRecord;
  done: Promise<unknown>;
}

export class Scheduler {
  /** By the ids of their sources. */
  readonly followers = new Map<number, Follower>();
  readonly #service;
  readonly #writer;
  readonly #publisher;
  readonly #running = new Set<Promise<void>>();
  readonly #queue = new Set<Queued>();
  readonly #left = new Set<number>();
  #knownSources: Head["sources"] = {};
  #withheld = new Set<number>();

  constructor(service: Service, writer: Writer, publisher: Publisher) {
    this.#service = service;
    this.#writer = writer;
    this.#publisher = publisher;
    writer.onRebuild = () => {
      for (const follower of this.followers.values()) follower.askForPull();
    };
  }

  async run(): Promise<void> {
    const service = this.#service;
    const alarm = new Alarm(service.signal);
    for (let failures = 0; !service.signal.aborted; ) {
      try {
        await this.#checkMirror();
        failures = 0;
      } catch (error) {
        failures++;
        service.failed("Cannot read the mirror", error);
      }
      await alarm.until(performance.now() + (failures > 0 ? backoff(failures, LONGEST_BACKOFF) : CHECK_EVERY));
    }
    await Promise.all(this.#running);
    await this.#publisher.idle();
  }

  /** A mirror that has never been served is indexed first, as that shows which sources must take turns. */
  async begin(): Promise<void> {
    const head = await this.#service.read(({ state }) => new Catalogue(state).head());
    if (!head || head.waitsFor === "journal") {
      this.#publisher.update();
      await this.#publisher.idle();
    }
    await this.#checkMirror();
  }

  async #checkMirror(): Promise<void> {
    const check = (): Promise<void> => this.#service.read(({ state }) => this.#reconcile(state));
    await check().catch(async (error) => {
      if (errorCode(error) !== "state-unreadable") throw error;
      // Opening a damaged state for writing rebuilds it.
      await this.#writer.use(() => {});
      await check();
    });
  }

  /** Starts following a source that is new. One that has left the configuration file has no follower. */
  follow(source: SourceRecord, state: State): Follower | undefined {
    const known = this.followers.get(source.id);
    if (known) return known;
    const { options } = this.#service;
    const candidate = candidatesOf(state, options).find(({ stored }) => stored?.id === source.id);
    if (!candidate) return undefined;
    if (hasLeft(candidate, options)) {
      if (!this.#left.has(source.id))
        this.#service.warn(`[source-left] ${leftMessage(resolve(options.dir), [candidate], options)}`);
      this.#left.add(source.id);
      return undefined;
    }
    const schedule = this.#service.scheduleOf(candidate);
    const follower = new Follower(this.#service, source, schedule, (job) => this.#takeTurn(source, job));
    const running: Promise<void> = follower.run().then(() => {
      this.#running.delete(running);
      this.followers.delete(source.id);
    });
    this.#running.add(running);
    this.followers.set(source.id, follower);
    return follower;
  }

  /** Starts and ends followers to match the sources, and starts indexing if the journal has grown. */
  #reconcile(state: State): void {
    const { republish } = this.#service.options;
    const sources = [...state.sources.values()];
    const head = new Catalogue(state).head();
    const withheld = withheldSources(state, head, republish);
    for (const id of withheld) {
      const url = (state.sources.get(id) ?? head?.sources[id])?.url;
      if (!this.#withheld.has(id))
        this.#service.warn(
          `[not-republished] ${url} needs credentials, so it is not republished. To allow it: --republish ${url}`,
        );
    }
    this.#withheld = withheld;
    this.#knownSources = head?.sources ?? {};
    if (isBehind(state, republish) || this.#publisher.compactionDue) this.#publisher.update();
    for (const source of sources) this.follow(source, state);
    for (const [id, follower] of this.followers) if (!sources.some((source) => source.id === id)) follower.end();
  }

  /** Sources run side by side, but the engine must not work on one URL for two of them at once. */
  #takeTurn(source: SourceRecord, job: Parameters<Turn>[0]): Promise<void> {
    const ahead = [...this.#queue].filter((other) => this.#mayOverlap(source, other.source));
    const done = Promise.allSettled(ahead.map((other) => other.done)).then(() =>
      this.#writer.use(async (mirror) => {
        await job(mirror);
        // Started now, the update shares this open mirror and need not take the lock again.
        if (isBehind(mirror.state, this.#service.options.republish)) this.#publisher.update();
      }),
    );
    const queued = { source, done };
    this.#queue.add(queued);
    return done.finally(() => this.#queue.delete(queued));
  }

  #mayOverlap(...pair: [SourceRecord, SourceRecord]): boolean {
    const [a = [], b = []] = pair.map(({ id, url }) => [
      new URL(url).origin,
      ...(this.#knownSources[id]?.origins ?? []),
    ]);
    return b.includes("*") || a.some((origin) => origin === "*" || b.includes(origin));
  }
}

// Reads a feed as far back as is needed, and keeps the newest event of each entry on disk.
import { RsmirrorError, survivable } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import { plural, quoted } from "../core/text.js";
import { parseDatetime } from "../core/time.js";
import type { FeedEvent, FeedHead, FeedReader, Fingerprint } from "../core/vocabulary.js";
import type { EntryRecord } from "../mirror/records.js";
import type { Scratch } from "../mirror/scratch.js";
import { keyOf } from "../mirror/table.js";
import { flattened, inBatches } from "./batches.js";
import type { SourceContext } from "./context.js";

const MAX_PAGES = 1_000_000;

/** What is remembered of a feed once it has been read without a gap. */
export interface FeedMemo {
  fingerprint?: Fingerprint;
  /** Everything before this time is applied or on the retry list. */
  position?: number;
  /** For a sub-feed: the time of its entry in the feed of feeds. */
  announced?: number;
}

export function timeOf(record: EntryRecord): number {
  return parseDatetime(record.deleted ?? record.updated ?? "") ?? Number.NEGATIVE_INFINITY;
}

export class FeedWalk {
  readonly events;
  /** By feed id: what to remember when the events have been applied, and whether absence from it means deletion. */
  readonly feeds;
  readonly failures: Failure[] = [];
  /** Of the subscription document, unless that has not changed. */
  head: FeedHead | undefined;
  readonly #context;
  readonly #scratch;
  readonly #read;
  readonly #recall;
  readonly #subfeeds;
  readonly #visited;

  constructor(context: SourceContext, scratch: Scratch, read: FeedReader, recall: (feed: string) => FeedMemo) {
    this.#context = context;
    this.#scratch = scratch;
    this.#read = read;
    this.#recall = recall;
    this.events = scratch.table<string, FeedEvent>("events");
    this.feeds = scratch.table<string, { memo: FeedMemo; complete?: boolean }>("feeds");
    this.#subfeeds = scratch.table<string, FeedEvent>("subfeeds");
    this.#visited = scratch.table<[number, string], true>("visited");
  }

  /** Throws if the subscription document cannot be read. Its memo is that of the feed "". */
  async run(url: string): Promise<void> {
    // An archive may have gone because the chain was rebuilt meanwhile.
    if ((await this.#chain(url)) === "gone") {
      this.failures.length = 0;
      await this.#chain(url);
    }
    for (const entry of this.#subfeeds.values()) {
      const { id, subfeed = "", time } = entry;
      if (this.events.get(keyOf(id))?.deleted || time <= (this.#recall(id).announced ?? -Infinity)) continue;
      await this.#chain(subfeed, entry).catch((error) => this.#fail(subfeed, error));
    }
  }

  /** Whether the entries of a feed are all in `events`, so that any other is gone. */
  listsAll(feed: string): boolean {
    if (!this.head || this.failures.length > 0) return false;
    if (feed === this.#context.source.feed?.id) return this.feeds.get("")?.complete === true;
    const dropped = this.feeds.get("")?.complete && !this.#subfeeds.get(keyOf(feed));
    return Boolean(this.feeds.get(keyOf(feed))?.complete || dropped || this.events.get(keyOf(feed))?.deleted);
  }

  /** In a transaction. A tombstone wins a tie, and otherwise the event that came first does. */
  offer(event: FeedEvent): void {
    const table = event.subfeed ? this.#subfeeds : this.events;
    const rival = this.events.get(keyOf(event.id)) ?? table.get(keyOf(event.id));
    if (rival && (event.time < rival.time || (event.time === rival.time && !event.deleted))) return;
    if (event.subfeed) this.events.remove(keyOf(event.id));
    table.put(keyOf(event.id), event);
  }

  async #chain(start: string, parent?: FeedEvent): Promise<"gone" | undefined> {
    const { source, options, mirror, reporter } = this.#context;
    const memo = this.#recall(parent?.id ?? "");
    const after: FeedMemo = { ...memo, announced: parent?.time };
    const walk = this.#scratch.newId();
    const failures = this.failures.length;
    let feed = "";
    let complete = false;
    let url: string | undefined = start;
    for (let pages = 0; url !== undefined; pages++) {
      const first = pages === 0;
      const spool = this.#scratch.spool<FeedEvent[]>();
      let head: FeedHead | undefined;
      try {
        if (pages >= MAX_PAGES || this.#visited.get([walk, keyOf(url)])) {
          throw new RsmirrorError("archive-loop", "the chain of pages does not end");
        }
        const page = await this.#read(url, first && !parent ? memo.fingerprint : undefined, (events) => {
          this.#scratch.transaction(() => spool.push(events));
          this.#context.countRead(events.length);
        });
        head = page.head;
        if (!head) return undefined;
        if (first) after.fingerprint = page.fingerprint;
        if (first && !parent) this.#identify(head, url);
        if (first) feed = parent?.id ?? source.feed?.id ?? "";
        if (head.id !== undefined && head.id !== feed) {
          reporter.warn("feed-id-differs", `${url} has the id ${quoted(head.id)}, where ${quoted(feed)} should be.`);
        }
      } catch (error) {
        if (first) throw error;
        return /^http-4(04|10)$/.test(this.#fail(url, error)) ? "gone" : undefined;
      }
      if (head.unusable > 0) {
        const message = `it has ${plural(head.unusable, "entry", "entries")} without an id or a readable time`;
        this.#fail(url, new RsmirrorError("unusable-entry", message));
      }
      if (first) complete = head.complete === true && !head.previous && !head.next;
      let reached = false;
      await inBatches(this.#scratch, options.signal, flattened(spool), (event) => {
        if (event.time > (source.asOf ?? Infinity)) return;
        if (first) after.position = Math.max(after.position ?? event.time, event.time);
        if (!reached && event.time < (memo.position ?? -Infinity)) {
          const record = mirror.state.entries.get([source.id, keyOf(event.id)]);
          reached = record !== undefined && timeOf(record) >= event.time;
        }
        // Below the first level, a link to a feed is a file like any other.
        this.offer({ ...event, feed, subfeed: parent ? undefined : event.subfeed });
      });
      const key: [number, string] = [walk, keyOf(url)];
      this.#scratch.transaction(() => {
        this.#visited.put(key, true);
        spool.clear();
      });
      // Pages that are no archives promise no order, so they are all read.
      url = head.previous === undefined ? head.next : reached ? undefined : head.previous;
    }
    if (this.failures.length > failures) return undefined;
    this.#scratch.transaction(() => this.feeds.put(keyOf(parent?.id ?? ""), { memo: after, complete }));
    return undefined;
  }

  #identify(head: FeedHead, url: string): void {
    const { source, reporter } = this.#context;
    const known = source.feed?.id || undefined;
    if (head.id === undefined) reporter.warn("no-feed-id", `${url} has no feed id, so a move cannot be recognised.`);
    else if (known !== undefined && known !== head.id) {
      const advice = "Nothing was changed. If that is right, run rsmirror forget on this source and add it again";
      throw new RsmirrorError("feed-id-changed", `its id is ${quoted(head.id)}, and was ${quoted(known)}. ${advice}`);
    }
    this.head = head;
    source.feed = { url, id: head.id ?? known ?? "", contact: head.contact };
  }

  #fail(url: string, error: unknown): string {
    const { code, message } = survivable(error);
    this.failures.push({ url, code, message: withContact(this.#context, message) });
    return code;
  }
}

export function withContact({ source }: SourceContext, message: string): string {
  return source.feed?.contact ? `${message} (the feed's contact is ${source.feed.contact})` : message;
}

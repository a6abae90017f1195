// Reads a feed as far back as is needed, and keeps the newest event of each entry on disk.
import { RsmirrorError, survivable } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { plural, quoted } from "../../core/text.js";
import { DAY, parseDatetime } from "../../core/time.js";
import type { FeedEvent, FeedHead, Fingerprint } from "../../core/vocabulary.js";
import type { SourceRecord } from "../../mirror/state/records.js";
import type { Scratch, Spool } from "../../mirror/state/scratch.js";
import { keyOf, type Table } from "../../mirror/state/table.js";
import { flattened, inBatches } from "../plan/batches.js";
import { type FeedContext, recordOf, timeOf, withContact } from "./context.js";

const MAX_PAGES = 1_000_000;
/** The source's own feed, among the ids of its sub-feeds. */
export const OWN_FEED = "";

/** What is remembered of a feed once it has been read without a gap. This is stored format. */
export interface FeedMemo {
  fingerprint?: Fingerprint;
  /** Everything before this time is applied or on the retry list. */
  position?: number;
  /** For a sub-feed: the time of its entry in the feed of feeds. */
  announced?: number;
}

/** An event, and the `updated` of the page that it was on. */
interface Sighting {
  event: FeedEvent;
  edition?: number;
}

/** The reading of one chain of pages. */
interface Chain {
  /** The entry that stands for it, if it is a sub-feed. */
  parent?: FeedEvent;
  before: FeedMemo;
  after: FeedMemo;
  /** Whether a page has had any event. */
  begun: boolean;
  /** Whether an event has been met that proves all older ones to be known. */
  reached: boolean;
}

/** A tombstone wins a tie, and otherwise the later page does, and then the event that came first. */
function beats({ event, edition }: Sighting, rival: Sighting): boolean {
  if (event.time !== rival.event.time) return event.time > rival.event.time;
  if (event.deleted || rival.event.deleted) return !rival.event.deleted;
  return edition !== undefined && rival.edition !== undefined && edition > rival.edition;
}

export class FeedWalk {
  /** By feed: what to remember when the events have been applied, and whether absence from it means deletion. */
  readonly feeds;
  readonly failures: Failure[] = [];
  /** Of the subscription document, unless that has not changed. */
  head: FeedHead | undefined;
  /** Set when a new source proves to be a known feed: that one, with its new address. Nothing more is read then. */
  twin: SourceRecord | undefined;
  /** Whether the entries of some feed can be told gone by their absence. */
  tellsAbsence = false;
  readonly #context;
  readonly #scratch;
  readonly #recall;
  readonly #whole;
  readonly #events;
  readonly #subfeeds;
  readonly #visited;

  /** With `whole`, what is remembered spares no request. */
  constructor(context: FeedContext, scratch: Scratch, recall: (feed: string) => FeedMemo, whole: boolean) {
    this.#context = context;
    this.#scratch = scratch;
    this.#recall = recall;
    this.#whole = whole;
    this.feeds = scratch.table<string, { memo: FeedMemo; complete?: boolean }>("feeds");
    this.#events = scratch.table<string, Sighting>("events");
    this.#subfeeds = scratch.table<string, Sighting>("subfeeds");
    this.#visited = scratch.table<[number, string], true>("visited");
  }

  /** Throws if the subscription document cannot be read. */
  async run(url: string): Promise<void> {
    await this.#feed(url);
    for (const { event: entry } of this.twin ? [] : this.#subfeeds.values()) {
      const { id, subfeed = "", time } = entry;
      if (this.dropsSubfeed(keyOf(id))) continue;
      if (!this.#whole && time <= (this.#recall(id).announced ?? -Infinity)) continue;
      await this.#feed(subfeed, entry).catch((error) => this.#fail(subfeed, error));
    }
  }

  event(id: string): FeedEvent | undefined {
    return this.#events.get(keyOf(id))?.event;
  }

  *events(): Generator<FeedEvent> {
    for (const { event } of this.#events.values()) yield event;
  }

  /** In a transaction. */
  offer(event: FeedEvent, edition?: number): void {
    const table: Table<string, Sighting> = event.subfeed ? this.#subfeeds : this.#events;
    const rival = table.get(keyOf(event.id));
    if (!rival || beats({ event, edition }, rival)) table.put(keyOf(event.id), { event, edition });
  }

  /** Whether the entries of a feed are all among the events, so that any other is gone. */
  listsAll(feed = OWN_FEED): boolean {
    if (!this.head || this.failures.length > 0) return false;
    return this.feeds.get(keyOf(feed))?.complete === true || this.dropsSubfeed(keyOf(feed));
  }

  /** Whether the feed of feeds has deleted the sub-feed with this key, or is complete without it. */
  dropsSubfeed(key: string): boolean {
    if (key === OWN_FEED) return false;
    const [listed, other] = [this.#subfeeds.get(key)?.event, this.#events.get(key)?.event];
    if (other?.deleted && other.feed === undefined && other.time >= (listed?.time ?? -Infinity)) return true;
    return !listed && this.feeds.get(OWN_FEED)?.complete === true;
  }

  async #feed(url: string, parent?: FeedEvent): Promise<void> {
    const failures = this.failures.length;
    await this.#chain(url, parent, !parent && !this.#whole);
    if (!this.failures.slice(failures).some(({ code }) => /^http-4(04|10)$/.test(code))) return;
    // An archive may have gone because the chain was rebuilt meanwhile.
    this.failures.length = failures;
    await this.#chain(url, parent, false);
  }

  async #chain(start: string, parent: FeedEvent | undefined, conditional: boolean): Promise<void> {
    const before = this.#recall(parent?.id ?? OWN_FEED);
    const failures = this.failures.length;
    const spool = this.#scratch.spool<FeedEvent[]>();
    const { head, fingerprint } = await this.#read(start, conditional ? before.fingerprint : undefined, spool);
    if (!head) return;
    if (!parent) this.#identify(head, start);
    if (this.twin) return;
    const after = { fingerprint, position: before.position, announced: parent?.time };
    const chain: Chain = { parent, before, after, begun: false, reached: false };
    await this.#take(chain, start, head, spool);
    // Pages that are no archives promise no order, so they are all read.
    const link = head.previous === undefined ? "next" : "previous";
    const walk = this.#scratch.newId();
    let [last, url] = [start, head[link]];
    for (let pages = 1; url !== undefined && (link === "next" || this.#whole || !chain.reached); pages++) {
      this.#scratch.transaction(() => this.#visited.put([walk, keyOf(last)], true));
      let page: FeedHead;
      try {
        if (pages >= MAX_PAGES || this.#visited.get([walk, keyOf(url)])) {
          throw new RsmirrorError("archive-loop", "the chain of pages does not end");
        }
        page = (await this.#read(url, undefined, spool)).head as FeedHead;
      } catch (error) {
        this.#unreadable(url, error, link === "previous" && chain.reached);
        break;
      }
      await this.#take(chain, url, page, spool);
      [last, url] = [url, page[link]];
    }
    if (this.failures.length > failures) return;
    const complete = head.complete === true && head[link] === undefined;
    this.tellsAbsence ||= complete;
    this.#scratch.transaction(() => this.feeds.put(keyOf(parent?.id ?? OWN_FEED), { memo: after, complete }));
  }

  /** The events wait in `spool`, as they count only once the whole page has been read. */
  #read(url: string, known: Fingerprint | undefined, spool: Spool<FeedEvent[]>) {
    return this.#context.readFeed(url, known, (events) => {
      if (events.length > 0) this.#scratch.transaction(() => spool.push(events));
      this.#context.countRead(events.length);
    });
  }

  async #take(chain: Chain, url: string, head: FeedHead, spool: Spool<FeedEvent[]>): Promise<void> {
    const { source, options, reporter } = this.#context;
    const { parent, before, after, begun } = chain;
    const id = parent?.id ?? source.feed?.id;
    if (head.id !== undefined && id !== undefined && head.id !== id) {
      reporter.warn("feed-id-differs", `${url} has the id ${quoted(head.id)}, where ${quoted(id)} should be.`);
    }
    if (head.unusable > 0) {
      const message = `it has ${plural(head.unusable, "part")} that cannot be read, such as an entry without an id or a time`;
      this.#fail(url, new RsmirrorError("unusable-entry", message));
    }
    const edition = parseDatetime(head.updated ?? "");
    // A mistyped year must not vouch for all that is published until then.
    const horizon = Date.now() + DAY;
    await inBatches(this.#scratch, options.signal, flattened(spool), (event) => {
      chain.begun = true;
      if (!begun && event.time <= horizon) after.position = Math.max(after.position ?? event.time, event.time);
      chain.reached ||= event.time < (before.position ?? -Infinity) && this.#knows(event);
      if (event.deleted && !parent) this.tellsAbsence ||= this.#recall(event.id).fingerprint !== undefined;
      // Below the first level, a link to a feed is a file like any other.
      this.offer(parent ? { ...event, feed: parent.id, subfeed: undefined } : event, edition);
    });
    this.#scratch.transaction(() => spool.clear());
  }

  #knows({ id, time, subfeed }: FeedEvent): boolean {
    const record = recordOf(this.#context, id);
    return time <= ((subfeed ? this.#recall(id).announced : record && timeOf(record)) ?? -Infinity);
  }

  #unreadable(url: string, error: unknown, collected: boolean): void {
    const { code, message } = survivable(error);
    const { reporter } = this.#context;
    if (collected && /^http-4(03|04|10)$/.test(code)) {
      reporter.warn("archive-gone", `${url}: ${message}. It has been collected before, and cannot be compared now.`);
    } else if (code === "http-404" && url.endsWith("-archive-0.atom")) {
      // Ferenda counts its archives from 1, and links the one before the first.
      reporter.info(`${url} does not exist, and is taken for the start of the chain`);
    } else this.#fail(url, error);
  }

  #identify(head: FeedHead, url: string): void {
    const { source, reporter, mirror } = this.#context;
    const { id = head.id, scope = id ?? url } = source.feed ?? {};
    if (head.id === undefined) reporter.warn("no-feed-id", `${url} has no feed id, so a move cannot be recognised.`);
    else if (id !== undefined && id !== head.id) {
      const advice = "Nothing was changed. If that is right, run rsmirror forget on this source and add it again";
      throw new RsmirrorError("feed-id-changed", `its id is ${quoted(head.id)}, and was ${quoted(id)}. ${advice}`);
    }
    this.head = head;
    source.feed = { url, id, scope, contact: head.contact };
    if (mirror.state.sources.get(source.id)) return;
    const twin = [...mirror.state.sources.values()].find(
      ({ feed }) => feed && (feed.url === url || (id !== undefined && feed.id === id)),
    );
    if (!twin?.feed) return;
    const credentials = twin.credentials && new URL(twin.url).origin === new URL(source.url).origin;
    this.twin = { ...twin, url: source.url, feed: { ...twin.feed, url }, credentials };
  }

  #fail(url: string, error: unknown): void {
    const { code, message } = survivable(error);
    this.failures.push({ url, code, message: withContact(this.#context, message) });
  }
}

// Reads a feed as far back as is needed, and keeps the newest event of each entry on disk.

import { setImmediate as yieldToEvents } from "node:timers/promises";
import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { plural, quoted } from "../../core/text.js";
import { DAY, parseDatetime } from "../../core/time.js";
import type { FeedRecord, Fingerprint, WorkingMap } from "../../core/vocabulary.js";
import type { Download } from "../../http/download.js";
import { downloadDocument } from "../common/documents.js";
import type { OfferRequest } from "../common/protocol.js";
import type { FeedEvent, FeedHead } from "./events.js";
import { readPage } from "./pages.js";

const MAX_PAGES = 1_000_000;
/** The source's own feed, among the ids of its sub-feeds. */
export const OWN_FEED = "";

export interface WalkRequest extends OfferRequest {
  /** Of the subscription document. */
  url: string;
  /** That document, if it has been fetched already. */
  download?: Download;
  /** Given that document's head. Throws if it is another feed's. */
  onHead(head: FeedHead): FeedRecord;
  annotate(message: string): string;
}

/** What is remembered of a feed once it has been read without a gap. This is stored format. */
export interface FeedMemo {
  fingerprint?: Fingerprint;
  /** Everything before this time is applied or on the retry list. */
  position?: number;
  /** The archive that its first page linked to. */
  previous?: string;
  /** For a sub-feed: the time of its entry in the feed of feeds. */
  announced?: number;
}

/** An event, and the `updated` of the page that it was on. */
export interface Sighting {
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
  /** Whether a known event has been met at the position itself. Others of that very time may still be new. */
  tied: boolean;
}

/** A tombstone wins a tie, and otherwise the later page does, and then the event that came first. */
export function beats({ event, edition }: Sighting, rival: Sighting): boolean {
  if (event.time !== rival.event.time) return event.time > rival.event.time;
  if (event.deleted || rival.event.deleted) return !rival.event.deleted;
  return edition !== undefined && rival.edition !== undefined && edition > rival.edition;
}

export class FeedWalk {
  /** By feed: what to remember when the events have been applied, and whether absence from it means deletion. */
  readonly feeds: WorkingMap<{ id: string; memo: FeedMemo; complete: boolean }>;
  readonly failures: Failure<Code>[] = [];
  /** Of the subscription document, unless that has not changed. */
  head: FeedHead | undefined;
  /** Whether the entries of some feed may be gone by their absence, so that the held ones must be compared. */
  showsAbsence: boolean;
  readonly #request;
  readonly #recall;
  readonly #whole;
  readonly #events: WorkingMap<Sighting>;
  readonly #subfeeds: WorkingMap<Sighting>;
  /** The events of the page that is being read. They count only once it has proved whole. */
  readonly #page: WorkingMap<FeedEvent[]>;
  #record: FeedRecord | undefined;
  #download;

  /** With `whole`, what is remembered spares no request. */
  constructor(request: WalkRequest, recall: (feed: string) => FeedMemo, whole: boolean) {
    this.#request = request;
    this.#recall = recall;
    this.#whole = this.showsAbsence = whole;
    this.#download = request.download;
    this.feeds = request.workingMap();
    this.#events = request.workingMap();
    this.#subfeeds = request.workingMap();
    this.#page = request.workingMap();
  }

  get scope(): string | undefined {
    return this.#record?.scope;
  }

  /** Throws if the subscription document cannot be read. */
  async run(): Promise<void> {
    await this.#feed(this.#request.url);
    for (const { event: entry } of this.#subfeeds.values()) {
      const { id, subfeed = "", time } = entry;
      if (this.dropsSubfeed(id)) continue;
      if (!this.#whole && time <= (this.#recall(id).announced ?? -Infinity)) continue;
      await this.#feed(subfeed, entry).catch((error) => this.#fail(subfeed, error));
    }
  }

  event(id: string): FeedEvent | undefined {
    return this.#events.get(id)?.event;
  }

  *events(): Generator<FeedEvent> {
    for (const { event } of this.#events.values()) yield event;
  }

  /** Whether the entries of a feed are all among the events, so that any other is gone. */
  listsAll(feed = OWN_FEED): boolean {
    if (!this.head || this.failures.length > 0) return false;
    return this.feeds.get(feed)?.complete === true || this.dropsSubfeed(feed);
  }

  /** Whether the feed of feeds has deleted this sub-feed, or is complete without it. */
  dropsSubfeed(id: string): boolean {
    if (id === OWN_FEED) return false;
    const [listed, other] = [this.#subfeeds.get(id)?.event, this.event(id)];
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
    const { head, fingerprint } = await this.#read(start, conditional ? before.fingerprint : undefined);
    if (!head) return;
    if (!parent) [this.#record, this.head] = [this.#request.onHead(head), head];
    const after = { fingerprint, position: before.position, previous: head.previous, announced: parent?.time };
    const chain: Chain = { parent, before, after, begun: false, reached: false, tied: false };
    await this.#take(chain, start, head);
    // Pages that are no archives promise no order, so they are all read.
    const link = head.previous === undefined ? "next" : "previous";
    const visited = this.#request.workingMap<true>();
    let [last, url] = [start, head[link]];
    for (let pages = 1; url !== undefined && (link === "next" || this.#whole || !chain.reached); pages++) {
      visited.set(last, true);
      let page: FeedHead;
      try {
        if (pages >= MAX_PAGES || visited.get(url)) {
          throw new RsmirrorError(
            "archive-loop",
            "the links between the feed's archive pages do not end. Tell the feed's publisher",
          );
        }
        page = (await this.#read(url, undefined)).head as FeedHead;
      } catch (error) {
        const collected = chain.reached || (chain.tied && url === before.previous);
        this.#unreadable(url, error, link === "previous" && collected);
        break;
      }
      await this.#take(chain, url, page);
      [last, url] = [url, page[link]];
    }
    if (this.failures.length > failures) return;
    const complete = head.complete === true && head[link] === undefined;
    this.showsAbsence ||= complete;
    const id = parent?.id ?? OWN_FEED;
    this.feeds.set(id, { id, memo: after, complete });
  }

  /** There is no `head` if the page is as `known` describes it. */
  async #read(url: string, known: Fingerprint | undefined): Promise<{ fingerprint: Fingerprint; head?: FeedHead }> {
    const { context, countRead } = this.#request;
    const download = this.#download ?? (await downloadDocument(context, url, { known }));
    const { fingerprint, unchanged } = download;
    let batches = 0;
    const take = (events: FeedEvent[]): void => {
      if (events.length > 0) this.#page.set(batches++, events);
      countRead(events.length);
    };
    this.#download = undefined;
    this.#page.clear();
    try {
      return { fingerprint, head: unchanged ? undefined : await readPage(context, url, download, take) };
    } finally {
      download.remove();
    }
  }

  async #take(chain: Chain, url: string, head: FeedHead): Promise<void> {
    const { context } = this.#request;
    const { parent, before, after, begun } = chain;
    const id = parent?.id ?? this.#record?.id;
    if (head.id !== undefined && id !== undefined && head.id !== id) {
      context.warn("feed-id-differs", `${url} has the id ${quoted(head.id)}, where ${quoted(id)} should be.`);
    }
    if (head.unusable > 0) {
      const message = `it has ${plural(head.unusable, "part")} that cannot be read, such as an entry without an id or a time`;
      this.#fail(url, new RsmirrorError("unusable-entry", message));
    }
    const edition = parseDatetime(head.updated ?? "");
    // A mistyped year must not vouch for all that is published until then.
    const horizon = Date.now() + DAY;
    for (const events of this.#page.values()) {
      for (const event of events) {
        chain.begun = true;
        if (!begun && event.time <= horizon) after.position = Math.max(after.position ?? event.time, event.time);
        chain.reached ||= event.time < (before.position ?? -Infinity) && this.#knows(event);
        chain.tied ||= event.time === before.position && this.#knows(event);
        if (event.deleted && !parent) this.showsAbsence ||= this.#recall(event.id).fingerprint !== undefined;
        // Below the first level, a link to a feed is a file like any other.
        this.#keepIfLatest({ event: parent ? { ...event, feed: parent.id, subfeed: undefined } : event, edition });
      }
      await yieldToEvents();
      throwIfAborted(context.signal);
    }
  }

  #keepIfLatest(sighting: Sighting): void {
    const { id, subfeed } = sighting.event;
    const latest = subfeed ? this.#subfeeds : this.#events;
    const rival = latest.get(id);
    if (!rival || beats(sighting, rival)) latest.set(id, sighting);
  }

  #knows({ id, time, subfeed }: FeedEvent): boolean {
    return time <= ((subfeed ? this.#recall(id).announced : this.#request.holdings.item(id)?.time) ?? -Infinity);
  }

  #unreadable(url: string, error: unknown, collected: boolean): void {
    const { code, message } = survivable(error);
    const { context } = this.#request;
    if (collected && /^http-4(03|04|10)$/.test(code)) {
      context.warn("archive-gone", `${url}: ${message}. It has been collected before, and cannot be compared now.`);
    } else if (code === "http-404" && url.endsWith("-archive-0.atom")) {
      // Ferenda counts its archives from 1, and links the one before the first.
      context.info(`${url} does not exist, and is taken for the start of the chain`);
    } else this.#fail(url, error);
  }

  #fail(url: string, error: unknown): void {
    const { code, message } = survivable(error);
    this.failures.push({ url, code, message: this.#request.annotate(message) });
  }
}

import { ahead, unwrap } from "../../core/parallel.js";
import { DAY, latestOf } from "../../core/time.js";
import type { DocumentSink, Fingerprint, Listed, Listing } from "../../core/vocabulary.js";
import { Download } from "../../http/download.js";
import { failureOf } from "../common/documents.js";
import { type DocumentHead, type Entry, snapshotTime } from "./document.js";
import type { Documents, SourceDocument } from "./documents.js";
import { isIndex, versionOf } from "./entries.js";
import { NestedLists } from "./nested-lists.js";
import { checkDepth, circularIndex } from "./pointers.js";

/** A list whose `at` is this close to the server's clock was made for our request. */
const LIVE_WITHIN = 60_000;

type Times = Pick<Listing, "at" | "completed" | "notBefore">;
type ListMemo = Fingerprint & Times;

function timesOf(head: DocumentHead): Times {
  return { at: snapshotTime(head), completed: head.completed };
}

class ListingReader {
  readonly listing: Listing = { live: false, documents: 0, failures: [] };
  readonly #documents;
  readonly #sink;
  readonly #seen = new Set<string>();
  #partsRead = 0;
  #date: number | undefined;

  constructor(documents: Documents, sink: DocumentSink<Listed>) {
    this.#documents = documents;
    this.#sink = sink;
  }

  async visit(entries: readonly Entry[], depth: number): Promise<void> {
    const urls = [...new Set(entries.map((entry) => entry.loc))].filter((url) => !this.#seen.has(url));
    for (const url of urls) this.#seen.add(url);
    const recall = (url: string): ListMemo | undefined => this.#sink.recall(url);
    for await (const [url, outcome] of ahead(urls, 4, (url) => this.#documents.openIfChanged(url, recall(url)))) {
      try {
        const opened = unwrap(outcome);
        this.#date ??= (opened instanceof Download ? opened : opened.download).date;
        if (opened instanceof Download) this.#unchanged(url, { ...recall(url), ...opened.fingerprint });
        else if (isIndex(opened, "resourcelist")) await this.#index(opened, depth);
        else await this.#part(opened, depth);
      } catch (error) {
        this.listing.failures.push(failureOf(url, error));
      }
    }
    const { at } = this.listing;
    this.listing.live = at !== undefined && this.#date !== undefined && Math.abs(this.#date - at) <= LIVE_WITHIN;
    // What a feed lacks may only have grown old, and reading it again would not bring that back.
    if (this.listing.partial) this.listing.live = this.listing.shifted = true;
  }

  #unchanged(url: string, memo: ListMemo): void {
    this.#sink.unchanged(url, memo);
    this.#note(memo);
    this.listing.documents++;
  }

  async #index(index: SourceDocument, depth: number): Promise<void> {
    const parts = await index.children("resourcelist", this.listing.failures).finally(() => index.close());
    this.#note(timesOf(index.head));
    if (parts.length === 0) this.listing.documents++;
    await this.#descend(index, parts, depth);
  }

  async #descend(index: SourceDocument, parts: readonly Entry[], depth: number): Promise<void> {
    checkDepth(depth);
    const readBefore = this.#partsRead;
    await this.visit(parts, depth + 1);
    if (parts.length < 2 || this.#partsRead === readBefore) return;
    const again = await this.#documents.download(index.url, { known: index.download.fingerprint });
    again.remove();
    this.listing.shifted ||= !again.unchanged;
  }

  async #part(document: SourceDocument, depth: number): Promise<void> {
    const { feed } = document.head;
    const isKnown = (url: string): boolean => this.#sink.recall(url) !== undefined;
    const nested = new NestedLists(this.#documents, document, "resourcelist", isKnown);
    const parts = nested.lists.entries;
    // A lastmod in the future says nothing about when the list was made.
    const limit = document.download.date ?? Number.NEGATIVE_INFINITY;
    let newest = Number.NEGATIVE_INFINITY;
    let listed = 0;
    async function* resources(): AsyncGenerator<Entry[]> {
      for await (const entries of document.entries("resourcelist")) yield feed ? entries : await nested.sift(entries);
      yield nested.finish();
    }
    async function* items(): AsyncGenerator<Listed[]> {
      for await (const entries of resources()) {
        listed += entries.length;
        yield entries.map((entry) => {
          if (entry.lastmod !== undefined && entry.lastmod > newest && entry.lastmod <= limit) newest = entry.lastmod;
          return { url: entry.loc, version: versionOf(entry) };
        });
      }
    }
    const memo = (): ListMemo => ({
      // A part that says nothing of the rest must not pass for unchanged.
      ...(feed || parts.length > 0 ? { digest: "" } : document.download.fingerprint),
      ...timesOf(document.head),
      // The day allows for a Source that is careless about time zones.
      notBefore: Number.isFinite(newest) ? newest - DAY : undefined,
    });
    await this.#sink
      .read({ url: document.url, items: items(), memo, flawed: () => document.flaw !== undefined })
      .finally(() => document.close());
    this.#note(memo());
    if (feed) this.listing.partial = true;
    if (listed > 0 || parts.length === 0) {
      this.#partsRead++;
      this.listing.documents++;
    }
    if (parts.length > 0) await this.#descend(document, parts, depth);
    if (document.flaw) throw document.flaw;
  }

  #note({ at, completed, notBefore }: Times): void {
    const { listing } = this;
    if (at !== undefined) listing.at = Math.min(at, listing.at ?? at);
    if (notBefore !== undefined) listing.notBefore = Math.min(notBefore, listing.notBefore ?? notBefore);
    listing.completed = latestOf(listing.completed, completed, at);
  }
}

/** Reads Resource Lists, their indexes and plain sitemaps as one listing. */
export async function readListing(
  documents: Documents,
  lists: readonly Entry[],
  sink: DocumentSink<Listed>,
): Promise<Listing> {
  const reader = new ListingReader(documents, sink);
  await reader.visit(lists, 0);
  const { listing } = reader;
  if (lists[0] && listing.documents + listing.failures.length === 0)
    listing.failures.push(failureOf(lists[0].loc, circularIndex()));
  return listing;
}

import { RsmirrorError } from "../core/errors.js";
import { ahead, unwrap } from "../core/parallel.js";
import { DAY, latestOf } from "../core/time.js";
import type { Change, ChangeQuery, Changes, DocumentSink } from "../core/vocabulary.js";
import { Download, type Fingerprint } from "../http/download.js";
import { isGone } from "../http/errors.js";
import { ChangeMaker, type Window } from "./changes.js";
import { findGap } from "./coverage.js";
import { type Entry, linkOf } from "./document.js";
import { type Documents, failureOf, MAX_INDEX_DEPTH, type SourceDocument } from "./documents.js";
import { chronological, isIndex } from "./entries.js";

interface ChangeListMemo extends Fingerprint, Window {
  /** How far it brings the position. */
  end?: number;
  count: number;
  /** What its index said of it once it was closed. While the index says the same, it is not asked for again. */
  seal?: string;
  /** Whether the list itself gives a `from` and no `until`. */
  open: boolean;
  index?: string;
}

/** An entry that points at a Change List, and what its index lets us conclude about it. */
interface Pointer {
  entry: Entry;
  seal?: string;
}

/** File names come back after a rebuild, so a list is known by its times and never by its URL alone. */
function pointersOf(index: SourceDocument, entries: Entry[]): Pointer[] {
  return chronological(entries).map((entry, position) => {
    const last = position === entries.length - 1;
    // WEKO's newest list has an `until` and keeps growing.
    if (last && index.head.root === "urlset") return { entry };
    if (entry.until !== undefined) return { entry, seal: `${entry.from} ${entry.until} ${entry.lastmod}` };
    const dated = index.head.from ?? entry.lastmod;
    return { entry, seal: last || dated === undefined ? undefined : `${index.head.from} ${position} ${entry.lastmod}` };
  });
}

class ChangesReader {
  readonly #changes: Changes = { documents: 0, failures: [] };
  readonly #windows: Window[] = [];
  readonly #documents;
  readonly #sink;
  readonly #query;
  readonly #seen = new Set<string>();
  /** The indexes that lists say they are part of, and whether a list that says so is closed. */
  readonly #indexes = new Map<string, boolean>();
  #end: number | undefined;

  constructor(documents: Documents, sink: DocumentSink<Change>, query: ChangeQuery) {
    this.#documents = documents;
    this.#sink = sink;
    this.#query = query;
  }

  async read(lists: readonly Entry[]): Promise<Changes> {
    const changes = this.#changes;
    await this.#visit(
      chronological(lists).map((entry) => ({ entry })),
      0,
    );
    // A list that is closed or starts too late may have neighbours that only its index names.
    for (const [loc, closed] of this.#indexes) {
      if (this.#seen.has(loc) || !(closed || findGap(this.#windows, this.#query.since).gap)) continue;
      const { gap } = changes;
      await this.#visit([{ entry: { loc, hashes: {}, line: 0 } }], 0);
      changes.gap = gap;
    }
    if (changes.failures.length > 0) return changes;
    return { ...changes, until: this.#end, ...findGap(this.#windows, this.#query.since) };
  }

  async #visit(pointers: readonly Pointer[], depth: number): Promise<void> {
    const unseen = pointers.filter(({ entry }) => !this.#seen.has(entry.loc) && this.#seen.add(entry.loc));
    for await (const [pointer, outcome] of ahead(unseen, 4, (pointer) => this.#open(pointer, depth))) {
      const { entry } = pointer;
      try {
        const opened = unwrap(outcome);
        if (opened === "superseded") this.#cover({ from: entry.from, until: entry.until, end: entry.until });
        else if (opened === "sealed" || opened instanceof Download) this.#unchanged(pointer, opened);
        else if (isIndex(opened, "changelist")) await this.#index(opened, depth);
        else await this.#list(pointer, opened).finally(() => opened.close());
      } catch (error) {
        const failure = failureOf(entry.loc, error);
        if (!isGone(failure)) this.#changes.failures.push(failure);
        else if (entry.until === undefined || entry.until > (this.#query.since ?? 0)) {
          this.#changes.gap = `${entry.loc} is gone (${failure.message})`;
        }
      }
    }
  }

  async #open({ entry, seal }: Pointer, depth: number): Promise<SourceDocument | Download | "superseded" | "sealed"> {
    const { floor } = this.#query;
    if (depth > 0 && entry.until !== undefined && floor !== undefined && entry.until < floor) return "superseded";
    const memo = this.#sink.recall<ChangeListMemo>(entry.loc);
    if (seal !== undefined && memo?.seal === seal) return "sealed";
    return this.#documents.openIfChanged(entry.loc, memo);
  }

  #unchanged({ entry, seal }: Pointer, download: Download | "sealed"): void {
    const memo = this.#sink.recall(entry.loc) as ChangeListMemo;
    if (download !== "sealed") {
      const until = latestOf(memo.until, entry.until);
      Object.assign(memo, download.fingerprint, { until, end: until ?? memo.end, seal: memo.open ? undefined : seal });
    }
    this.#sink.unchanged(entry.loc, memo);
    this.#cover(memo);
  }

  async #index(index: SourceDocument, depth: number): Promise<void> {
    const entries = await index.children("changelist").finally(() => index.close());
    if (depth >= MAX_INDEX_DEPTH) {
      throw new RsmirrorError("limit-exceeded", `indexes are nested more than ${MAX_INDEX_DEPTH} deep`);
    }
    if (entries.length === 0)
      this.#cover({ ...index.head, end: index.head.until ?? index.head.from, index: undefined });
    await this.#visit(pointersOf(index, entries), depth + 1);
  }

  async #list({ entry, seal }: Pointer, document: SourceDocument): Promise<void> {
    const { head, download } = document;
    const window = { from: head.from ?? entry.from, until: head.until ?? entry.until };
    const notBefore = this.#end === undefined ? undefined : Math.min(this.#end, window.from ?? this.#end);
    const maker = new ChangeMaker(head, window, notBefore, download.date && download.date + DAY);
    async function* items(): AsyncGenerator<Change[]> {
      for await (const entries of document.entries("changelist")) yield entries.map((change) => maker.make(change));
    }
    // A list that is open, though its index has it closed, may be an old copy from a cache.
    const open = head.from !== undefined && head.until === undefined;
    const memo = (): ChangeListMemo => ({
      ...download.fingerprint,
      ...window,
      end: window.until ?? latestOf(maker.reached, window.from, head.modified),
      count: maker.count,
      seal: open ? undefined : seal,
      open,
      index: linkOf(head, "index"),
    });
    const before = this.#sink.recall<ChangeListMemo>(entry.loc);
    const known = await this.#sink.read(entry.loc, items(), memo);
    if (window.from === undefined && before?.count && known === 0 && this.#seen.size === 1) {
      this.#changes.gap = `${entry.loc} has no "from" and was replaced, so changes may have been missed`;
    }
    this.#cover(memo());
  }

  #cover({ from, until, end, index }: Pick<ChangeListMemo, "from" | "until" | "end" | "index">): void {
    this.#windows.push({ from, until });
    this.#end = latestOf(this.#end, end);
    this.#changes.documents++;
    if (index !== undefined) this.#indexes.set(index, until !== undefined);
  }
}

/** Reads Change Lists and their indexes, passing over the lists that are closed and applied. */
export function readChanges(
  documents: Documents,
  lists: readonly Entry[],
  sink: DocumentSink<Change>,
  query: ChangeQuery,
): Promise<Changes> {
  return new ChangesReader(documents, sink, query).read(lists);
}

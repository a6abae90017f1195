// Finds the Change Lists and the packages of Change Dumps that cover a span of time, going to archives only for what
// the current documents lack. Nothing is applied here, so that they can then be read oldest first.
import type { Code } from "../../core/codes.js";
import { RsmirrorError } from "../../core/errors.js";
import { ahead, unwrap } from "../../core/parallel.js";
import type { Failure } from "../../core/reporter.js";
import type { ChangeQuery, Fingerprint } from "../../core/vocabulary.js";
import { Download } from "../../http/download.js";
import { isGone } from "../../http/errors.js";
import { failureOf } from "../common/documents.js";
import type { Window } from "./changes.js";
import { holesIn } from "./coverage.js";
import { type DocumentHead, type Entry, kindOf, linkOf } from "./document.js";
import type { Documents, SourceDocument } from "./documents.js";
import { chronological } from "./entries.js";
import { type DumpPackage, packageOf } from "./manifest.js";
import { provesIndex } from "./nested-lists.js";
import { contentsTime } from "./on-request.js";
import { checkDepth, circularIndex, isLabelledPackage, openDump, pointerTo } from "./pointers.js";

export interface ChangesMemo extends Partial<Fingerprint>, Window {
  /** How far it brings the position. */
  end?: number;
  count: number;
  /** What its index said of it once it was closed. While the index says the same, it is not asked for again. */
  seal?: string;
  /** Whether the list itself gives a `from` and no `until`. */
  open?: boolean;
  /** Its links to its index and its archive. */
  index?: string;
  archives?: string;
}

/** A Change List or a package, and what is known of it so far. */
export type Piece = Window & { url: string; seal?: string /** Where it sorts. */; time?: number } & (
    | { state: "superseded" }
    | { state: "unchanged"; memo: ChangesMemo }
    | { state: "list"; document: SourceDocument }
    | { state: "package"; item: DumpPackage }
  );

/** The entries of a Capability List that lead to changes. */
export interface ChangeChannels {
  lists: Entry[];
  listArchives: Entry[];
  dumps: Entry[];
  dumpArchives: Entry[];
}

type Channel = "changelist" | "changedump";

interface Pointer {
  entry: Entry;
  channel: Channel;
  depth: number;
  seal?: string;
  /** No change in it is later than this. */
  bound?: number;
}

/** File names come back after a rebuild, so a list is known by its times and never by its URL alone. */
function pointersOf(head: DocumentHead, entries: Entry[], above: Pointer): Pointer[] {
  const archived = kindOf(head).endsWith("-archive");
  return chronological(entries).map((entry, position): Pointer => {
    const pointer = { entry, channel: above.channel, depth: above.depth + 1, bound: entry.until };
    const newest = !archived && position === entries.length - 1;
    // WEKO's newest list has an `until` and keeps growing.
    if (newest && head.root === "urlset") return pointer;
    if (entry.until !== undefined) return { ...pointer, seal: `${entry.from} ${entry.until} ${entry.lastmod}` };
    if (newest || (head.from ?? entry.lastmod) === undefined) return pointer;
    return {
      ...pointer,
      bound: entry.from === undefined ? entry.lastmod : undefined,
      seal: `${head.from} ${position} ${entry.lastmod}`,
    };
  });
}

export class History {
  readonly failures: Failure<Code>[] = [];
  /** A document that should hold needed changes, and is gone. */
  gone: string | undefined;
  readonly #pieces: Piece[] = [];
  readonly #documents;
  readonly #query;
  readonly #asOf;
  readonly #recall;
  readonly #seen = new Set<string>();
  /** The indexes and archives that documents link to. */
  readonly #linked = { index: new Set<string>(), changelist: new Set<string>(), changedump: new Set<string>() };
  #closed = false;
  #holes: { of: number; list: Required<Window>[] } | undefined;

  /** With `asOf`, nothing that begins after that time is looked at. */
  constructor(
    documents: Documents,
    query: ChangeQuery,
    recall: (url: string) => ChangesMemo | undefined,
    asOf?: number,
  ) {
    this.#documents = documents;
    this.#query = query;
    this.#recall = recall;
    this.#asOf = asOf ?? Number.POSITIVE_INFINITY;
  }

  /** Oldest first. */
  async gather({ lists, listArchives, dumps, dumpArchives }: ChangeChannels): Promise<Piece[]> {
    const top = (channel: Channel, entries: Iterable<Entry | string>): Pointer[] =>
      chronological([...entries].map((entry) => (typeof entry === "string" ? pointerTo(entry) : entry))).map(
        (entry) => ({ entry, channel, depth: 0 }),
      );
    const current = lists.length > 0 ? top("changelist", lists) : top("changedump", dumps);
    await this.#takeAll(current);
    if (this.failures.length > 0) return this.#pieces;
    // A list that is closed or starts too late may have neighbours that only its index names.
    if (this.#closed || this.#lacking().length > 0) {
      const { gone } = this;
      await this.#takeAll(top("changelist", this.#linked.index));
      this.gone = gone;
    }
    const newest = this.#pieces.length;
    await this.#fill(top("changelist", [...listArchives, ...this.#linked.changelist]));
    await this.#fill(top("changedump", dumps));
    await this.#fill(top("changedump", [...dumpArchives, ...this.#linked.changedump]));
    const pieces = [...this.#pieces.slice(newest).reverse(), ...this.#pieces.slice(0, newest)];
    return pieces.every(({ time }) => time !== undefined)
      ? pieces.sort((a, b) => (a.time ?? 0) - (b.time ?? 0))
      : pieces;
  }

  /** The stretches for which an archive may have something. Before the first sync, that is all of the past. */
  #lacking(): Required<Window>[] {
    if (this.#holes?.of === this.#pieces.length) return this.#holes.list;
    const { since, coveredUntil } = this.#query;
    const start = since ?? (coveredUntil === undefined ? 0 : undefined);
    // A list that does not say where it begins vouches for nothing before its own time.
    const windows = this.#pieces.map(({ from, until, time }) => ({
      from: from ?? time ?? Number.MAX_SAFE_INTEGER,
      until,
    }));
    const unknown = this.#pieces.length === 0 ? [{ from: start ?? 0, until: Number.POSITIVE_INFINITY }] : [];
    const list = [...unknown, ...holesIn(windows, start)].filter(({ from }) => from < this.#asOf);
    this.#holes = { of: this.#pieces.length, list };
    return list;
  }

  #helps({ entry: { from }, bound }: Pick<Pointer, "entry" | "bound">): boolean {
    // What covers a single instant fills no hole, yet its changes come after those of the piece that does.
    const instant = Number(from !== undefined && from === bound);
    return this.#lacking().some(
      (hole) =>
        (bound ?? hole.until) > hole.from && (from ?? hole.from) < Math.min(hole.until + instant, this.#asOf + 1),
    );
  }

  /** Newest first, and only while something is lacking. An archive that cannot be read is a hole, and no failure. */
  async #fill(pointers: Pointer[]): Promise<void> {
    for (const pointer of pointers.toReversed()) {
      // An archive is open because something was lacking, and an event at our last instant may be on either side of it.
      const adjoins =
        pointer.channel === "changelist" && pointer.bound !== undefined && pointer.bound === this.#query.since;
      if (!(adjoins || this.#helps(pointer)) || this.#seen.has(pointer.entry.loc)) continue;
      this.#seen.add(pointer.entry.loc);
      try {
        await this.#take(pointer, await this.#open(pointer), true);
      } catch (error) {
        const failure = failureOf(pointer.entry.loc, error);
        this.#documents.context.onProblem(failure.url, {
          severity: "warning",
          code: "archive-unreadable",
          message: failure.message,
        });
      }
    }
  }

  async #takeAll(pointers: Pointer[]): Promise<void> {
    const unseen = pointers.filter(({ entry }) => !this.#seen.has(entry.loc) && this.#seen.add(entry.loc));
    for await (const [pointer, outcome] of ahead(unseen, 4, (pointer) => this.#open(pointer))) {
      try {
        await this.#take(pointer, unwrap(outcome), false);
      } catch (error) {
        const { loc, until } = pointer.entry;
        const failure = failureOf(loc, error);
        if (!isGone(failure)) this.failures.push(failure);
        else if (until === undefined || until > (this.#query.since ?? 0))
          this.gone = `${loc} is gone (${failure.message})`;
      }
    }
  }

  #isSuperseded(bound: number | undefined, from: number | undefined): boolean {
    return (bound !== undefined && bound < (this.#query.coveredUntil ?? bound)) || (from ?? 0) > this.#asOf;
  }

  async #open({
    entry,
    channel,
    depth,
    seal,
    bound,
  }: Pointer): Promise<SourceDocument | Download | "superseded" | "sealed" | "package"> {
    if (depth > 0 && this.#isSuperseded(bound, entry.from)) return "superseded";
    if (channel === "changedump") return openDump(this.#documents, entry);
    const memo = this.#recall(entry.loc);
    if (seal !== undefined && memo?.seal === seal) return "sealed";
    return this.#documents.openIfChanged(entry.loc, memo as Fingerprint | undefined);
  }

  async #take(
    pointer: Pointer,
    opened: SourceDocument | Download | "superseded" | "sealed" | "package",
    filling: boolean,
  ): Promise<void> {
    const { entry, channel, seal, bound } = pointer;
    const { loc: url } = entry;
    if (opened === "superseded") return this.#add({ state: "superseded", url, from: entry.from, until: bound }, entry);
    if (opened === "package") return this.#addPackage(entry);
    if (opened === "sealed" || opened instanceof Download) {
      const memo = this.#recall(url) as ChangesMemo;
      if (opened !== "sealed") {
        const until = entry.until === undefined ? memo.until : Math.max(entry.until, memo.until ?? 0);
        Object.assign(memo, opened.fingerprint, { until, end: until ?? memo.end, seal: memo.open ? undefined : seal });
      }
      this.#noteLinks(channel, memo, memo.until);
      return this.#add({ state: "unchanged", url, memo, from: memo.from, until: memo.until }, { modified: memo.end });
    }
    const { head, first } = opened;
    const kind = kindOf(head, channel);
    const window = { from: head.from ?? entry.from, until: head.until ?? entry.until };
    // CORE calls its dump a Change List.
    const packaged =
      first !== undefined &&
      first.change === undefined &&
      isLabelledPackage(first) &&
      (first.from ?? first.until) !== undefined;
    const above =
      kind === `${channel}-archive` ||
      ((await provesIndex(this.#documents, opened, channel)) &&
        (head.root === "sitemapindex" || !isLabelledPackage(first as Entry)));
    if (!above && channel === "changelist" && !packaged) {
      const { until = Number.POSITIVE_INFINITY } = head;
      // Taken for the list that is meant, it would be sealed as that one.
      if (until <= (entry.from ?? Number.NEGATIVE_INFINITY) && until < (entry.until ?? until)) {
        opened.close();
        throw new RsmirrorError("malformed", "it ends before the start time that its index gives for it");
      }
      this.#noteLinks(channel, { index: linkOf(head, "index"), archives: linkOf(head, "archives") }, window.until);
      return this.#add({ state: "list", url, seal, document: opened, ...window }, head);
    }
    checkDepth(pointer.depth);
    const entries = await opened
      .children(kind === `${channel}-archive` ? kind : channel, filling ? undefined : this.failures)
      .finally(() => opened.close());
    this.#noteLinks(channel, { archives: linkOf(head, "archives") });
    if (entries.length === 0 && kind === channel) this.#add({ state: "superseded", url, ...window }, head);
    if (above) {
      const pointers = pointersOf(head, entries, pointer);
      if (filling) return this.#fill(pointers);
      await this.#takeAll(pointers);
      if (entries.length > 0 && kind === channel && this.#pieces.length + this.failures.length === 0 && !this.gone)
        throw circularIndex();
      return;
    }
    this.#addPackages(head, window, entries, filling);
    // WEKO's packages are versions of one record each, and the time between them is no gap.
    const versions = entries.every((item) => item.from !== undefined && item.from === contentsTime(item));
    if (entries.length > 0 && versions && window.from !== undefined)
      this.#add({ state: "superseded", url, ...window }, head);
  }

  /** A package that does not say where it begins follows on from the one before. */
  #addPackages(head: DocumentHead, window: Window, entries: Entry[], filling: boolean): void {
    let reached = window.from;
    const dated = chronological(entries).map((entry, position) => {
      const from = entry.from ?? reached;
      reached = entry.until ?? from;
      return { ...entry, from, until: entry.until ?? (position === entries.length - 1 ? window.until : undefined) };
    });
    for (const entry of filling ? dated.reverse() : dated) {
      if (this.#seen.has(entry.loc) || (filling && !this.#helps({ entry, bound: entry.until }))) continue;
      this.#seen.add(entry.loc);
      this.#addPackage(entry, head.modified);
    }
  }

  #addPackage(entry: Entry, edition?: number): void {
    const { loc: url, from, until } = entry;
    const item = packageOf(this.#documents, entry, { from, until }, edition);
    const memo = this.#recall(url);
    const common = { url, from, until, seal: item.seal };
    // A package is too large to fetch for the sake of its last instant.
    const covered = until !== undefined && until <= (this.#query.coveredUntil ?? Number.NEGATIVE_INFINITY);
    if (covered || (from ?? 0) > this.#asOf) this.#add({ ...common, state: "superseded" }, entry);
    else if (memo && item.seal !== undefined && memo.seal === item.seal) {
      this.#add({ ...common, from: memo.from, until: memo.until, state: "unchanged", memo }, entry);
    } else this.#add({ ...common, state: "package", item }, entry);
  }

  #add(piece: Piece, dates: { modified?: number; lastmod?: number }): void {
    this.#pieces.push({ ...piece, time: piece.from ?? piece.until ?? dates.modified ?? dates.lastmod });
  }

  #noteLinks(channel: Channel, { index, archives }: Pick<ChangesMemo, "index" | "archives">, until?: number): void {
    if (archives !== undefined) this.#linked[channel].add(archives);
    if (index === undefined || this.#seen.has(index)) return;
    this.#linked.index.add(index);
    this.#closed ||= until !== undefined;
  }
}

// Makes a catalogue event of each new row of the journal, whichever process wrote it.
import { throwIfAborted } from "../../core/errors.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { JournalRecord, Resource, SourceRecord } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { keyOf } from "../../mirror/state/table.js";
import { Catalogue, type Event, type Head, isMeasured } from "../catalogue/catalogue.js";
import { dropSuperseded, inSteps } from "../catalogue/compact.js";
import { entryEvent, originalUrl } from "../catalogue/entries.js";
import type { PageSizes } from "../catalogue/parts.js";
import { isWithheld, withheldSources } from "../catalogue/withheld.js";
import { Measurer } from "./measure.js";

const BATCH = 5000;
const MAX_ORIGINS = 20;
/** The journal of a rebuilt state begins above this number. */
const REBUILT = 100_000_000;

function newHead(state: State): Head {
  const [first] = state.journal.values();
  const from = Math.min(first?.time ?? Date.now(), Date.now()) - 1;
  const opening = { number: 0, time: from };
  return { seq: 0, last: 0, time: from, from, opening, edition: 0, waitsFor: "journal", sources: {} };
}

function originOf(url: string): string {
  return url.slice(0, url.indexOf("/", 8));
}

/** Whether each set of a source has been read through at least once. */
function isFilled(state: State, source: SourceRecord): boolean {
  const sets = state.setsOf(source.id);
  return source.inSyncAt !== undefined || (sets.length > 0 && sets.every((set) => set.baselineAt ?? set.followed));
}

/** The head, brought up to date with the mirror's sources. It reads no new row of the journal. */
function refreshedHead(state: State, stored: Head | undefined, republish: string[] | undefined): Head {
  const head = stored ? structuredClone(stored) : newHead(state);
  for (const { id, url, credentials, feed } of state.sources.values()) {
    const known = head.sources[id];
    head.sources[id] = {
      origins: [originOf(url)],
      ...known,
      url,
      feed: feed?.id || undefined,
      credentials: credentials || !!known?.credentials,
    };
  }
  for (const source of Object.values(head.sources)) if (isWithheld(source, republish)) source.withheld = true;
  if (head.waitsFor && head.seq === state.counter("journal")) {
    const refilling = head.seq >= REBUILT && ![...state.sources.values()].every((source) => isFilled(state, source));
    head.waitsFor = refilling ? "rebuild" : undefined;
    head.opening = { number: head.last, time: head.time };
  }
  return head;
}

/** The sources that were withheld, and are no longer. */
function newlyRepublished(head: Head, republish: string[] | undefined): number[] {
  return Object.entries(head.sources).flatMap(([id, source]) =>
    source.withheld && !isWithheld(source, republish) ? [Number(id)] : [],
  );
}

/** Needs no lock. */
export function isBehind(state: State, republish: string[] | undefined): boolean {
  const head = new Catalogue(state).head();
  if (head?.seq !== state.counter("journal") || !isMeasured(head) || newlyRepublished(head, republish).length > 0)
    return true;
  return JSON.stringify(refreshedHead(state, head, republish)) !== JSON.stringify(head);
}

export class Indexer {
  /** Whether an event has been added that the public may see. */
  published = false;
  readonly #mirror;
  readonly #catalogue;
  readonly #measurer;
  readonly #republish;
  readonly #signal;
  readonly #sourceOfSet = new Map<number, number | undefined>();
  #head!: Head;

  constructor(mirror: Mirror, republish: string[] | undefined, sizes: PageSizes, signal: AbortSignal) {
    this.#mirror = mirror;
    this.#catalogue = new Catalogue(mirror.state);
    this.#measurer = new Measurer(this.#catalogue, sizes);
    this.#republish = republish;
    this.#signal = signal;
  }

  /** Stops at the journal's present end, so that it finishes even while a source keeps changing. */
  async catchUp(): Promise<void> {
    const { state } = this.#mirror;
    const goal = state.counter("journal");
    const step = (): void =>
      this.#change(() => (isMeasured(this.#head) ? this.#takeBatch() : this.#measurer.advance(this.#head, BATCH)));
    step();
    while (this.#head.seq < goal || !isMeasured(this.#head)) {
      await new Promise(setImmediate);
      throwIfAborted(this.#signal);
      step();
    }
    for (const source of newlyRepublished(this.#head, this.#republish)) await this.#announceAgain(source);
  }

  #change<T>(work: () => T): T {
    const { state } = this.#mirror;
    this.#mirror.assertWritable();
    return state.transaction(() => {
      this.#head = refreshedHead(state, this.#catalogue.head(), this.#republish);
      const wasMeasured = isMeasured(this.#head);
      const result = work();
      // In the same transaction, so that nothing is published before it has its place.
      if (wasMeasured) this.#measurer.advance(this.#head, Number.POSITIVE_INFINITY);
      this.#head = refreshedHead(state, this.#head, this.#republish);
      this.#catalogue.save(this.#head);
      return result;
    });
  }

  /** The rows of one feed entry follow each other, and a batch never ends between them. */
  #takeBatch(): void {
    const { state } = this.#mirror;
    const head = this.#head;
    let count = 0;
    let previous: JournalRecord | undefined;
    for (const [seq, row] of state.journal.entries({ start: head.seq + 1 })) {
      if (row.change === "deleted") row.entry ??= this.#catalogue.entryIds.get(keyOf(row.url));
      if (row.entry === undefined || row.entry !== previous?.entry || row.source !== previous.source) {
        this.#takeEntry(previous);
        if (count >= BATCH) return;
      }
      head.seq = seq;
      this.#takeFile(row);
      previous = row;
      count++;
    }
    this.#takeEntry(previous);
    head.seq = state.counter("journal");
  }

  #takeFile({ time, source, change, url, path, entry }: JournalRecord): void {
    const { state, files, entryIds } = this.#catalogue;
    if (entry !== undefined && change === "deleted") entryIds.remove(keyOf(url));
    else if (entry !== undefined) entryIds.put(keyOf(url), entry);
    const common = { time, source, url: originalUrl(url), path, inEntry: entry !== undefined || undefined };
    if (change === "deleted") return void this.#append({ ...common, change });
    const resource = state.resource(url);
    // This version has been replaced or deleted since, so we can neither describe nor serve it.
    if (resource?.seq !== this.#head.seq) return;
    const { id, length, hashes, type, lastmod = resource.mtime } = resource;
    const since = files.get(id)?.[1];
    const kind = since === undefined ? "created" : "updated";
    if (!(source in this.#head.sources)) common.source = this.#catalogue.ownerOf(resource, this.#head);
    const collected = this.#append({ ...common, change: kind, length, hashes, type, lastmod, since });
    if (since === undefined) files.put(id, [url, collected]);
    this.#measurer.changed(this.#head, resource);
    // No two sources share the file of an entry.
    if (entry === undefined) this.#noteOrigin(resource);
  }

  #takeEntry(row: JournalRecord | undefined): void {
    if (row?.entry === undefined) return;
    const { state } = this.#mirror;
    const withheld = withheldSources(state, this.#head, this.#republish);
    const event = entryEvent(state, this.#head, withheld, row, row.entry);
    if (event) this.#append(event);
  }

  /** Returns the time that the event has been given. */
  #append(event: Event): number {
    const head = this.#head;
    // The journal's numbers jump after a rebuild. Keeping up with them means that no page's URL is ever reused.
    head.last = Math.max(head.last + 1, head.seq);
    head.time = Math.max(head.time + 1, event.time);
    this.#catalogue.events.put(head.last, { ...event, time: head.time });
    const source = head.sources[event.source];
    this.published ||= source !== undefined && !isWithheld(source, this.#republish);
    return head.time;
  }

  #noteOrigin({ url, sets }: Resource): void {
    const origin = originOf(url);
    for (const set of sets) {
      if (!this.#sourceOfSet.has(set)) this.#sourceOfSet.set(set, this.#mirror.state.sets.get(set)?.source);
      const source = this.#head.sources[this.#sourceOfSet.get(set) ?? 0];
      if (!source || source.origins.includes("*") || source.origins.includes(origin)) continue;
      source.origins = source.origins.length < MAX_ORIGINS ? [...source.origins, origin] : ["*"];
    }
  }

  /** Consumers have read past these events while their source was withheld, so they are given new numbers at the end. */
  async #announceAgain(source: number): Promise<void> {
    const { events } = this.#catalogue;
    await dropSuperseded(this.#mirror, this.#republish, this.#signal, (event) => event.source === source);
    const move = ([number, event]: [number, Event]): void => {
      if (event.source !== source) return;
      events.remove(number);
      this.#append({ ...event, time: Date.now() });
    };
    await inSteps(events.entries({ end: this.#head.last + 1 }), this.#signal, (step) =>
      this.#change(() => step.forEach(move)),
    );
    this.#change(() => {
      delete this.#head.sources[source]?.withheld;
      this.#head.edition++;
    });
  }
}

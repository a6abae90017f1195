// Takes the journal into the catalogue, whichever process wrote it.
import { throwIfAborted } from "../core/errors.js";
import type { Mirror } from "../mirror/mirror.js";
import type { JournalRecord, Resource, SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";
import { Catalogue, type Event, type Head, isMeasured } from "./catalogue.js";
import { dropSuperseded, inSteps } from "./compact.js";
import { entryEvent, originalUrl } from "./entries.js";
import { Measurer } from "./measure.js";
import type { PageSizes } from "./parts.js";
import { isWithheld, withheldSources } from "./publication.js";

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

/** The head as it should be, short of taking in any of the journal. */
function revised(state: State, stored: Head | undefined, republish: string[] | undefined): Head {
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
function released(head: Head, republish: string[] | undefined): number[] {
  return Object.entries(head.sources).flatMap(([id, source]) =>
    source.withheld && !isWithheld(source, republish) ? [Number(id)] : [],
  );
}

/** Needs no lock. */
export function isBehind(state: State, republish: string[] | undefined): boolean {
  const head = new Catalogue(state).head();
  if (head?.seq !== state.counter("journal") || !isMeasured(head) || released(head, republish).length > 0) return true;
  return JSON.stringify(revised(state, head, republish)) !== JSON.stringify(head);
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

  /** Up to where the journal is now, so that a busy source cannot keep it going. */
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
    for (const source of released(this.#head, this.#republish)) await this.#announceAgain(source);
  }

  #change<T>(work: () => T): T {
    const { state } = this.#mirror;
    this.#mirror.assertWritable();
    return state.transaction(() => {
      this.#head = revised(state, this.#catalogue.head(), this.#republish);
      const wasMeasured = isMeasured(this.#head);
      const result = work();
      // In the same transaction, so that nothing is published before it has its place.
      if (wasMeasured) this.#measurer.advance(this.#head, Number.POSITIVE_INFINITY);
      this.#head = revised(state, this.#head, this.#republish);
      this.#catalogue.save(this.#head);
      return result;
    });
  }

  /** The rows of one feed entry follow each other, and a batch does not part them. */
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
    // Of a version that has been replaced already, nothing is known and nothing can be had.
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
    // Never below the journal's number, which jumps after a rebuild, so that no page's URL gets a second meaning.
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

  /** Consumers have passed the places of these events without seeing them, so they move to the end. */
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

// What is republished. The journal says what changed; the catalogue adds what each version was, and a time of its
// own, so that a page which has been published stays as it is. This is stored format: only add optional fields.
import type { Hashes } from "../../core/hashes.js";
import type { EntryAttribution } from "../../core/vocabulary.js";
import { type JournalRecord, NO_SET, type Resource } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { Table } from "../../mirror/state/table.js";
import { type PageSizes, Parts } from "./parts.js";
import { Series } from "./series.js";

/** One of our copies, as it was at the time of an event. */
export interface Copy {
  url: string;
  path: string;
  length?: number;
  hashes?: Hashes;
  type?: string;
}

interface EventBase {
  /** When it was collected. Strictly increasing, in whole milliseconds. */
  time: number;
  source: number;
  change: JournalRecord["change"];
}

export interface FileEvent extends EventBase, Copy {
  lastmod?: number;
  /** When the resource was first collected, if that was earlier. */
  since?: number;
  /** Whether the file belongs to a feed entry. The feed then shows the entry's event and not this one. */
  inEntry?: boolean;
}

export interface EntryFile extends Copy {
  /** `content`, or the relation of its link. */
  rel: string;
  hreflang?: string;
  isFormatOf?: string;
}

export interface EntryEvent extends EventBase {
  id: string;
  files: EntryFile[];
  title?: string;
  summary?: string;
  attribution?: EntryAttribution;
  /** On the source's clock. */
  published?: number;
  updated?: number;
}

export type Event = FileEvent | EntryEvent;

export function isEntryEvent(event: Event): event is EntryEvent {
  return "id" in event;
}

/** Kept after a source is forgotten, as its events are. */
export interface KnownSource {
  url: string;
  /** Whether it has ever needed credentials. */
  credentials: boolean;
  /** Set while it is kept from the public, and until its events have been announced again. */
  withheld?: boolean;
  /** Where its resources are; `*` once there are too many places to list. */
  origins: string[];
  /** The id of its Atom feed. */
  feed?: string;
}

/** How far the catalogue has come. There is one such record. */
export interface Head {
  /** The last journal entry that has been taken in. */
  seq: number;
  /** The number and time of the last event. */
  last: number;
  time: number;
  /** No event is earlier. */
  from: number;
  /** The last event from before the mirror was first served. No Destination can need it, so the Change List begins after it. */
  opening: { number: number; time: number };
  /** Raised whenever events are removed, so that the ETags of published pages change. */
  edition: number;
  /** Set until the catalogue is whole. A consumer would take what is missing for deleted. */
  waitsFor?: "journal" | "rebuild";
  sources: Record<number, KnownSource>;
  /** The last resource and event that have been given their place in a part. */
  measured?: { resource: number; event: number };
}

/** False only for a catalogue that an earlier release has added to. */
export function isMeasured(head: Head): boolean {
  return (head.measured?.event ?? 0) === head.last;
}

export type Paged = "resourcelist" | "changelist" | "feed";

const HEAD = "catalogue";

export class Catalogue {
  readonly state: State;
  /** By a number that is never used twice, even after a rebuild. */
  readonly events: Series<Event>;
  /** By the id of a resource: its URL, and when it was first collected. A row may outlast its resource. */
  readonly files: Series<[url: string, since: number]>;
  /** By `keyOf` a file's key: the id of its feed entry, which `forget` does not put in the journal. */
  readonly entryIds: Table<string, string>;

  constructor(state: State) {
    this.state = state;
    this.events = new Series(state.environment, "catalogue-events");
    this.files = new Series(state.environment, "catalogue-files");
    this.entryIds = new Table(state.environment, "catalogue-entries");
  }

  parts({ part, feed, bytes }: PageSizes): Record<Paged, Parts> {
    const of = (name: Paged, pageSize: number): Parts =>
      new Parts(new Series(this.state.environment, `catalogue-${name}-parts`), pageSize, bytes);
    return { resourcelist: of("resourcelist", part), changelist: of("changelist", part), feed: of("feed", feed) };
  }

  head(): Head | undefined {
    return this.state.meta.get(HEAD) as Head | undefined;
  }

  save(head: Head): void {
    this.state.meta.put(HEAD, head);
  }

  /** The resource that a row of `files` stands for, if it is still held. */
  held(id: number, url = this.files.get(id)?.[0]): Resource | undefined {
    const resource = url === undefined ? undefined : this.state.resource(url);
    return resource?.id === id ? resource : undefined;
  }

  /** The time of the last event before a number. */
  timeBefore(number: number, head: Head): number {
    return this.state.transaction(() => {
      const key = this.events.seek(number - 1, true);
      return (key === undefined ? undefined : this.events.get(key)?.time) ?? head.from;
    });
  }

  /** The source that a resource's bytes came from; or if that was forgotten before we knew it, one that lists it. */
  ownerOf({ seq, sets: [set = NO_SET] }: Resource, head: Head): number {
    const source = this.state.journal.get(seq)?.source ?? 0;
    return source in head.sources ? source : (this.state.sets.get(set)?.source ?? source);
  }
}

// From the events that a walk has found to the work that they ask for, under the deletion guard.
import { plural } from "../../core/text.js";
import { formatDatetime, parseDatetime } from "../../core/time.js";
import type { FeedEvent } from "../../core/vocabulary.js";
import { type EntryRecord, type Resource, shownUrl } from "../../mirror/state/records.js";
import type { Scratch } from "../../mirror/state/scratch.js";
import { keyOf, under } from "../../mirror/state/table.js";
import { Tree } from "../../mirror/tree/files.js";
import { inBatches } from "../plan/batches.js";
import { heldVersion } from "../plan/compare.js";
import { tooManyDeletions } from "../plan/guard.js";
import { MAX_LISTED } from "../result.js";
import { type FeedContext, recordOf, timeOf } from "./context.js";
import { EntryChange } from "./entry.js";
import type { FeedWalk } from "./walk.js";

type Named = Pick<FeedEvent, "id" | "feed">;

export class FeedPlan {
  withheld = 0;
  /** Whether a file must be fetched again, whatever its record says. */
  damaged: (resource: Resource) => boolean;
  readonly #context;
  readonly #scratch;
  readonly #walk;
  readonly #baseline;
  readonly #queue;
  /** The entries with files that an earlier run kept, and this one may remove. */
  readonly #keeping;

  constructor(context: FeedContext, scratch: Scratch, walk: FeedWalk, baseline: boolean) {
    this.#context = context;
    this.#scratch = scratch;
    this.#walk = walk;
    this.#baseline = baseline;
    this.#queue = scratch.table<[asked: number, time: number, ticket: number], string>("order");
    this.#keeping = scratch.table<string, string>("keeping");
    this.damaged = ({ path }) => context.options.baseline === true && !new Tree(context.mirror.root).file(path);
  }

  get size(): number {
    return this.#queue.size;
  }

  /** Adds what failed before and what is absent, and queues whatever needs work. */
  async make(guarded = true): Promise<void> {
    const { mirror, source, options, result } = this.#context;
    const walk = this.#walk;
    const comparing = walk.head !== undefined && (this.#baseline || walk.tellsAbsence);
    const clearing = source.keeps && options.delete !== false;
    const records = (): Iterable<EntryRecord> => mirror.state.entries.values(under(source.id));
    let [absent, kept] = [0, 0];
    await this.#each(comparing || clearing ? records() : [], (record) => {
      if (this.#unlisted(record)) absent += record.files.length;
      if (!clearing || !record.kept) return;
      this.#keeping.put(keyOf(record.id), record.id);
      kept += this.#unwanted(record).length;
    });
    if (guarded && options.delete !== false) this.#guard(absent + kept, kept);
    await this.#each(mirror.state.retries.values(under(source.id)), ({ event }) => {
      if (!event) return;
      // A complete feed has the last word, even if it has taken back what failed.
      if (!walk.listsAll(event.feed)) walk.offer(event);
      else if (this.#unlisted(event) && !recordOf(this.#context, event.id)?.files.length) this.#offerAbsence(event);
    });
    await this.#each(comparing ? records() : [], (record) => {
      if (record.deleted !== undefined || walk.event(record.id)) return;
      if (!this.#unlisted(record)) this.#recover(record);
      else if (this.withheld === 0) this.#offerAbsence(record);
    });
    await this.#each(walk.events(), (event) => {
      const change = new EntryChange(this.#context, event);
      const retry = mirror.state.retries.get([source.id, keyOf(event.id)]);
      // Events that have failed take turns behind the rest, as they may have their host given up.
      const asked = retry?.event?.time === event.time ? (retry.asked ?? 0) : 0;
      if (retry || this.#needsWork(change)) this.#queue.put([asked, event.time, this.#scratch.newId()], event.id);
      else if (!change.superseded) result.unchanged += change.files.size;
    });
  }

  /** What needs work, oldest first, and then what has failed before. */
  *changes(): Generator<EntryChange> {
    for (const id of this.#queue.values()) yield new EntryChange(this.#context, this.#walk.event(id) as FeedEvent);
  }

  /** The entries whose kept files are to go, as they are on record now. */
  *clearances(): Generator<EntryRecord> {
    for (const id of this.withheld === 0 ? this.#keeping.values() : []) {
      const record = recordOf(this.#context, id);
      if (record?.kept) yield record;
    }
  }

  /** For a dry run: counts what would be done. */
  preview(): void {
    const { result, mirror, options } = this.#context;
    result.planned ??= [];
    const { planned } = result;
    const note = (action: "create" | "update" | "delete", key: string): void => {
      result[`${action}d`]++;
      if (planned.length < MAX_LISTED) planned.push({ action, url: shownUrl(key) });
    };
    for (const change of this.changes()) {
      if (change.superseded || change.fault) continue;
      for (const [key, fate] of change.dropped) {
        if (fate === "deleted" && options.delete === false) result.kept++;
        else if (fate !== "released") note("delete", key);
      }
      const differing = new Set(change.differing());
      for (const [key, { version }] of change.files) {
        const resource = mirror.state.resource(key);
        if (resource && !differing.has(key) && !this.damaged(resource)) result.unchanged++;
        else {
          note(resource ? "update" : "create", key);
          result.bytes += version.length ?? 0;
        }
      }
    }
    for (const record of this.clearances()) for (const key of this.#unwanted(record)) note("delete", key);
  }

  #each<T>(items: Iterable<T>, work: (item: T) => void): Promise<void> {
    return inBatches(this.#scratch, this.#context.options.signal, items, work);
  }

  #unlisted({ id, feed }: Named): boolean {
    return !this.#walk.event(id) && this.#walk.listsAll(feed);
  }

  /** The keys of an entry's kept files, but for those that it has again. */
  #unwanted({ id, kept = [] }: EntryRecord): string[] {
    const event = this.#walk.event(id);
    const change = event && new EntryChange(this.#context, event);
    const returns = (key: string): boolean | undefined =>
      change && !change.superseded && (change.files.has(key) || change.dropped.has(key));
    return kept.map(({ key }) => key).filter((key) => !returns(key));
  }

  #guard(absent: number, kept: number): void {
    const { mirror, source, options, reporter } = this.#context;
    if (!tooManyDeletions(absent, mirror.state.totalsOf(source.id).files + kept, options.maxDelete)) return;
    this.withheld = absent;
    reporter.warn(
      "deletions-withheld",
      `The entries that ${source.url} no longer lists have ${plural(absent, "file")}. None was removed. ` +
        `If they are really gone, run again with --max-delete ${absent}; to keep them, with --no-delete.`,
    );
  }

  #offerAbsence({ id, feed }: Named): void {
    const time = parseDatetime(this.#walk.head?.updated ?? "") ?? Date.now();
    this.#walk.offer({ id, feed, time, updated: formatDatetime(time), deleted: true, absent: true, files: [] });
  }

  #needsWork(change: EntryChange): boolean {
    if (change.superseded) return false;
    if (change.news) return true;
    if (!this.#baseline) return false;
    return change.dropped.size + change.differing().length > 0 || this.#hasDamage([...change.files.keys()]);
  }

  #hasDamage(keys: string[]): boolean {
    return keys.some((key) => {
      const resource = this.#context.mirror.state.resource(key);
      return resource !== undefined && this.damaged(resource);
    });
  }

  /** A damaged entry that the feed no longer shows is fetched from where it came. Inline content cannot be. */
  #recover(record: EntryRecord): void {
    const { id, feed, updated, published, original, title, summary, attribution } = record;
    const keysOf = (inline: boolean): string[] =>
      record.files.filter((part) => Boolean(part.inline) === inline).map(({ key }) => key);
    if (updated === undefined || !this.#hasDamage(keysOf(false)) || this.#hasDamage(keysOf(true))) return;
    const files = record.files.map(({ key, type, inline, ...part }) => {
      const resource = this.#context.mirror.state.resource(key);
      const version = { hashes: {}, ...(resource && heldVersion(resource)), type };
      return { ...part, url: inline ? undefined : shownUrl(key), version };
    });
    const time = timeOf(record);
    this.#walk.offer({ id, feed, time, updated, published, original, title, summary, attribution, files });
  }
}

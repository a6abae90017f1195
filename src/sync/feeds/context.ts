import { parseDatetime } from "../../core/time.js";
import type { FeedFile, FeedReader } from "../../core/vocabulary.js";
import type { EntryRecord } from "../../mirror/state/records.js";
import { keyOf } from "../../mirror/state/table.js";
import type { SourceContext } from "../context.js";

/** What the engine needs to work on a source that is a feed. */
export interface FeedContext extends SourceContext {
  readFeed: FeedReader;
  /** Whether a file of the entry `id` is selected. */
  takes(id: string, file: FeedFile): boolean;
}

export function recordOf({ mirror, source }: SourceContext, id: string): EntryRecord | undefined {
  return mirror.state.entries.get([source.id, keyOf(id)]);
}

export function timeOf(record: EntryRecord): number {
  return parseDatetime(record.deleted ?? record.updated ?? "") ?? Number.NEGATIVE_INFINITY;
}

export function withContact({ source }: SourceContext, message: string): string {
  return source.feed?.contact ? `${message} (the feed's contact is ${source.feed.contact})` : message;
}

// From a feed entry that is held to its event in the catalogue.
import { parseDatetime } from "../../core/time.js";
import { type ItemRecord, type JournalRecord, shownUrl } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { keyOf } from "../../mirror/state/table.js";
import type { EntryEvent, EntryFile, Head } from "./catalogue.js";

export { shownUrl as originalUrl };

function filesOf(state: State, { files }: ItemRecord): EntryFile[] {
  return files.flatMap((part) => {
    const resource = state.resource(part.key);
    if (!resource) return [];
    const { path, length, hashes } = resource;
    const { role: rel, name, type = resource.type, hreflang, original: url = shownUrl(part.key) } = part;
    // An enclosure without an identifier is placed by its URL, and ours would put it elsewhere or nowhere.
    const place = rel === "enclosure" ? URL.parse(name)?.pathname : undefined;
    return { url, path, length, hashes, type, rel, hreflang, isFormatOf: part.isFormatOf ?? place };
  });
}

/** `row` is the last of one change of the entry, and `head.seq` its number. Undefined if a later change is on its way. */
export function entryEvent(
  state: State,
  head: Head,
  withheld: ReadonlySet<number>,
  row: JournalRecord,
  id: string,
): EntryEvent | undefined {
  const { time } = row;
  // Ids are kept, so two sources may hold the same one. It is deleted only when neither does.
  const others = withheld.has(row.source) ? [] : [...state.sources.values()].filter((other) => !withheld.has(other.id));
  for (const source of [row.source, ...others.map((other) => other.id)]) {
    const record = state.entries.get([source, keyOf(id)]);
    const files = record ? filesOf(state, record) : [];
    if (!record || files.length === 0) continue;
    const changedLater = record.files.some(({ key }) => {
      const { seq = 0 } = state.resource(key) ?? {};
      return seq > head.seq && state.journal.get(seq)?.entry === id;
    });
    if (changedLater) return undefined;
    const { title, summary, attribution } = record;
    const about = { title, summary, attribution };
    const published = parseDatetime(record.published ?? "");
    const updated = parseDatetime(record.original ?? "") ?? parseDatetime(record.updated ?? "");
    return { time, source, change: "updated", id, ...about, published: published ?? updated, updated, files };
  }
  return { time, source: row.source, change: "deleted", id, files: [] };
}

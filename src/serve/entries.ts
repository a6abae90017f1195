// From a feed entry that is held to its event in the catalogue.
import type { EntryRecord, JournalRecord } from "../mirror/records.js";
import type { State } from "../mirror/state.js";
import { keyOf } from "../mirror/table.js";
import type { EntryEvent, EntryFile, Head } from "./catalogue.js";

function filesOf(state: State, record: EntryRecord): EntryFile[] {
  return record.files.flatMap((url, index) => {
    const resource = state.resource(url);
    if (!resource) return [];
    const { path, length, hashes, type } = resource;
    return { url, path, length, hashes, type, rel: index === 0 ? "content" : "enclosure" };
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
    if (!record) continue;
    const changedLater = record.files.some((url) => {
      const { seq = 0 } = state.resource(url) ?? {};
      return seq > head.seq && state.journal.get(seq)?.entry === id;
    });
    if (changedLater) return undefined;
    return { time, source, change: "updated", id, files: filesOf(state, record) };
  }
  return { time, source: row.source, change: "deleted", id, files: [] };
}

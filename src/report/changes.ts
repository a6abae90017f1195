// What a run changed, as the journal has it. That holds also for a run that ended without a result.
import { MAX_LISTED } from "../core/result.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { type JournalRecord, shownUrl } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";

/** What takes something away comes first. */
export const CHANGE_KINDS = ["deleted", "updated", "created"] as const;

export type ChangeCounts = Record<JournalRecord["change"], number>;

export interface Changes extends ChangeCounts {
  /** `rsmirror log --since` this number lists them all. */
  since: number;
  /** The first 1,000, deletions first and then updates. */
  listed: Pick<JournalRecord, "change" | "url" | "path">[];
}

/** The number of the journal's last entry, or 0 where there is no mirror to read. */
export function journalPosition(options: MirrorOptions): Promise<number> {
  return Mirror.use(options, { mode: "read" }, ({ state }) => state.counter("journal")).catch(() => 0);
}

export function changesSince(state: State, since: number): { all: Changes; bySource: Map<number, ChangeCounts> } {
  const none = (): ChangeCounts => ({ created: 0, updated: 0, deleted: 0 });
  const counts = none();
  const bySource = new Map<number, ChangeCounts>();
  const lists: Record<JournalRecord["change"], Changes["listed"]> = { created: [], updated: [], deleted: [] };
  for (const { change, url, path, source } of state.journal.values({ start: since + 1 })) {
    const own = bySource.get(source) ?? none();
    bySource.set(source, own);
    own[change]++;
    if (++counts[change] <= MAX_LISTED) lists[change].push({ change, url: shownUrl(url), path });
  }
  const listed = CHANGE_KINDS.flatMap((change) => lists[change]).slice(0, MAX_LISTED);
  return { all: { ...counts, since, listed }, bySource };
}

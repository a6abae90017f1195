// What a mirror knows of its past: since when its record is whole, and where the bytes of an earlier version are now.

import type { Mirror } from "./mirror.js";
import { inBatches } from "./state/batches.js";
import type { JournalRecord } from "./state/records.js";
import type { Scratch } from "./state/scratch.js";
import type { State } from "./state/state.js";
import { keyOf } from "./state/table.js";
import { type VersionRecord, Versions } from "./state/versions.js";
import { Tree } from "./tree/files.js";
import { CONTROL_DIRECTORY } from "./tree/layout.js";
import { type Batch, batchesIn, findInTrash, trashStamp } from "./tree/trash.js";

/** Its presence in `meta` says that every row of the journal which ended a version has that version on record. */
const HISTORY = "history";

export interface History {
  /** What the mirror held before this time is not known, as the state was lost or the journal compacted. */
  wholeFrom?: number;
  /** The journal's counter when the state was last rebuilt or put back. */
  rebuiltAt?: number;
  /** Set until a sync has put the files on record again. */
  refilling?: boolean;
}

/** Undefined until a writer has read the journal that an earlier release left. */
export function historyOf(state: State): History | undefined {
  return state.meta.get(HISTORY) as History | undefined;
}

function update(state: State, changes: History): void {
  state.transaction(() => state.meta.put(HISTORY, { ...historyOf(state), ...changes }));
}

/** The last batch that is no later than `time`. */
function batchAt(batches: Batch[], time: number): Batch | undefined {
  let [low, high] = [0, batches.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((batches[middle] as Batch).time <= time) low = middle + 1;
    else high = middle;
  }
  return batches[low - 1];
}

/**
 * Makes version records from a journal that has none. They have times and no hashes. It reads backwards, so that a row
 * which begins a version finds the record that waits for it. Resolves to what the gaps in the journal mean.
 */
async function indexJournal(
  mirror: Mirror,
  target: { versions: Versions; transaction<T>(work: () => T): T },
  signal: AbortSignal | undefined,
  wanted: (row: JournalRecord) => boolean = () => true,
): Promise<History> {
  const { versions } = target;
  const batches = batchesIn(mirror.trash);
  const history: History = {};
  let next = mirror.state.counter("journal") + 1;
  let any = versions.records.size > 0;
  const lastTime = mirror.state.journal.first({ reverse: true })?.time;
  await inBatches(target, signal, mirror.state.journal.entries({ reverse: true }), ([seq, row]) => {
    if (seq !== next - 1) history.wholeFrom = lastTime;
    next = seq;
    if (!wanted(row)) return;
    const { time, change, url, path, source } = row;
    const waiting = any && change !== "deleted" ? versions.after(url, seq) : undefined;
    if (waiting && waiting.fromSeq === undefined) {
      const batch = batchAt(batches, waiting.until);
      const reason = waiting.change === "deleted" ? "deleted" : "replaced";
      const found =
        batch && batch.time > time ? findInTrash(mirror, trashStamp(batch.time), waiting.path, [reason]) : {};
      versions.put({ ...waiting, fromSeq: seq, from: time, ...found });
    }
    if (change === "created" || versions.records.get([keyOf(url), seq])) return;
    versions.put({ url, path, source, seq, until: time, change });
    any = true;
  });
  // Any later row may have been the reason to remove one, so a gap casts doubt on all that came before the last.
  if (next !== 1) history.wholeFrom = lastTime;
  return history;
}

export interface Past extends History {
  versions: Versions;
}

/** For a reader. Until a writer has read the journal of an earlier release, its `wanted` rows are read into `scratch`. */
export async function pastOf(
  mirror: Mirror,
  scratch: Scratch,
  signal?: AbortSignal,
  wanted?: (row: JournalRecord) => boolean,
): Promise<Past> {
  const known = historyOf(mirror.state);
  if (known) return { ...known, versions: mirror.state.versions };
  const versions = new Versions((name) => scratch.table(name));
  const target = { versions, transaction: <T>(work: () => T): T => scratch.transaction(work) };
  return { ...(await indexJournal(mirror, target, signal, wanted)), versions };
}

/** For a writer that has just opened the mirror. */
export async function openHistory(mirror: Mirror, signal?: AbortSignal): Promise<void> {
  const { state } = mirror;
  if (!historyOf(state)) update(state, await indexJournal(mirror, state, signal));
  // The counter is ahead of the journal only after a state was rebuilt or put back from a backup.
  const isRebuilt = (counter = state.counter("journal")): boolean =>
    counter > 0 && !state.journal.get(counter) && historyOf(state)?.rebuiltAt !== counter;
  if (isRebuilt() || state.versions.keptBatches.size === 0) await mirror.keptVersions.readManifests(signal);
  if (isRebuilt()) update(state, { wholeFrom: Date.now(), rebuiltAt: state.counter("journal"), refilling: true });
}

/** For a sync that has run to its end. */
export function noteRefilled(state: State): void {
  if (historyOf(state)?.refilling) update(state, { wholeFrom: Date.now(), refilling: undefined });
}

/** For the compaction of the journal: forgets the versions that ended by `before` and whose bytes are gone. */
export function forgetVersions(mirror: Mirror, before: number, signal: AbortSignal): Promise<void> {
  const { state } = mirror;
  const { records, keptBatches } = state.versions;
  let { wholeFrom = 0 } = historyOf(state) ?? {};
  return inBatches(state, signal, records.entries(), ([key, version]) => {
    const { until, batch } = version;
    if (until > before || (batch && keptBatches.get(batch))) return;
    const place = locate(mirror, state.versions, version)?.place;
    if (place === "mirror" ? mirror.keptVersions.setting : place) return;
    mirror.assertWritable();
    records.remove(key);
    if (until <= wholeFrom) return;
    wholeFrom = until;
    update(state, { wholeFrom });
  });
}

export interface Location {
  place: "mirror" | "kept" | "trash";
  /** Relative to the mirror's directory. */
  path: string;
}

/** Relative to the mirror's directory. */
export function keptPath(
  { batch, stored, path }: Pick<VersionRecord, "batch" | "stored" | "path">,
  place: "kept" | "trash" = "kept",
): string {
  return `${CONTROL_DIRECTORY}/${place}/${batch}/${stored ?? path}`;
}

/** In a transaction: ends what audits have found about a kept version. */
export function resolveFindings({ evidence }: State, version: VersionRecord, outcome: "cleared" | "removed"): void {
  for (const finding of evidence.openOf(version)) {
    if (finding.path === keptPath(version)) evidence.resolve(finding, { outcome }, evidence.now());
  }
}

/** Where the bytes of an earlier version are, if they are anywhere. */
export function locate(mirror: Mirror, versions: Versions, ended: VersionRecord): Location | undefined {
  let version = ended;
  while (version.sameAs !== undefined) {
    const next = versions.after(version.sameAs, version.seq);
    if (!next) {
      const path = mirror.state.resource(version.sameAs)?.path;
      return path === undefined ? undefined : { place: "mirror", path };
    }
    version = next;
  }
  if (version.batch === undefined) return undefined;
  const tree = new Tree(mirror.root);
  // Kept once more at the end, as a writer may move the batch between the looks.
  for (const place of ["kept", "trash", "kept"] as const) {
    const path = keptPath(version, place);
    if (tree.file(path)) return { place, path };
  }
  return undefined;
}

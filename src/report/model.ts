// What a report says. A JSON report is this object with its findings, so fields are only ever added.
import type { AuditResult, Finding } from "../audit/result.js";
import type { Counts, SourceOutcome, SyncResult } from "../core/result.js";
import { formatOptionalDatetime } from "../core/time.js";
import type { Mirror } from "../mirror/mirror.js";
import { WHOLE_MIRROR } from "../mirror/state/state.js";
import { type RunStatus, runStatus, type SourceStatus, sourceStatus } from "../query/status.js";
import { AGE_LIMITS, damagedFiles, oldestVerification, survey } from "../query/verification.js";
import { type ChangeCounts, type Changes, changesSince } from "./changes.js";

/** Of each command. */
export const RUNS_CHARTED = 30;

export type Step = "sync" | "audit";
export type Command = Step | "nightly";
export type Result = Partial<Omit<AuditResult, "findings" | "sources"> & Omit<SyncResult, "sources">> &
  Partial<Record<Step, { ok: boolean; error?: AuditResult["error"] }>> & { ok: boolean; sources?: SourceResult[] };

/** How a run went for one source, with whichever counts that kind of run has. */
export type SourceResult = SourceOutcome & Partial<Counts<AuditResult> & Counts<SyncResult>>;

export interface HeldSource extends SourceStatus {
  damaged?: number;
  changes?: ChangeCounts;
}

/** What a mirror's state said at the end of a run. The optional fields are missing in older reports. */
export interface Holdings {
  files: number;
  bytes: number;
  pending: number;
  /** Files that an audit found damaged or gone, and that still are. They are in none of the `ages`. */
  damaged?: number;
  changes?: Changes;
  /** When this command last ended with nothing left undone. */
  lastSuccess: string | null;
  oldestVerification: string | null;
  /** Files by the age of their last verification: under `days`, or any older where that is null. */
  ages: { days: number | null; files: number }[];
  sources: HeldSource[];
  /** Newest first. */
  runs: RunStatus[];
}

/** One mirror's run. A merged report has several. */
export interface Part {
  dir: string;
  shard: { index: number; count: number } | null;
  ok: boolean;
  started: string;
  ended: string;
  counts: Record<string, number>;
  /** The sources that the run covered. */
  sources?: (SourceResult & { verdict: string })[];
  /** Whether a repair was tried. */
  repair?: boolean;
  /** What another command on this mirror needs besides its directory, such as `--config FILE`. */
  flags?: string[];
  /** When a night last left nothing undone. The state knows only of its steps. */
  lastSuccess?: string | null;
  /** Null if the state could not be read. */
  holdings: Holdings | null;
}

export interface Report extends Result {
  format: "rsmirror-report";
  /** Of rsmirror. */
  version: string;
  command: Command;
  started: string;
  ended: string;
  mirrors: Part[];
}

/** In a merged report, a finding names its mirror. */
export type Row = Finding & { mirror?: string };

/** Can be read more than once. */
export type Rows = Iterable<Row> | AsyncIterable<Row>;

export function partName({ dir, shard }: Part): string {
  return shard ? `${dir} (shard ${shard.index}/${shard.count})` : dir;
}

/** In all, and by the id of each source. */
function damageIn(state: Mirror["state"]): Map<number | undefined, number> {
  const counts = new Map<number | undefined, number>();
  for (const { sets } of damagedFiles(state)) {
    const owners = new Set([WHOLE_MIRROR, ...sets.map((set) => state.sets.get(set)?.source)]);
    for (const id of owners) counts.set(id, (counts.get(id) ?? 0) + 1);
  }
  return counts;
}

/** `withAges` reads every record. `since` is where the journal stood before the run, if the run could write it. */
export function holdingsOf({ state }: Mirror, command: Command, withAges: boolean, since?: number): Holdings {
  const damage = damageIn(state);
  const changes = changesSince(state, since ?? state.counter("journal"));
  const runs = [...state.runs.values({ reverse: true })];
  const recent = new Set(
    ["sync", "audit"].flatMap((name) => runs.filter((run) => run.command === name).slice(0, RUNS_CHARTED)),
  );
  const surveyed = withAges ? survey(state) : undefined;
  return {
    ...state.totalsOf(WHOLE_MIRROR),
    pending: [...state.sources.values()].reduce((sum, { id }) => sum + state.pendingOf(id), 0),
    damaged: damage.get(WHOLE_MIRROR) ?? 0,
    changes: changes.all,
    lastSuccess: formatOptionalDatetime(runs.find((run) => run.command === command && run.ok)?.ended),
    oldestVerification: formatOptionalDatetime(surveyed ? surveyed.oldest[0]?.[1] : oldestVerification(state)),
    ages: surveyed?.ages.map((files, group) => ({ days: AGE_LIMITS[group] ?? null, files })) ?? [],
    sources: [...state.sources.values()].map((source) => ({
      ...sourceStatus(state, source),
      damaged: damage.get(source.id) ?? 0,
      changes: changes.bySource.get(source.id),
    })),
    runs: runs.filter((run) => recent.has(run)).map(runStatus),
  };
}

// What a report says. A JSON report is this object with its findings, so fields are only ever added.
import type { AuditResult, Finding } from "../audit/result.js";
import type { SyncResult } from "../core/result.js";
import { formatOptionalDatetime } from "../core/time.js";
import type { Mirror } from "../mirror/mirror.js";
import { WHOLE_MIRROR } from "../mirror/state/state.js";
import { type RunStatus, runStatus, type SourceStatus, sourceStatus } from "../query/status.js";
import { AGE_LIMITS, oldestVerification, survey } from "../query/verification.js";

/** Of each command. */
export const RUNS_CHARTED = 30;

export type Command = "sync" | "audit";
export type Result = Partial<Omit<AuditResult, "findings" | "sources"> & Omit<SyncResult, "sources">> &
  Partial<Pick<AuditResult | SyncResult, "sources">> & { ok: boolean };

/** What a mirror's state said at the end of a run. */
export interface Holdings {
  files: number;
  bytes: number;
  pending: number;
  /** When this command last ended with nothing left undone. */
  lastSuccess: string | null;
  oldestVerification: string | null;
  /** Files by the age of their last verification: under `days`, or any older where that is null. */
  ages: { days: number | null; files: number }[];
  sources: SourceStatus[];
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

/** `withAges` reads every record. */
export function holdingsOf({ state }: Mirror, command: Command, withAges: boolean): Holdings {
  const runs = [...state.runs.values({ reverse: true })];
  const recent = new Set(
    ["sync", "audit"].flatMap((name) => runs.filter((run) => run.command === name).slice(0, RUNS_CHARTED)),
  );
  const surveyed = withAges ? survey(state) : undefined;
  return {
    ...state.totalsOf(WHOLE_MIRROR),
    pending: state.retries.size,
    lastSuccess: formatOptionalDatetime(runs.find((run) => run.command === command && run.ok)?.ended),
    oldestVerification: formatOptionalDatetime(surveyed ? surveyed.oldest[0]?.[1] : oldestVerification(state)),
    ages: surveyed?.ages.map((files, group) => ({ days: AGE_LIMITS[group] ?? null, files })) ?? [],
    sources: [...state.sources.values()].map((source) => sourceStatus(state, source)),
    runs: runs.filter((run) => recent.has(run)).map(runStatus),
  };
}

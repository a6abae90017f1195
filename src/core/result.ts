import type { Failure, Warning } from "./reporter.js";
import { formatDatetime } from "./time.js";

/** Lists in a result stop here. The counts are always true, and `ls --failed` has every failed resource. */
export const MAX_LISTED = 1000;

/** How one set was brought up to date, and why in that way. */
export interface SetResult {
  source: string;
  url: string;
  method: "baseline" | "incremental";
  reason: string;
}

/** A failure that the user has accepted. */
export interface ToleratedFailure extends Failure {
  /** When it first failed. */
  since: string;
}

export function toleratedFailureOf({ url, code, message, since }: Failure & { since: number }): ToleratedFailure {
  return { url, code, message, since: formatDatetime(since) };
}

/** The fields of a result that are numbers. */
export type Counts<Result> = { [Name in keyof Result as Result[Name] extends number ? Name : never]: number };

/** How a run went for one source. */
export interface SourceOutcome {
  url: string;
  /** From the configuration file. */
  name: string | null;
  ok: boolean;
  /** Set when the source could not be read. */
  error?: { code: string; message: string };
}

export interface SourceSyncResult extends SourceOutcome, Counts<Omit<SyncResult, "sources">> {}

export interface SyncResult {
  /** True when nothing is left undone. */
  ok: boolean;
  created: number;
  updated: number;
  deleted: number;
  /** Resources that were compared and needed no new bytes. */
  unchanged: number;
  /** Those among the unchanged that were found on disk and taken into the mirror. */
  adopted: number;
  /** Those among the created and updated whose bytes were held under another URL, and so not downloaded. */
  reused: number;
  /** Resources and documents that failed. */
  failed: number;
  /** Resources that failed in a way that `tolerate` accepts. They are not among the failed. */
  tolerated: number;
  /** Deletions that the guard held back. */
  withheld: number;
  /** Resources that the Source removed and `delete: false` kept. */
  kept: number;
  /** The size of what was created and updated. */
  bytes: number;
  /** The first 1,000. */
  failures: Failure[];
  toleratedFailures: ToleratedFailure[];
  warnings: Warning[];
  /** Each source that the run covered, with its own counts. */
  sources: SourceSyncResult[];
  sets: SetResult[];
  /** The first 1,000 packages of dumps that were downloaded, or in a dry run would be. */
  packages: { url: string; length: number | null }[];
  /** In a dry run, the first 1,000 things that would be done. `check` is a request that may find no change. */
  planned?: { action: "create" | "update" | "delete" | "check"; url: string }[];
}

export function emptyResult(): SyncResult {
  const counts = {
    created: 0,
    updated: 0,
    deleted: 0,
    unchanged: 0,
    adopted: 0,
    reused: 0,
    failed: 0,
    tolerated: 0,
    withheld: 0,
    kept: 0,
  };
  return {
    ok: false,
    ...counts,
    bytes: 0,
    failures: [],
    toleratedFailures: [],
    warnings: [],
    sources: [],
    sets: [],
    packages: [],
  };
}

export function countsOf(result: object): Record<string, number> {
  return Object.fromEntries(Object.entries(result).filter(([, value]) => typeof value === "number"));
}

/** The result of a run from those of its sources. Counts add up, and lists are joined. */
export function combined(parts: { outcome: Omit<SourceOutcome, "ok">; result: SyncResult }[]): SyncResult {
  const total = emptyResult();
  const fields = total as unknown as Record<string, number | unknown[] | undefined>;
  for (const { outcome, result } of parts) {
    const failures = result.failures.map((failure) => ({ ...failure, source: outcome.url }));
    const toleratedFailures = result.toleratedFailures.map((failure) => ({ ...failure, source: outcome.url }));
    const { url, name, error } = outcome;
    const sources = [{ url, name, ok: result.ok, ...countsOf(result), ...(error && { error }) }];
    for (const [field, value] of Object.entries({ ...result, failures, toleratedFailures, sources })) {
      if (typeof value === "number") fields[field] = ((fields[field] as number | undefined) ?? 0) + value;
      else if (Array.isArray(value)) {
        const joined = [...((fields[field] as unknown[] | undefined) ?? []), ...value];
        fields[field] = field === "sets" || field === "sources" ? joined : joined.slice(0, MAX_LISTED);
      }
    }
  }
  return { ...total, ok: parts.every(({ result }) => result.ok) };
}

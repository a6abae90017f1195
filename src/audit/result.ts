import { FINDING_KINDS } from "../core/codes.js";
import type { Failure, Warning } from "../core/reporter.js";
import type { Counts, SourceOutcome, ToleratedFailure } from "../core/result.js";

export { FINDING_KINDS };

export type FindingKind = (typeof FINDING_KINDS)[number];

export interface Finding {
  kind: FindingKind;
  /** Null for a foreign file: one that is in the mirror's directory, but not ours. */
  url: string | null;
  /** Relative to the mirror's directory. */
  path: string;
  /** Hashes as `md5:HEX`, or else a length or a time. Null where nothing is expected, or nothing is there. */
  expected: string | null;
  actual: string | null;
  repaired: boolean;
  /** What else there is to know, such as why a repair failed. */
  note?: string;
  /** The URL of the source that lists it, or of the first if several do. */
  source?: string;
  /** Set if it is about a kept version: when that was replaced or deleted. */
  versionEnded?: string;
}

/** A file that several sources list counts for each of them, and a foreign file for none. */
export interface SourceAuditResult
  extends SourceOutcome,
    Counts<Omit<AuditResult, "sources" | "unchecked" | "uncompared" | "unrepairable">> {}

/** `corrupt`, `unreadable`, `missing`, `stale` and `extra` count the findings that are not repaired. */
export interface AuditResult extends Record<FindingKind, number> {
  /** True when no finding is left, and everything that was to be compared could be. */
  ok: boolean;
  /** Held files that were looked at, those of them that match their record, and the bytes read. */
  checked: number;
  intact: number;
  bytes: number;
  /** Files that the budget left no time for. */
  unchecked: number;
  /** Checked files that have only our own hash, as the Source gave none or (`flagged`) one that never matched. */
  ownHash: number;
  flagged: number;
  /** Checked files whose hash is the Source's own, from a list or from its server's headers. */
  vouched: number;
  /** Resources that cannot be fetched, in a way that their source tolerates. They are no findings. */
  tolerated: number;
  /** Entries of a Source that give nothing to compare, so that only a sync can tell whether they have changed. */
  uncompared: number;
  /** All findings, and how they divide. */
  found: number;
  repaired: number;
  remaining: number;
  /** Remaining findings that no repair can clear: foreign files, and damaged ones that no source lists. */
  unrepairable: number;
  /** Deletions that the guard held back from a repair. */
  withheld: number;
  /** Sources, documents and resources that could not be compared. */
  failed: number;
  /** False for a read-only audit, which leaves no trace in the mirror. */
  recorded: boolean;
  /** Present if the mirror has kept versions. They are not among the files counted above, but their findings are. */
  versions?: { checked: number; intact: number; unchecked: number };
  /** How the audit was limited. */
  scope: {
    offline: boolean;
    quick: boolean;
    slice: { index: number; count: number } | null;
    budget: number | null;
    source?: string;
  };
  /** The first 1,000, those that remain before the repaired. A JSON or CSV report has them all. */
  findings: Finding[];
  /** The first 1,000. */
  failures: Failure[];
  toleratedFailures: ToleratedFailure[];
  warnings: Warning[];
  /** Each source that the audit covered, with its own counts. */
  sources: SourceAuditResult[];
  /** Set when no source could be read. The files have been checked all the same. */
  error?: { code: string; message: string };
}

const NO_COUNTS = {
  ...{ checked: 0, intact: 0, bytes: 0, ownHash: 0, flagged: 0, vouched: 0, tolerated: 0 },
  ...{ corrupt: 0, unreadable: 0, missing: 0, stale: 0, extra: 0 },
  ...{ found: 0, repaired: 0, remaining: 0, withheld: 0, failed: 0 },
};

export function emptyAuditResult(scope: AuditResult["scope"]): AuditResult {
  const counts = { ...NO_COUNTS, unchecked: 0, uncompared: 0, unrepairable: 0 };
  return {
    ok: false,
    ...counts,
    recorded: true,
    scope,
    findings: [],
    failures: [],
    toleratedFailures: [],
    warnings: [],
    sources: [],
  };
}

export function emptySourceResult({ url, name }: { url: string; name?: string }): SourceAuditResult {
  return { url, name: name ?? null, ok: false, ...NO_COUNTS };
}

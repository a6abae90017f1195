import { type AuditResult, FINDING_KINDS } from "../audit/result.js";
import type { Failure, Warning } from "../core/reporter.js";
import type { SourceOutcome, SyncResult } from "../core/result.js";
import type { FailedStep } from "./outcome.js";

const OF_SYNC = ["created", "updated", "deleted", "failed", "tolerated", "withheld"] as const;
const OF_AUDIT = ["checked", "intact", "found", "repaired", "remaining", ...FINDING_KINDS] as const;

/** The changes are those of the sync and of the repair. A failure that the repair has made good is not counted. */
export type NightCounts = Record<(typeof OF_SYNC | typeof OF_AUDIT)[number], number>;

export function nightCounts(counts: Partial<NightCounts>): NightCounts {
  return Object.fromEntries([...OF_SYNC, ...OF_AUDIT].map((name) => [name, counts[name] ?? 0])) as NightCounts;
}

/** What a webhook is sent. */
export interface NightSummary extends NightCounts {
  /** True when the audit left nothing, and the sync nothing that a repair has not made good. */
  ok: boolean;
  /** The heading of the page. */
  verdict: string;
  /** The night in a few lines. */
  text: string;
  dir: string;
  started: string;
  ended: string;
  sources: (SourceOutcome & NightCounts & { verdict: string })[];
  /** Set when a step could not do its job, or a report could not be written. */
  error?: { code: string; message: string };
}

export interface Delivery {
  kind: "webhook" | "mail";
  sent: boolean;
  error?: { code: string; message: string };
}

export interface NightlyResult extends NightSummary {
  /** True when the night was good, and every message that was due has been sent. */
  ok: boolean;
  /** The first 1,000. */
  failures: Failure[];
  warnings: Warning[];
  sync: SyncResult | FailedStep;
  audit: AuditResult | FailedStep;
  /** The files that the night's report was written to. */
  reports: string[];
  /** The messages that were due. */
  messages: Delivery[];
}

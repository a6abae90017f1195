// One outcome for a sync and the audit after it.

import type { AuditResult } from "../audit/result.js";
import type { Code } from "../core/codes.js";
import { RsmirrorError, survivable } from "../core/errors.js";
import type { Failure, Warning } from "../core/reporter.js";
import { MAX_LISTED, type SourceOutcome, type SyncResult } from "../core/result.js";
import type { Result, SourceResult } from "../report/model.js";

/** A step that ended without a result. */
export interface FailedStep {
  ok: false;
  error: { code: string; message: string };
}

export interface Steps {
  sync: SyncResult | FailedStep;
  audit: AuditResult | FailedStep;
  /** Whether the audit was to repair. */
  repair: boolean;
  /** The sources that the options name, which the mirror lacks until their first sync succeeds. */
  named: Pick<SourceOutcome, "url" | "name">[];
}

type Synced = Partial<Omit<SyncResult, "sources">> & Partial<Pick<FailedStep, "error">> & { sources?: SourceResult[] };
type Audited = Partial<AuditResult>;

/** Errors of a run that are neither a Source's nor fatal. */
const NOT_OF_A_SOURCE = ["usage", "locked", "not-a-mirror", "no-sources", "report-failed"];

export function isOfSources({ code, message }: FailedStep["error"]): boolean {
  try {
    return !NOT_OF_A_SOURCE.includes(survivable(new RsmirrorError(code as Code, message)).code);
  } catch {
    return false;
  }
}

/** A sync ends without a result when all its sources fail. Then each of them has its error. */
function syncedSources({ sources, error }: Synced, audit: Audited, named: Steps["named"]): SourceResult[] {
  if (sources || !error || !isOfSources(error)) return sources ?? [];
  const all = new Map([...(audit.sources ?? []), ...named].map(({ url, name }) => [url, name]));
  return [...all].map(([url, name]) => ({ url, name, ok: false, error }));
}

/** Whether the audit has made good all that the sync left undone of one source. */
function isCured({ url, failed, withheld }: SourceResult, sync: Synced, audit: Audited, repair: boolean): boolean {
  if (!repair || withheld || !audit.sources?.find((source) => source.url === url)?.ok) return false;
  // It has compared everything, and left no difference.
  if (!audit.scope?.slice && audit.uncompared === 0) return true;
  const repaired = new Set(audit.findings?.flatMap((finding) => (finding.repaired ? finding.url : [])));
  return (
    sync.failures?.filter((failure) => failure.source === url && repaired.has(failure.url)).length === (failed ?? -1)
  );
}

/** The first of each code, as both steps read the same lists and so meet the same flaws. */
export function joinedWarnings(...lists: (Warning[] | undefined)[]): Warning[] {
  const all = lists.flatMap((list) => list ?? []);
  return all.filter(({ code }, index) => all.findIndex((other) => other.code === code) === index);
}

function joinedSource(
  synced: SourceResult | undefined,
  audited: SourceResult | undefined,
  left: boolean,
): SourceResult {
  if (!audited || !synced || !left) return (audited ?? synced) as SourceResult;
  const larger = (name: "failed" | "withheld"): number => Math.max(synced[name] ?? 0, audited[name] ?? 0);
  const error = audited.error ?? synced.error;
  return { ...audited, ok: false, failed: larger("failed"), withheld: larger("withheld"), ...(error && { error }) };
}

/** The audit's error, unless it only follows from the sync's. The sync's, if the audit has nothing to say. */
function errorOf(audit: Audited, syncError: FailedStep["error"] | undefined): FailedStep["error"] | undefined {
  return audit.ok || audit.error?.code === "not-a-mirror" ? (syncError ?? audit.error) : audit.error;
}

export function outcomeOf(steps: Steps): Result {
  const sync: Synced = steps.sync;
  const { findings, ...audit }: Audited = steps.audit;
  const synced = syncedSources(sync, audit, steps.named);
  const left = synced.filter((source) => !source.ok && !isCured(source, sync, steps.audit, steps.repair));
  const isLeft = (url: string | undefined): boolean => left.some((source) => source.url === url);
  const syncOk = sync.ok || (synced.some(({ ok }) => !ok) && left.length === 0);
  const syncError = syncOk ? undefined : sync.error;
  const error = errorOf(audit, syncError);

  const known = new Set(audit.failures?.map(({ url, code }) => `${code} ${url}`));
  const ofSync: Failure[] = sync.failures?.filter(({ source }) => isLeft(source)) ?? [];
  const added = ofSync.filter(({ url, code }) => !known.has(`${code} ${url}`));
  const unlisted = sync.failures ? left.reduce((sum, { failed = 0 }) => sum + failed, 0) - ofSync.length : 0;
  if (syncError && syncError.code !== error?.code) added.unshift({ url: "The sync", ...syncError });

  const urls = new Set([...(audit.sources ?? []), ...synced].map(({ url }) => url));
  const find = (among: SourceResult[] | undefined, url: string) => among?.find((source) => source.url === url);
  return {
    ...audit,
    ok: audit.ok === true && syncOk,
    error,
    failed: (audit.failed ?? 0) + added.length + unlisted,
    withheld: Math.max(audit.withheld ?? 0, sync.withheld ?? 0),
    // The audit has the later word, where it has compared.
    tolerated: (audit.tolerated ? audit : sync).tolerated,
    toleratedFailures: (audit.tolerated ? audit : sync).toleratedFailures,
    failures: [...added, ...(audit.failures ?? [])].slice(0, MAX_LISTED),
    warnings: joinedWarnings(sync.warnings, audit.warnings),
    sources: [...urls].map((url) => joinedSource(find(synced, url), find(audit.sources, url), isLeft(url))),
    planned: sync.planned,
    sync: steps.sync,
    audit: { ...audit, ok: steps.audit.ok },
  };
}

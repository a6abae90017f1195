import type { Failure, Reporter } from "../core/reporter.js";
import { MAX_LISTED } from "../core/result.js";
import { selectorOf, shareOf } from "../core/selection.js";
import type { Mirror } from "../mirror/mirror.js";
import type { Resource } from "../mirror/state/records.js";
import type { Scratch } from "../mirror/state/scratch.js";
import type { OldestFiles } from "../query/verification.js";
import type { Resolved } from "../sync/configuration.js";
import type { Findings } from "./findings.js";
import type { AuditOptions } from "./options.js";
import type { RecordsAsFound } from "./read-only.js";
import type { AuditResult, SourceAuditResult } from "./result.js";

/** What the steps of one audit share. */
export interface Audit {
  mirror: Mirror;
  options: AuditOptions & Resolved;
  reporter: Reporter;
  /** Filled as the audit goes. */
  result: AuditResult;
  /** The entries of `result.sources`, by the ids of the sources and by those of their sets. */
  parts: Map<number, SourceAuditResult>;
  /** The one that is being compared or repaired. */
  part?: SourceAuditResult;
  findings: Findings;
  /** If the oldest verifications are to be remembered: shown each file, with its time before any repair. */
  oldest?: OldestFiles;
  /** An audit has the first if it may write, and else the second. */
  recorder?: { flush(): void };
  asFound?: RecordsAsFound;
  scratch: Scratch;
  /** Ends the checking: on an interruption, or when the budget is spent. */
  stop: AbortSignal;
  ignored(path: string): boolean;
}

/** Whether a URL, or the path of a foreign file, is in the slice that is being audited. */
export function inSlice({ options: { slice } }: Audit, name: string): boolean {
  // Salted, or the resources of a shard would all fall into the same few slices.
  return !slice || shareOf(`slice ${name}`, slice.count) === slice.index;
}

export function fail({ result, part }: Audit, failure: Failure): void {
  const same = ({ url, code, source }: Failure): boolean =>
    url === failure.url && code === failure.code && source === part?.url;
  if (result.failures.some(same)) return;
  result.failed++;
  if (part) part.failed++;
  if (result.failures.length < MAX_LISTED) result.failures.push({ ...failure, ...(part && { source: part.url }) });
}

/** Whether a held file is one that this audit checks. */
export function isAudited(audit: Audit, resource: Resource): boolean {
  if (audit.options.url !== undefined && partsOf(audit, resource).length === 0) return false;
  return inSlice(audit, resource.url) && (resource.sets.length > 0 || !audit.ignored(resource.path));
}

/** The results of the audited sources that list a file. */
export function partsOf({ parts }: Audit, { sets, keptFor }: Resource): SourceAuditResult[] {
  const found: SourceAuditResult[] = [];
  for (const id of keptFor === undefined ? sets : [...sets, keptFor]) {
    const part = parts.get(id);
    if (part && !found.includes(part)) found.push(part);
  }
  return found;
}

export async function ignoring(globs: readonly string[] = []): Promise<Audit["ignored"]> {
  const given = globs.filter((glob) => glob !== "");
  if (given.length === 0) return () => false;
  const matches = await selectorOf({ sets: [], include: given, exclude: [] });
  // The globs of --include, with the mirror as the root of a site.
  return (path) => matches(`file:///${path}`);
}

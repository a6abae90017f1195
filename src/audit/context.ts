import type { Failure, Reporter } from "../core/reporter.js";
import { MAX_LISTED } from "../core/result.js";
import { selectorOf, shareOf } from "../core/selection.js";
import type { Mirror } from "../mirror/mirror.js";
import type { Scratch } from "../mirror/state/scratch.js";
import type { Findings } from "./findings.js";
import type { AuditOptions } from "./options.js";
import type { AuditResult } from "./result.js";

/** What the steps of one audit share. */
export interface Audit {
  mirror: Mirror;
  options: AuditOptions;
  reporter: Reporter;
  /** Filled as the audit goes. */
  result: AuditResult;
  findings: Findings;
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

export function fail({ result }: Audit, failure: Failure): void {
  if (result.failures.some(({ url, code }) => url === failure.url && code === failure.code)) return;
  result.failed++;
  if (result.failures.length < MAX_LISTED) result.failures.push(failure);
}

export async function ignoring(globs: readonly string[] = []): Promise<Audit["ignored"]> {
  const given = globs.filter((glob) => glob !== "");
  if (given.length === 0) return () => false;
  const matches = await selectorOf({ sets: [], include: given, exclude: [] });
  // The globs of --include, with the mirror as the root of a site.
  return (path) => matches(`file:///${path}`);
}

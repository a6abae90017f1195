import type { Failure, Warning } from "./reporter.js";

/** Lists in a result stop here. The counts are always true, and `ls --failed` has every failed resource. */
export const MAX_LISTED = 1000;

/** How one set was brought up to date, and why in that way. */
export interface SetResult {
  source: string;
  url: string;
  method: "baseline" | "incremental";
  reason: string;
}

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
  /** Resources and documents that failed. */
  failed: number;
  /** Deletions that the guard held back. */
  withheld: number;
  /** Resources that the Source removed and `delete: false` kept. */
  kept: number;
  /** The size of what was created and updated. */
  bytes: number;
  /** The first 1,000. */
  failures: Failure[];
  warnings: Warning[];
  sets: SetResult[];
  /** The first 1,000 packages of dumps that were downloaded, or in a dry run would be. */
  packages: { url: string; length: number | null }[];
  /** In a dry run, the first 1,000 things that would be done. `check` is a request that may find no change. */
  planned?: { action: "create" | "update" | "delete" | "check"; url: string }[];
}

export function emptyResult(): SyncResult {
  const counts = { created: 0, updated: 0, deleted: 0, unchanged: 0, adopted: 0, failed: 0, withheld: 0, kept: 0 };
  return { ok: false, ...counts, bytes: 0, failures: [], warnings: [], sets: [], packages: [] };
}

export function countsOf(result: object): Record<string, number> {
  return Object.fromEntries(Object.entries(result).filter(([, value]) => typeof value === "number"));
}

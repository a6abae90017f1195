import { checkNumber, usageError } from "../core/errors.js";
import type { ReportOptions } from "../formats/reports.js";
import type { MirrorOptions } from "../mirror/mirror.js";
import type { RunOptions, SyncOptions, TransferOptions } from "../sync/options.js";

export interface AuditOptions
  extends MirrorOptions,
    TransferOptions,
    RunOptions,
    ReportOptions,
    Pick<SyncOptions, "delete" | "maxDelete"> {
  /** Audit only this source, by its URL or name. Foreign files are then not looked for. Default: the whole mirror. */
  url?: string;
  /** Make no request: check the files against the state, but not the state against the sources. */
  offline?: boolean;
  /** Take no lock, and change and record nothing. Implies `offline`, which does this by itself if it cannot write. */
  readOnly?: boolean;
  /** Check each file's size and time, and read none. */
  quick?: boolean;
  /** Audit only share `index` (from 1) of `count`. The shares are stable and cover everything once. */
  slice?: { index: number; count: number };
  /** Milliseconds after which checking stops. The longest-unverified files go first. A repair is not limited. */
  budget?: number;
  /** Fetch what is damaged, missing or stale, and move what the Source has removed to the trash. */
  repair?: boolean;
  /** Globs of paths in the mirror. Files there that no source lists are left out of the audit. */
  ignore?: string[];
}

export async function checkAuditOptions(options: AuditOptions): Promise<void> {
  const { offline, quick, repair, slice, budget } = options;
  if (options.readOnly && repair) throw usageError("A repair changes the mirror. Give either --read-only or --repair.");
  if (offline && repair) throw usageError("A repair needs the Source. Give either --offline or --repair.");
  if (quick && budget !== undefined) {
    throw usageError(
      "--quick does not go with --budget, because every run would check the same files. Use --slice in place of --budget.",
    );
  }
  checkNumber("budget", budget, 1);
  if (slice) {
    checkNumber("The number of a slice", slice.index ?? 0, 1, true);
    checkNumber("The number of slices", slice.count ?? 0, slice.index, true);
  }
  if (!offline) (await import("../sync/options.js")).checkSyncOptions(options);
}

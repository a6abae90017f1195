import { readdirSync } from "node:fs";
import { rm } from "node:fs/promises";
import { DAY } from "../../core/time.js";

export const DEFAULT_KEEP_TRASH = 30 * DAY;

/** `deleted` by the Source; `foreign` and in the way; ours but `damaged` or edited, and replaced. */
export type TrashReason = "deleted" | "foreign" | "damaged";

/** One directory of the trash, named `TIME-REASON`. Below it, files keep the paths that they had in the mirror. */
export interface TrashBatch {
  directory: string;
  time: number;
  reason: TrashReason;
}

const BATCH = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d\.\d{3})Z-(deleted|foreign|damaged)$/;

export function trashStamp(time: number): string {
  return new Date(time).toISOString().replace(/[-:]/g, "");
}

/** Oldest first. */
export function trashBatches(trash: string): TrashBatch[] {
  return readdirSync(trash)
    .sort()
    .filter((name) => BATCH.test(name))
    .map((name) => ({
      directory: `${trash}/${name}`,
      time: Date.parse(name.replace(BATCH, "$1-$2-$3T$4:$5:$6Z")),
      reason: name.replace(BATCH, "$7") as TrashReason,
    }));
}

export async function emptyOldTrash(trash: string, keep: number): Promise<void> {
  for (const { directory, time } of trashBatches(trash)) {
    if (keep === 0 || time < Date.now() - keep) await rm(directory, { recursive: true, force: true });
  }
}

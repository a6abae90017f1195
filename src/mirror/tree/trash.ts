import { existsSync, readdirSync } from "node:fs";
import { rm } from "node:fs/promises";
import { posix } from "node:path";
import { usageError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { DAY } from "../../core/time.js";
import { peek } from "./files.js";
import { CONTROL_DIRECTORY } from "./layout.js";
import { maxPathBytes } from "./platform.js";
import { walk } from "./walk.js";

export const DEFAULT_KEEP_TRASH = 30 * DAY;

export const TRASH_REASONS = ["deleted", "replaced", "foreign", "damaged"] as const;

/** `deleted` by the Source; `replaced` by a newer version; `foreign` and in the way; ours but `damaged` or edited. */
export type TrashReason = (typeof TRASH_REASONS)[number];

/** One directory of the trash, named `TIME-REASON`. Below it, files keep the paths that they had in the mirror. */
interface TrashBatch {
  directory: string;
  time: number;
  reason: TrashReason;
}

const BATCH = new RegExp(String.raw`^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d\.\d{3})Z-(${TRASH_REASONS.join("|")})$`);

let lastStampTime = 0;

export function trashStamp(time: number): string {
  return new Date(time).toISOString().replace(/[-:]/g, "");
}

/** The most bytes that a path in the mirror at `root` may have, so that the file also fits into the trash. */
export function roomForPaths(root: string): number {
  return maxPathBytes() - Buffer.byteLength(`${root}/${CONTROL_DIRECTORY}/trash/${trashStamp(0)}-replaced/`);
}

/** The time in the names of one commit's directories. No earlier commit has used it, even if the clock was set back. */
export function unusedTrashStamp(trash: string): string {
  const isUsed = (time: number): boolean =>
    TRASH_REASONS.some((reason) => peek(`${trash}/${trashStamp(time)}-${reason}`));
  lastStampTime = Math.max(Date.now(), lastStampTime + 1);
  while (isUsed(lastStampTime)) lastStampTime++;
  return trashStamp(lastStampTime);
}

/** Oldest first. */
function trashBatches(trash: string): TrashBatch[] {
  return readdirSync(trash)
    .sort()
    .filter((name) => BATCH.test(name))
    .map((name) => ({
      directory: `${trash}/${name}`,
      time: Date.parse(name.replace(BATCH, "$1-$2-$3T$4:$5:$6Z")),
      reason: name.replace(BATCH, "$7") as TrashReason,
    }));
}

export interface TrashedFile {
  /** When it was put there. */
  time: string;
  reason: TrashReason;
  /** Where it was, and where it is now. Both are relative to the mirror's directory. */
  path: string;
  location: string;
  length: number;
}

export interface TrashFilter {
  /** Only this file or directory, by the path that it had in the mirror. */
  path?: string;
  /** Only files that are in the trash for this reason. */
  reason?: TrashReason;
}

/** Newest first. */
export function* trashedFiles(mirror: { root: string; trash: string }, only: TrashFilter): Generator<TrashedFile> {
  if (only.reason !== undefined && !TRASH_REASONS.includes(only.reason)) {
    throw usageError(`The reason must be one of ${TRASH_REASONS.join(", ")}, not ${quoted(String(only.reason))}.`);
  }
  const wanted = posix.normalize(only.path ?? ".").replace(/\/$/, "");
  const inside = (path: string): boolean => wanted === "." || `${path}/`.startsWith(`${wanted}/`);
  for (const { directory, time, reason } of existsSync(mirror.trash) ? trashBatches(mirror.trash).reverse() : []) {
    if (reason !== (only.reason ?? reason)) continue;
    for (const { path, error } of walk(directory, (path) => inside(path) || wanted.startsWith(`${path}/`))) {
      // A sync may be emptying the trash meanwhile.
      if (error && peek(`${directory}/${path}`)) throw error;
      const stats = inside(path) && !error ? peek(`${directory}/${path}`) : undefined;
      const location = `${directory.slice(mirror.root.length + 1)}/${path}`;
      if (stats) yield { time: new Date(time).toISOString(), reason, path, location, length: stats.size };
    }
  }
}

export async function emptyOldTrash(trash: string, keep: number): Promise<void> {
  for (const { directory, time } of trashBatches(trash)) {
    if (keep === 0 || time < Date.now() - keep) await rm(directory, { recursive: true, force: true });
  }
}

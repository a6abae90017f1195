import { existsSync, readdirSync } from "node:fs";
import { posix } from "node:path";
import { usageError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { DAY } from "../../core/time.js";
import { peek } from "./files.js";
import { CONTROL_DIRECTORY, shortened } from "./layout.js";
import { maxPathBytes } from "./platform.js";
import { walk } from "./walk.js";

export const DEFAULT_KEEP_TRASH = 30 * DAY;

export const TRASH_REASONS = ["deleted", "replaced", "foreign", "damaged"] as const;

/** `deleted` by the Source; `replaced` by a newer version; `foreign` and in the way; ours but `damaged` or edited. */
export type TrashReason = (typeof TRASH_REASONS)[number];

/** One directory of the trash, named `TIME-REASON`. Below it, files keep the paths that they had in the mirror. */
export interface Batch {
  name: string;
  time: number;
  reason: TrashReason;
}

/** A mirror's directory, and the two that hold batches. A batch of kept versions has the name it had in the trash. */
interface Places {
  root: string;
  trash: string;
  kept: string;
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

/** A path can be too long if it was adopted, or if the mirror has since moved to a longer one of its own. */
export function fitted(path: string, room: number): string {
  return Buffer.byteLength(path) <= room ? path : shortened(path, path, room);
}

/** The time in the names of one commit's directories. No earlier commit has used it, even if the clock was set back. */
export function unusedTrashStamp(...parents: string[]): string {
  const isUsed = (time: number): boolean =>
    parents.some((parent) => TRASH_REASONS.some((reason) => peek(`${parent}/${trashStamp(time)}-${reason}`)));
  lastStampTime = Math.max(Date.now(), lastStampTime + 1);
  while (isUsed(lastStampTime)) lastStampTime++;
  return trashStamp(lastStampTime);
}

export function parseBatch(name: string): Batch | undefined {
  if (!BATCH.test(name)) return undefined;
  const time = Date.parse(name.replace(BATCH, "$1-$2-$3T$4:$5:$6Z"));
  return { name, time, reason: name.replace(BATCH, "$7") as TrashReason };
}

/** Oldest first. */
export function batchesIn(parent: string): Batch[] {
  return (existsSync(parent) ? readdirSync(parent) : []).sort().flatMap((name) => parseBatch(name) ?? []);
}

/** What is in a batch, by a look at each file. */
export function measureBatch(directory: string): { files: number; bytes: number } {
  const totals = { files: 0, bytes: 0 };
  for (const { path, error } of walk(directory)) {
    if (error) continue;
    totals.files++;
    totals.bytes += peek(`${directory}/${path}`)?.size ?? 0;
  }
  return totals;
}

/** Where the commit with this stamp has put the file that was at `path`. */
export function findInTrash(
  { root, trash }: Pick<Places, "root" | "trash">,
  stamp: string,
  path: string,
  reasons: TrashReason[],
): { batch: string; stored?: string } | undefined {
  const stored = fitted(path, roomForPaths(root));
  const reason = reasons.find((reason) => peek(`${trash}/${stamp}-${reason}/${stored}`));
  return reason && { batch: `${stamp}-${reason}`, stored: stored === path ? undefined : stored };
}

export interface TrashedFile {
  /** When it was put there. */
  time: string;
  reason: TrashReason;
  /** Where it was, and where it is now. Both are relative to the mirror's directory. */
  path: string;
  location: string;
  length: number;
  /** True for a kept version, which stays whatever `keepTrash` says. */
  kept: boolean;
}

export interface TrashFilter {
  /** Only this file or directory, by the path that it had in the mirror. */
  path?: string;
  /** Only files that are in the trash for this reason. */
  reason?: TrashReason;
}

/** Newest first. */
export function* trashedFiles(mirror: Places, only: TrashFilter): Generator<TrashedFile> {
  if (only.reason !== undefined && !TRASH_REASONS.includes(only.reason)) {
    throw usageError(`The reason must be one of ${TRASH_REASONS.join(", ")}, not ${quoted(String(only.reason))}.`);
  }
  const wanted = posix.normalize(only.path ?? ".").replace(/\/$/, "");
  const inside = (path: string): boolean => wanted === "." || `${path}/`.startsWith(`${wanted}/`);
  const batches = [mirror.trash, mirror.kept].flatMap((parent) =>
    batchesIn(parent).map((batch) => ({ ...batch, parent })),
  );
  for (const { parent, name, time, reason } of batches.sort((a, b) => (a.name < b.name ? 1 : -1))) {
    const [directory, kept] = [`${parent}/${name}`, parent === mirror.kept];
    if (reason !== (only.reason ?? reason)) continue;
    for (const { path, error } of walk(directory, (path) => inside(path) || wanted.startsWith(`${path}/`))) {
      // A sync may be emptying the trash meanwhile.
      if (error && peek(`${directory}/${path}`)) throw error;
      const stats = inside(path) && !error ? peek(`${directory}/${path}`) : undefined;
      const location = `${directory.slice(mirror.root.length + 1)}/${path}`;
      if (stats) yield { time: new Date(time).toISOString(), reason, path, location, length: stats.size, kept };
    }
  }
}

import { existsSync } from "node:fs";
import { posix } from "node:path";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { peek } from "../mirror/tree/files.js";
import { type TrashReason, trashBatches } from "../mirror/tree/trash.js";
import { walk } from "../mirror/tree/walk.js";

export interface TrashOptions extends MirrorOptions {
  /** Only this file or directory, by the path that it had in the mirror. */
  path?: string;
}

export interface TrashedFile {
  /** When it was put there. */
  time: string;
  /** `deleted` by the Source; `foreign` and in the way; ours but `damaged` or edited, and replaced. */
  reason: TrashReason;
  /** Where it was, and where it is now. Both are relative to the mirror's directory. */
  path: string;
  location: string;
  length: number;
}

export function* trashedFiles(mirror: Mirror, only = "."): Generator<TrashedFile> {
  const wanted = posix.normalize(only).replace(/\/$/, "");
  const inside = (path: string): boolean => wanted === "." || `${path}/`.startsWith(`${wanted}/`);
  for (const { directory, time, reason } of existsSync(mirror.trash) ? trashBatches(mirror.trash).reverse() : []) {
    for (const { path, error } of walk(directory, (path) => inside(path) || wanted.startsWith(`${path}/`))) {
      // A sync may be emptying the trash meanwhile.
      if (error && peek(`${directory}/${path}`)) throw error;
      const stats = inside(path) && !error ? peek(`${directory}/${path}`) : undefined;
      const location = `${directory.slice(mirror.root.length + 1)}/${path}`;
      if (stats) yield { time: new Date(time).toISOString(), reason, path, location, length: stats.size };
    }
  }
}

export function trash(options: TrashOptions): AsyncGenerator<TrashedFile> {
  return Mirror.stream(options, (mirror) => trashedFiles(mirror, options.path));
}

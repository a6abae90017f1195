import { constants, cpSync, mkdirSync, renameSync } from "node:fs";
import { resolve } from "node:path";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { throwIfAborted, usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { Mirror, type MirrorOptions } from "./mirror.js";
import { Scratch } from "./state/scratch.js";
import { keyOf } from "./state/table.js";
import { makeDurable } from "./tree/durability.js";
import { peek } from "./tree/files.js";
import { type TrashFilter, trashedFiles } from "./tree/trash.js";

export interface RestoreOptions extends MirrorOptions, TrashFilter {
  /** A file or directory, by the path that it had in the mirror. `.` is everything. */
  path: string;
  /** Copy the files below this directory. Default: move them back into the mirror. */
  to?: string;
  signal?: AbortSignal;
}

export interface RestoreResult {
  /** True when none was blocked. */
  ok: boolean;
  restored: number;
  /** Those of them that are kept versions. They are copied, and stay kept. */
  kept: number;
  /** Files that stay in the trash, as something else is in their place. */
  blocked: number;
  /** The first 1,000 of them. */
  blockedPaths: string[];
}

const COPY = { preserveTimestamps: true, verbatimSymlinks: true, recursive: true, mode: constants.COPYFILE_FICLONE };

/** Makes the directories of `path`. False if its place is taken, or the way leads through a file or a link. */
function makeRoom(root: string, path: string): boolean {
  for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
    const directory = `${root}/${path.slice(0, end)}`;
    const found = peek(directory);
    if (!found) mkdirSync(directory);
    else if (!found.isDirectory()) return false;
  }
  return !peek(`${root}/${path}`);
}

export function restore(options: RestoreOptions): Promise<RestoreResult> {
  const { to, signal } = options;
  return Mirror.use(options, { mode: to === undefined ? "write" : "read", signal }, async (mirror) => {
    if (!options.path) throw usageError("Give the path to restore, or . for everything.");
    const result: RestoreResult = { ok: false, restored: 0, kept: 0, blocked: 0, blockedPaths: [] };
    const root = to === undefined ? mirror.root : resolve(to);
    const { trashBatches } = mirror.state.versions;
    const scratch = new Scratch(mirror.scratchPath());
    const seen = scratch.table<string, true>("seen");
    try {
      for (const { path, location, kept } of trashedFiles(mirror, options)) {
        await yieldToEvents();
        throwIfAborted(signal);
        if (seen.get(keyOf(path))) continue;
        seen.put(keyOf(path), true);
        mkdirSync(root, { recursive: true });
        if (!makeRoom(root, path)) {
          if (result.blocked++ < 1000) result.blockedPaths.push(path);
          continue;
        }
        const [from, target] = [`${mirror.root}/${location}`, `${root}/${path}`];
        const batch = location.split("/")[2] as string;
        const stays = kept || mirror.keptVersions.shouldKeep(batch);
        if (to !== undefined) cpSync(from, target, COPY);
        else if (stays) {
          // Not a hard link, through which an edit of the restored file would reach the kept one.
          const temporary = mirror.temporaryPath();
          cpSync(from, temporary, COPY);
          if (peek(temporary)?.isFile()) await makeDurable(mirror, [temporary]);
          renameSync(temporary, target);
        } else {
          if (trashBatches.get(batch)) mirror.state.transaction(() => trashBatches.remove(batch));
          renameSync(from, target);
        }
        result.restored++;
        if (stays) result.kept++;
      }
    } finally {
      await scratch.close();
    }
    if (result.restored + result.blocked === 0) {
      const nothing = options.reason ? `no ${options.reason} file` : "nothing";
      throw usageError(`The trash has ${nothing} at ${quoted(options.path)}. To see what it has: rsmirror trash DIR`);
    }
    return { ...result, ok: result.blocked === 0 };
  });
}

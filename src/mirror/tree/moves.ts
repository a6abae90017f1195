// The changes that a commit makes to the tree. Each can be repeated after a crash, and none follows a link.
import { lstatSync, lutimesSync, mkdirSync, renameSync, rmdirSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import { classify, errorCode, errorMessage } from "../../core/errors.js";
import { linkOrCopy } from "./durability.js";
import { peek, sameBytes, sameMtime } from "./files.js";
import { fitted, roomForPaths, type TrashReason } from "./trash.js";

/** Gives a temporary file its final name. Whatever had that name goes to the trash, unless it has the same bytes. */
interface Place {
  kind: "place";
  path: string;
  temp: string;
  /** The file of ours that is expected at `path`. */
  replaces?: { length: number; mtime: number } | "damaged";
}

export type Move = Place | { kind: "touch"; path: string; mtime: number } | { kind: "trash"; path: string };

export interface MoveRequest {
  root: string;
  /** The start of the names of this commit's directories in the trash. */
  trash: string;
  moves: (Move | null | undefined)[];
}

export interface MoveResult {
  failures: [index: number, cause: string][];
  /** Absolute paths whose changes are not durable yet. */
  dirty: string[];
  /** Directories that were left empty and removed. */
  pruned: string[];
  /** What was found in the way and trashed. The previous version of an updated file is expected, and not listed. */
  displaced: { path: string; reason: TrashReason }[];
}

function trashReason({ replaces }: Place, found: Stats): TrashReason {
  if (!replaces) return "foreign";
  if (replaces === "damaged" || !found.isFile()) return "damaged";
  return found.size === replaces.length && sameMtime(found.mtimeMs, replaces.mtime) ? "replaced" : "damaged";
}

function isLinked(a: Stats, b: Stats): boolean {
  return a.nlink > 1 && a.ino === b.ino;
}

/** A fault of the whole disk ends the commit. Any other costs only its own move. */
function throwIfDiskFault(error: unknown): void {
  if (classify(error).code === "disk-full" || /^(EIO|EROFS)$/.test(errorCode(error) ?? "")) throw error;
}

class Mover {
  readonly #root;
  readonly #trash;
  readonly #room;
  /** Directories of the mirror known to be real ones, all the way up. */
  readonly #real = new Set(["."]);
  readonly #dirty = new Set<string>();
  readonly #emptied = new Set<string>();
  readonly #displaced: MoveResult["displaced"] = [];

  constructor(request: MoveRequest) {
    this.#root = request.root;
    this.#trash = request.trash;
    this.#room = roomForPaths(request.root);
  }

  run(moves: MoveRequest["moves"]): MoveResult {
    const failures: MoveResult["failures"] = [];
    moves.forEach((move, index) => {
      try {
        if (move) this.#apply(move);
      } catch (error) {
        throwIfDiskFault(error);
        failures.push([index, errorMessage(error)]);
      }
    });
    const pruned = this.#prune();
    return { failures, pruned, dirty: [...this.#dirty], displaced: this.#displaced };
  }

  backUp(moves: MoveRequest["moves"]): string[] {
    for (const move of moves) {
      try {
        if (move?.kind === "place") this.#backUp(move);
      } catch (error) {
        // A file that can be neither linked nor copied is left to `#vacate`, which renames it.
        throwIfDiskFault(error);
      }
    }
    return [...this.#dirty];
  }

  #backUp(move: Place): void {
    const target = `${this.#root}/${move.path}`;
    const found = this.#reach(dirname(move.path), false) ? peek(target) : undefined;
    // Without its temporary file, the move was made before a crash.
    if (!found?.isFile() || !peek(move.temp) || sameBytes(move.temp, target)) return;
    const destination = this.#inTrash(move.path, trashReason(move, found));
    if (!peek(destination)) {
      if (!this.#dirty.has(dirname(destination))) mkdirSync(dirname(destination), { recursive: true });
      linkOrCopy(target, destination, `${move.temp}.old`);
    }
    this.#markDirty(dirname(destination));
  }

  #apply(move: Move): void {
    const target = `${this.#root}/${move.path}`;
    const directory = dirname(move.path);
    const reachable = this.#reach(directory, move.kind === "place");
    const found = reachable ? lstatSync(target, { throwIfNoEntry: false }) : undefined;
    if (reachable) this.#markDirty(dirname(target));
    if (move.kind === "touch") {
      if (!found?.isFile()) return;
      lutimesSync(target, new Date(), new Date(move.mtime));
      this.#dirty.add(target);
    } else if (move.kind === "trash") {
      if (reachable) this.#emptied.add(directory);
      if (found && !found.isDirectory()) this.#toTrash(move.path, "deleted");
    } else if (!found) renameSync(move.temp, target);
    else if (peek(move.temp)) {
      this.#vacate(move, found);
      renameSync(move.temp, target);
    }
  }

  /** Makes sure that nothing is lost when `found` is overwritten. */
  #vacate(move: Place, found: Stats): void {
    const target = `${this.#root}/${move.path}`;
    const reason = trashReason(move, found);
    const backup = this.#inTrash(move.path, reason);
    const saved = peek(backup);
    if (!saved) {
      if (found.isFile() && sameBytes(move.temp, target)) return;
      this.#toTrash(move.path, reason);
    } else if (!(found.isFile() && saved.isFile() && (isLinked(found, saved) || sameBytes(backup, target)))) {
      throw new Error(`${target} was changed by another program while it was being replaced`);
    }
    if (reason !== "replaced") this.#displaced.push({ path: move.path, reason });
  }

  /** Whether `directory` is a real directory of the mirror, after making it one if `create` is set. */
  #reach(directory: string, create: boolean): boolean {
    if (this.#real.has(directory)) return true;
    if (!this.#reach(dirname(directory), create)) return false;
    const path = `${this.#root}/${directory}`;
    const found = lstatSync(path, { throwIfNoEntry: false });
    if (!found?.isDirectory()) {
      if (!create) return false;
      if (found) {
        this.#toTrash(directory, "foreign");
        this.#displaced.push({ path: directory, reason: "foreign" });
      }
      mkdirSync(path);
    }
    this.#real.add(directory);
    return true;
  }

  #toTrash(path: string, reason: TrashReason): void {
    const destination = this.#inTrash(path, reason);
    // This move was made before a crash. What is at `path` now was put there by a later move of the same commit.
    if (peek(destination)) return;
    if (!this.#dirty.has(dirname(destination))) mkdirSync(dirname(destination), { recursive: true });
    renameSync(`${this.#root}/${path}`, destination);
    this.#markDirty(dirname(destination));
  }

  #inTrash(path: string, reason: TrashReason): string {
    return `${this.#trash}-${reason}/${fitted(path, this.#room)}`;
  }

  /** Marks its ancestors too, as any of them may be new: made here, or by a run that then crashed. */
  #markDirty(directory: string): void {
    for (let path = directory; path.length >= this.#root.length && !this.#dirty.has(path); path = dirname(path)) {
      this.#dirty.add(path);
    }
  }

  #prune(): string[] {
    const pruned: string[] = [];
    for (let directory of this.#emptied) {
      try {
        for (; directory !== "."; directory = dirname(directory)) {
          rmdirSync(`${this.#root}/${directory}`);
          this.#dirty.delete(`${this.#root}/${directory}`);
          pruned.push(directory);
        }
      } catch {
        // Not empty, or gone already.
      }
    }
    return pruned;
  }
}

/**
 * Puts the files that the moves will overwrite in the trash, and leaves them in the tree as well. Returns the
 * directories to make durable before `applyMoves`.
 */
export function backUpReplaced(request: MoveRequest): string[] {
  return new Mover(request).backUp(request.moves);
}

export function applyMoves(request: MoveRequest): MoveResult {
  return new Mover(request).run(request.moves);
}

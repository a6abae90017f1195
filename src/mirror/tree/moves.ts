// The changes that a commit makes to the tree. Each can be repeated after a crash, and none follows a link.
import { closeSync, lstatSync, lutimesSync, mkdirSync, openSync, readSync, renameSync, rmdirSync } from "node:fs";
import { dirname } from "node:path";
import { classify, errorCode, errorMessage } from "../../core/errors.js";
import { peek, sameMtime } from "./files.js";
import type { TrashReason } from "./trash.js";

export type Move =
  /** `replaces` describes the file of ours that is expected at `path`. Anything else found there is trashed. */
  | { kind: "place"; path: string; temp: string; replaces?: { length: number; mtime: number } | "damaged" }
  | { kind: "touch"; path: string; mtime: number }
  | { kind: "trash"; path: string };

export interface MoveRequest {
  root: string;
  /** The start of the names of this commit's directories in the trash. */
  trash: string;
  moves: (Move | undefined)[];
}

export interface MoveResult {
  /** Why a move failed, by its index. */
  failures: Map<number, string>;
  /** Absolute paths whose changes are not durable yet. */
  dirty: string[];
  /** Directories that were left empty and removed. */
  pruned: string[];
  /** Files that were in the way. */
  displaced: { path: string; reason: TrashReason }[];
}

function sameBytes(a: string, b: string): boolean {
  if (lstatSync(a).size !== lstatSync(b).size) return false;
  const files: number[] = [];
  const next = (file: number, buffer: Buffer): Buffer => buffer.subarray(0, readSync(file, buffer));
  try {
    for (const path of [a, b]) files.push(openSync(path, "r"));
    const [left, right] = [Buffer.allocUnsafe(65_536), Buffer.allocUnsafe(65_536)];
    for (;;) {
      const chunk = next(files[0] as number, left);
      if (!chunk.equals(next(files[1] as number, right))) return false;
      if (chunk.length === 0) return true;
    }
  } catch {
    return false;
  } finally {
    for (const file of files) closeSync(file);
  }
}

class Mover {
  readonly #root;
  readonly #trash;
  /** Directories of the mirror known to be real ones, all the way up. */
  readonly #real = new Set(["."]);
  readonly #dirty = new Set<string>();
  readonly #emptied = new Set<string>();
  readonly #displaced: MoveResult["displaced"] = [];

  constructor(request: MoveRequest) {
    this.#root = request.root;
    this.#trash = request.trash;
  }

  run(moves: MoveRequest["moves"]): MoveResult {
    const failures = new Map<number, string>();
    moves.forEach((move, index) => {
      try {
        if (move) this.#apply(move);
      } catch (error) {
        if (classify(error).code === "disk-full" || /^(EIO|EROFS)$/.test(errorCode(error) ?? "")) throw error;
        failures.set(index, errorMessage(error));
      }
    });
    const pruned = this.#prune();
    return { failures, pruned, dirty: [...this.#dirty], displaced: this.#displaced };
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
      const { replaces } = move;
      const ours =
        typeof replaces === "object" && found.size === replaces.length && sameMtime(found.mtimeMs, replaces.mtime);
      if (!found.isFile() || !(ours || sameBytes(move.temp, target)))
        this.#displace(move.path, replaces ? "damaged" : "foreign");
      renameSync(move.temp, target);
    }
  }

  /** Whether `directory` is a real directory of the mirror, after making it one if `create` is set. */
  #reach(directory: string, create: boolean): boolean {
    if (this.#real.has(directory)) return true;
    if (!this.#reach(dirname(directory), create)) return false;
    const path = `${this.#root}/${directory}`;
    const found = lstatSync(path, { throwIfNoEntry: false });
    if (!found?.isDirectory()) {
      if (!create) return false;
      if (found) this.#displace(directory, "foreign");
      mkdirSync(path);
    }
    this.#real.add(directory);
    return true;
  }

  #displace(path: string, reason: TrashReason): void {
    this.#toTrash(path, reason);
    this.#displaced.push({ path, reason });
  }

  #toTrash(path: string, reason: TrashReason): void {
    const destination = `${this.#trash}-${reason}/${path}`;
    // Then this is a repeat, and what is at `path` now was put there by a later move.
    if (peek(destination)) return;
    if (!this.#dirty.has(dirname(destination))) mkdirSync(dirname(destination), { recursive: true });
    renameSync(`${this.#root}/${path}`, destination);
    this.#markDirty(dirname(destination));
  }

  /** With its ancestors, as any of them may be new: made here, or by a run that then crashed. */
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

export function applyMoves(request: MoveRequest): MoveResult {
  return new Mover(request).run(request.moves);
}

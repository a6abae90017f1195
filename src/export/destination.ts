// The directory that an export writes. While it is unfinished, `.rsmirror/export/` in it says whose it is.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmdirSync, rmSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { errorCode, type RsmirrorError, usageError } from "../core/errors.js";
import { Lock } from "../mirror/control/lock.js";
import { makeDurable, syncDirectory, writeFileDurably } from "../mirror/tree/durability.js";
import { peek, realPath } from "../mirror/tree/files.js";
import { CONTROL_DIRECTORY } from "../mirror/tree/layout.js";
import { FileSystemSync } from "../mirror/tree/syncfs.js";
import { walk } from "../mirror/tree/walk.js";

const DURABLE_EVERY = 20_000;

/** `occupied` is only ever read: it may hold this very export, finished. */
export type Condition = "new" | "unfinished" | "occupied";

export class Destination {
  readonly root: string;
  /** For files that are not whole yet. */
  readonly work: string;
  readonly syncfs: FileSystemSync;
  readonly #control;
  readonly #claim;
  readonly #dirty = new Set<string>();
  #lock: Lock | undefined;
  #lastName = 0;

  /** `claim` tells the exports apart that cannot carry on from each other. */
  constructor(out: string, mirrorRoot: string, claim: object) {
    this.root = realPath(resolve(out));
    this.#control = `${this.root}/${CONTROL_DIRECTORY}/export`;
    this.work = `${this.#control}/tmp`;
    this.#claim = `${JSON.stringify(claim)}\n`;
    this.syncfs = new FileSystemSync(this.root);
    if (`${this.root}/`.startsWith(`${mirrorRoot}/`))
      throw usageError(`${this.root} is inside the mirror. Give a directory outside it.`);
    if (statSync(this.root, { throwIfNoEntry: false })?.isDirectory() === false)
      throw usageError(`${this.root} is not a directory. Give a new or empty one.`);
  }

  refusal(what: string): RsmirrorError {
    return usageError(`${this.root} holds ${what}, and was left as it is. Give a new or empty directory.`);
  }

  condition(): Condition {
    const names = existsSync(this.root) ? readdirSync(this.root) : [];
    const parent = dirname(this.#control);
    if (names.includes(CONTROL_DIRECTORY)) {
      const isOurs = (name: string): boolean => name === "export" && peek(this.#control)?.isDirectory() === true;
      if (!peek(parent)?.isDirectory() || !readdirSync(parent).every(isOurs)) throw this.refusal("a mirror");
      if (existsSync(this.#claimFile)) {
        if (readFileSync(this.#claimFile, "utf8") === this.#claim) return "unfinished";
        throw this.refusal("an unfinished export of another mirror, or in another format");
      }
    }
    return names.every((name) => name === CONTROL_DIRECTORY) ? "new" : "occupied";
  }

  /** The paths of all that is in it, apart from directories and our own data. */
  *contents(): Generator<string> {
    for (const { path, error } of walk(this.root, (path) => path !== CONTROL_DIRECTORY)) {
      if (error) throw error;
      yield path;
    }
  }

  /** Takes the directory for this run. `expected` is the condition in which it was found. */
  async claim(expected: Condition, signal?: AbortSignal): Promise<void> {
    const made = mkdirSync(this.root, { recursive: true });
    this.#lock = await Lock.acquire(`${this.#control}/lock`, this.root, signal);
    if (this.condition() !== expected) throw this.refusal("what another export has just written");
    rmSync(this.work, { recursive: true, force: true });
    mkdirSync(this.work);
    writeFileDurably(this.#claimFile, this.#claim);
    const top = made === undefined ? this.root : dirname(made);
    for (let path = dirname(this.#control); path !== top; path = dirname(path)) syncDirectory(path);
    syncDirectory(top);
  }

  temporaryPath(): string {
    return `${this.work}/${++this.#lastName}`;
  }

  /** Gives a checked file its name. Without `temporary`, it is there already, but may not be durable. */
  async place(path: string, temporary?: string): Promise<void> {
    const target = `${this.root}/${path}`;
    if (!this.#dirty.has(dirname(target))) mkdirSync(dirname(target), { recursive: true });
    if (temporary !== undefined) renameSync(temporary, target);
    for (let above = target; above.length >= this.root.length && !this.#dirty.has(above); above = dirname(above))
      this.#dirty.add(above);
    if (this.#dirty.size >= DURABLE_EVERY) await this.flush();
  }

  /** Removes a file that an earlier run wrote, and the directories that this leaves empty. */
  remove(path: string): void {
    rmSync(`${this.root}/${path}`, { force: true });
    let directory = dirname(path);
    try {
      for (; directory !== "."; directory = dirname(directory)) rmdirSync(`${this.root}/${directory}`);
    } catch (error) {
      if (!/^(ENOTEMPTY|EEXIST|ENOENT)$/.test(errorCode(error) ?? "")) throw error;
    }
    if (existsSync(`${this.root}/${directory}`)) syncDirectory(`${this.root}/${directory}`);
  }

  async flush(): Promise<void> {
    this.#lock?.assertHeld();
    await makeDurable(this, [...this.#dirty]);
    this.#dirty.clear();
  }

  /** For a finished export: leaves nothing of ours in it. */
  disclaim(): void {
    if (!existsSync(dirname(this.#control))) return;
    rmSync(this.#claimFile, { force: true });
    this.#lock?.release();
    this.#lock = undefined;
    rmSync(dirname(this.#control), { recursive: true, force: true });
    syncDirectory(this.root);
  }

  async close(): Promise<void> {
    await this.syncfs.close();
    this.#lock?.release();
  }

  get #claimFile(): string {
    return `${this.#control}/unfinished.json`;
  }
}

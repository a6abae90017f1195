// Where a mirror's state is, and whether it can be used: it is checked, migrated, and if damaged set aside and
// created again.
import { randomUUID } from "node:crypto";
import { accessSync, constants, existsSync, statfsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { classify, errorCode, RsmirrorError, usageError } from "../../core/errors.js";
import { dataFile, findDamage, isMarkedClean, markUnclean, setAside } from "../state/health.js";
import { migrate } from "../state/migrations.js";
import { OWN_HASH_LINES } from "../state/own-hashes.js";
import { Damage, LAYOUT_KNOWN } from "../state/pages.js";
import { FORMAT } from "../state/records.js";
import { State } from "../state/state.js";
import { openEnvironment } from "../state/table.js";
import { syncDirectory } from "../tree/durability.js";
import { realPath } from "../tree/files.js";
import { CONTROL_DIRECTORY } from "../tree/layout.js";
import { checkFormat, type Marker, readMarker } from "./marker.js";

/** Journal numbers to skip after a rebuild, as a run that crashed may have used more than `mirror.json` says. */
const JOURNAL_MARGIN = 100_000_000;
/** With less room than this, a write that failed for no given reason has met a full disk. */
const NEARLY_FULL = 1 << 20;

export interface Repair {
  signal?: AbortSignal;
  /** Lets a writer start a lost or damaged state afresh, and is told when it does. Only a sync can fill it again. */
  onRebuild?(message: string): void;
}

function isFull(path: string): boolean {
  const { bavail, bsize, blocks } = statfsSync(path);
  return blocks > 0 && bavail * bsize < NEARLY_FULL;
}

export class StateDirectory {
  readonly path: string;
  /** Whether it is in its usual place in the mirror. */
  readonly inside: boolean;
  /** Whether something has gone wrong that damage could explain. */
  suspect = false;
  readonly #root;
  readonly #control;
  /** Set for a backup or snapshot, which no advice may ask to change. */
  #verifying = false;

  /** `wanted` is the user's choice in this run. */
  constructor(root: string, wanted: string | undefined, marker: Marker | undefined) {
    this.#root = root;
    this.#control = join(root, CONTROL_DIRECTORY);
    const usual = join(this.#control, "state");
    const remembered = marker?.state ?? usual;
    this.path = resolve(wanted ?? remembered);
    this.inside = this.path === usual;
    if (!this.inside && `${realPath(this.path)}/`.startsWith(`${root}/`)) {
      throw usageError(`${this.path} is inside the mirror, where a Source could overwrite it. Give a --state outside.`);
    }
    if (marker && !this.hasState && existsSync(dataFile(remembered))) {
      throw usageError(`The state of ${root} is in ${remembered}. Move it to ${this.path}, or leave out --state.`);
    }
  }

  get hasState(): boolean {
    return existsSync(dataFile(this.path));
  }

  async open(mode: "read" | "write", marker: Marker | undefined): Promise<State> {
    const environment = openEnvironment(this.path, mode);
    try {
      // Each table that is missing would otherwise be made in a transaction of its own, with a sync of the disk.
      const state =
        mode === "write" ? environment.transactionSync(() => new State(environment)) : new State(environment);
      this.#checkOwner(state, marker);
      return state;
    } catch (error) {
      await environment.close();
      throw error;
    }
  }

  /** Why this process cannot write the mirror's own files, if it cannot. */
  obstacle(): { path: string; code: string } | undefined {
    for (const path of [this.#control, join(this.#control, "lock"), this.path, dataFile(this.path)]) {
      try {
        accessSync(path, constants.W_OK);
      } catch (error) {
        const code = errorCode(error) ?? "";
        if (/^(EROFS|EACCES|EPERM)$/.test(code)) return { path, code };
      }
    }
    return undefined;
  }

  assertWritable(): void {
    const obstacle = this.hasState && this.obstacle();
    if (!obstacle) return;
    const cause = obstacle.code === "EROFS" ? "it is on a read-only file system" : "permission denied";
    const advice = `Make it writable, or to check a backup as it is, run: rsmirror audit --offline ${this.#root}`;
    throw new RsmirrorError("io-error", `Cannot write ${obstacle.path}: ${cause} (${obstacle.code}). ${advice}`);
  }

  /** For reading, once every page has been checked: a backup is no better than its state. */
  async openToVerify(marker: Marker | undefined, { signal }: Repair): Promise<State> {
    this.#verifying = true;
    if (!this.hasState) throw this.unreadable("it is missing");
    const damage = (await this.checkHeader(marker)) ?? (await findDamage(this.path, signal));
    if (damage !== undefined) throw this.unreadable(damage);
    const state = await this.open("read", marker);
    if (!state.blank) return state;
    await state.environment.close();
    throw this.unreadable("it is empty");
  }

  /** Without writing: refuses a state of an unknown format or of another mirror, and returns damage to its first pages. */
  async checkHeader(marker: Marker | undefined): Promise<string | undefined> {
    if (!this.hasState || !LAYOUT_KNOWN) return undefined;
    try {
      await (await this.open("read", marker)).environment.close();
      return undefined;
    } catch (error) {
      if (error instanceof Damage || error instanceof SyntaxError) return error.message;
      throw error;
    }
  }

  /** Call it with the lock held. If the state is damaged, returns the words that tell the user where it has gone. */
  async setAsideIfDamaged(marker: Marker | undefined, { signal, onRebuild }: Repair): Promise<string | undefined> {
    const { path } = this;
    const trusted = !this.hasState || isMarkedClean(path);
    const damage = (await this.checkHeader(marker)) ?? (trusted ? undefined : await findDamage(path, signal));
    markUnclean(path);
    if (damage === undefined) return undefined;
    if (!onRebuild) throw this.unreadable(damage);
    return `was damaged (${damage}), and is now in ${setAside(path)}, which you may remove`;
  }

  /** Initialises or migrates a state that has been opened for writing. `aside` comes from `setAsideIfDamaged`. */
  prepare(state: State, marker: Marker | undefined, repair: Repair, aside: string | undefined): void {
    if (state.blank) this.#initialise(state, marker, repair, aside);
    else if (marker && marker.journal > state.counter("journal")) {
      // An older copy of the state has been put back. Readers of the journal must not see a number twice.
      state.transaction(() => state.setCounter("journal", marker.journal + JOURNAL_MARGIN));
    }
    migrate(state);
  }

  /** The error to report: `state-unreadable` or `disk-full` if that is what lies behind `error`. */
  async diagnose(error: unknown, writing: boolean): Promise<RsmirrorError> {
    const fault = classify(error);
    if (fault.code !== "io-error" && fault.code !== "internal") return fault;
    this.suspect = true;
    try {
      const cause = fault.cause ?? fault;
      // LMDB reports a short write as an I/O error.
      if (writing && (cause as { code?: unknown }).code === 5 && isFull(this.path)) {
        return classify(new Error(`No space left for the state in ${this.path}`, { cause }));
      }
      // An error such as EACCES comes from the file system, and is no sign of damage.
      if (errorCode(cause)?.startsWith("E") && fault.code === "io-error") return fault;
      const damage = cause instanceof Damage ? cause.message : await findDamage(this.path);
      return damage === undefined ? fault : this.unreadable(damage);
    } catch {
      return fault;
    }
  }

  unreadable(cause: string): RsmirrorError {
    let advice = `Run rsmirror sync ${this.#root}, which rebuilds it from the files.`;
    try {
      if (this.#verifying) advice = "Give --state if its copy is elsewhere. In a writable copy, a sync rebuilds it.";
      // Makes the next sync check every page. It reads only those that it needs otherwise, and might miss the damage.
      else markUnclean(this.path);
    } catch {
      advice = `Move ${dataFile(this.path)} away. Then: ${advice}`;
    }
    return new RsmirrorError("state-unreadable", `Cannot read the state in ${this.path}: ${cause}. ${advice}`);
  }

  #checkOwner(state: State, marker: Marker | undefined): void {
    checkFormat(state.meta.get("format"), this.path);
    const id = state.meta.get("mirror");
    if (this.inside || id === undefined || id === marker?.id || state.sources.size === 0) return;
    // A first run may have written the marker since it was read.
    if (id === readMarker(this.#control)?.id) return;
    throw new RsmirrorError(
      "state-mismatch",
      `The state in ${this.path} does not belong to ${this.#root}. Check that the right volume is mounted, or give a new --state.`,
    );
  }

  #initialise(state: State, marker: Marker | undefined, { onRebuild }: Repair, aside: string | undefined): void {
    const sources = marker?.sources ?? [];
    if (sources.length > 0 && !onRebuild) throw this.unreadable("it is missing");
    state.transaction(() => {
      state.meta.put("format", FORMAT);
      state.meta.put("mirror", marker?.id ?? randomUUID());
      state.meta.put(OWN_HASH_LINES, 0);
      for (const source of sources) state.sources.put(source.id, source);
      state.setCounter("owner", Math.max(0, ...sources.map((source) => source.id)));
      if (marker && sources.length > 0) state.setCounter("journal", marker.journal + JOURNAL_MARGIN);
    });
    for (const directory of [this.path, dirname(this.path), this.#control, this.#root]) syncDirectory(directory);
    try {
      syncDirectory(dirname(this.#root));
    } catch (error) {
      if (errorCode(error) !== "EACCES") throw error;
    }
    if (sources.length === 0 && !aside) return;
    onRebuild?.(`The state in ${this.path} ${aside ?? "was lost"}. It is rebuilt from the files.`);
  }
}

import { randomUUID } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  realpathSync,
  rmdirSync,
  rmSync,
  statfsSync,
  statSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { classify, errorCode, RsmirrorError, usageError } from "../core/errors.js";
import { recover } from "./commit.js";
import { syncDirectory } from "./durability.js";
import { breakSeal, dataFile, findDamage, isSealed, seal, setAside } from "./health.js";
import { CONTROL_DIRECTORY } from "./layout.js";
import { Lock } from "./lock.js";
import { checkFormat, type Marker, readMarker, writeMarker } from "./marker.js";
import { Damage, LAYOUT_KNOWN } from "./pages.js";
import { Placement } from "./placement.js";
import { FORMAT } from "./records.js";
import { State } from "./state.js";
import { FileSystemSync } from "./syncfs.js";
import { openEnvironment } from "./table.js";
import { Workers } from "./workers.js";

/** Which mirror an operation is about. */
export interface MirrorOptions {
  /** The mirror's directory. */
  dir: string;
  /** Where the LMDB state is kept, for a mirror on NFS. Remembered. Default: inside `dir`. */
  state?: string;
}

export interface Access {
  /** `read` takes no lock and changes nothing. */
  mode: "read" | "write";
  /** Whether the mirror may be new. In `read` mode it then looks empty. */
  create?: boolean;
  signal?: AbortSignal;
  /** Lets a writer start a lost or damaged state afresh, and is told when it does. Only a sync can fill it again. */
  onRebuild?(message: string): void;
}

/** Room for the journal entries of a run that died before it could note how far it had come. */
const JOURNAL_MARGIN = 100_000_000;
/** Its name must be ours beyond doubt: it is emptied, and `--state` may name a directory that holds other things. */
const SCRATCH = "rsmirror-scratch";
/** With less room than this, a write that failed for no given reason has met a full disk. */
const NEARLY_FULL = 1 << 20;

/** With links resolved, as far as the path exists. */
function realPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPath(dirname(path)), basename(path));
}

function isFull(path: string): boolean {
  const { bavail, bsize, blocks } = statfsSync(path);
  return blocks > 0 && bavail * bsize < NEARLY_FULL;
}

/** An open mirror: its directory, its state, and for a writer its lock. */
export class Mirror {
  readonly root: string;
  readonly trash: string;
  /** For files on their way into the tree, so on its file system. Emptied when a writer opens the mirror. */
  readonly temporaries: string;
  readonly workers = new Workers();
  readonly syncfs: FileSystemSync;
  state!: State;
  placement!: Placement;
  readonly #control;
  #statePath = "";
  #lock: Lock | undefined;
  #scratch: string | undefined;
  /** A writer that has lost the lock, and does not know yet, must not hit upon the names of the next. */
  readonly #namePrefix = `${randomUUID().slice(0, 6)}-`;
  #lastName = 0;
  #ready = false;
  /** Whether something has gone wrong that damage to the state could explain. */
  #suspect = false;
  /** Set when this run made the mirror, and says whether it made its directory too. */
  #made: { root: boolean } | undefined;

  private constructor(root: string) {
    this.root = root;
    this.syncfs = new FileSystemSync(root);
    this.#control = join(root, CONTROL_DIRECTORY);
    this.trash = join(this.#control, "trash");
    this.temporaries = join(this.#control, "tmp");
  }

  static async open(options: MirrorOptions, access: Access): Promise<Mirror> {
    if (!options.dir) throw usageError("Give the directory of the mirror.");
    const root = resolve(options.dir);
    if (statSync(root, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw usageError(`${root} is not a directory. Give the directory of the mirror.`);
    }
    const mirror = new Mirror(realPath(root));
    try {
      await mirror.#open(options, access);
      return mirror;
    } catch (error) {
      throw await mirror.#explain(error).finally(() => mirror.close());
    }
  }

  /** Opens a mirror for the duration of `work`. With `onRebuild`, `work` starts again if it meets damage. */
  static async use<T>(options: MirrorOptions, access: Access, work: (mirror: Mirror) => Promise<T> | T): Promise<T> {
    for (let mayRebuild = access.mode === "write" && access.onRebuild !== undefined; ; mayRebuild = false) {
      let mirror: Mirror | undefined;
      try {
        mirror = await Mirror.open(options, access);
        return await work(mirror);
      } catch (error) {
        const fault = mirror ? await mirror.#explain(error) : classify(error);
        // Damage that showed only on the way. The next opening checks the state, and sets it aside.
        if (!mayRebuild || fault.code !== "state-unreadable") throw fault;
      } finally {
        await mirror?.close();
      }
    }
  }

  /** Opens a mirror for reading, for as long as the items of `read` are being taken. */
  static async *stream<T>(
    options: MirrorOptions,
    read: (mirror: Mirror) => Iterable<T> | AsyncIterable<T>,
  ): AsyncGenerator<T> {
    let mirror: Mirror | undefined;
    try {
      mirror = await Mirror.open(options, { mode: "read" });
      yield* read(mirror);
    } catch (error) {
      throw mirror ? await mirror.#explain(error) : classify(error);
    } finally {
      await mirror?.close();
    }
  }

  /** A new name among the temporary files. */
  temporaryPath(): string {
    return `${this.temporaries}/${this.#namePrefix}${++this.#lastName}`;
  }

  /** A new name for working data of this run. LMDB can live there, and it goes when the mirror is closed. */
  scratchPath(): string {
    if (!this.#scratch) {
      this.#scratch = this.#lock ? join(this.#statePath, SCRATCH) : mkdtempSync(join(tmpdir(), "rsmirror-"));
      mkdirSync(this.#scratch, { recursive: true });
    }
    return `${this.#scratch}/${this.#namePrefix}${++this.#lastName}`;
  }

  /** Whether there is nothing in the tree or on record. */
  get bare(): boolean {
    return this.state.resources.size === 0 && readdirSync(this.root).every((name) => name === CONTROL_DIRECTORY);
  }

  get writable(): boolean {
    return this.#lock !== undefined;
  }

  assertWritable(): void {
    if (!this.#lock) throw new RsmirrorError("internal", `${this.root} was opened for reading only.`);
    this.#lock.assertHeld();
  }

  /** Brings `mirror.json` up to date with the state. */
  saveMarker(): void {
    this.assertWritable();
    writeMarker(this.#control, {
      format: FORMAT,
      id: this.state.meta.get("mirror") as string,
      state: this.#statePath === join(this.#control, "state") ? undefined : this.#statePath,
      journal: this.state.counter("journal"),
      sources: [...this.state.sources.values()].map(({ inSyncAt: _, ...source }) => source),
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.workers.close(), this.syncfs.close()]);
    let unused = false;
    try {
      if (this.#ready) {
        unused = this.#made !== undefined && this.state.sources.size === 0;
        this.saveMarker();
        if (!this.state.meta.get("intent")) this.#emptyTemporaries();
      }
    } catch {
      // Tidying must not hide the error that ended the run, and the next run does it again.
    }
    await this.state?.environment.close();
    try {
      // With the lock lost, these are another writer's.
      this.#lock?.assertHeld();
      if (this.#scratch) rmSync(this.#scratch, { recursive: true, force: true });
      if (this.#ready && !this.#suspect && !unused) seal(this.#statePath);
    } catch {
      // As above.
    }
    if (unused) this.#unmake();
    else this.#lock?.release();
    this.#lock = undefined;
    this.#ready = false;
  }

  /** The error to report for whatever ended the work. */
  async #explain(error: unknown): Promise<RsmirrorError> {
    const fault = classify(error);
    if (fault.code !== "io-error" && fault.code !== "internal") return fault;
    this.#suspect = true;
    try {
      const cause = fault.cause ?? fault;
      // LMDB reports a short write as an I/O error.
      if (this.#lock && (cause as { code?: unknown }).code === 5 && isFull(this.#statePath)) {
        return classify(new Error(`No space left for the state in ${this.#statePath}`, { cause }));
      }
      // The system's own errors have names, and say nothing about the state.
      if (errorCode(cause)?.startsWith("E") && fault.code === "io-error") return fault;
      const damage = cause instanceof Damage ? cause.message : await findDamage(this.#statePath);
      return damage === undefined ? fault : this.#unreadable(damage);
    } catch {
      return fault;
    }
  }

  /** A first sync that found no Source leaves nothing behind. */
  #unmake(): void {
    const files = [
      join(this.#control, "mirror.json"),
      join(this.#statePath, "data.mdb"),
      join(this.#statePath, "lock.mdb"),
    ];
    for (const file of files) rmSync(file, { force: true });
    this.#lock?.release();
    try {
      for (const name of ["tmp", "trash", "lock"]) rmdirSync(join(this.#control, name));
      if (dirname(this.#statePath) === this.#control) rmdirSync(this.#statePath);
      rmdirSync(this.#control);
      if (this.#made?.root) rmdirSync(this.root);
    } catch {
      // Something else has been put there, and stays.
    }
  }

  async #open(options: MirrorOptions, access: Access): Promise<void> {
    let marker = readMarker(this.#control);
    this.#statePath = resolve(options.state ?? marker?.state ?? join(this.#control, "state"));
    if (
      this.#statePath !== join(this.#control, "state") &&
      `${realPath(this.#statePath)}/`.startsWith(`${this.root}/`)
    ) {
      throw usageError(
        `${this.#statePath} is inside the mirror, where a Source could overwrite it. Give a --state outside.`,
      );
    }
    if (marker && !this.#hasState() && this.#hasState(marker.state ?? join(this.#control, "state"))) {
      const place = marker.state ?? join(this.#control, "state");
      throw usageError(
        `The state of ${this.root} is in ${place}. Move it to ${this.#statePath}, or leave out --state.`,
      );
    }
    if (!marker && !this.#hasState() && !access.create) {
      throw new RsmirrorError("not-a-mirror", `${this.root} is not a mirror. Make one with: rsmirror sync URL DIR`);
    }
    if (access.mode === "read") {
      if (this.#hasState()) this.#openState("read", marker);
      else this.#useState(new State(openEnvironment(this.scratchPath(), "scratch")));
      if (marker?.sources.length && this.#isBlank() && !access.create) throw this.#unreadable("it is missing");
      return;
    }
    // Before anything is touched. Damage is dealt with under the lock.
    await this.#preview(marker);
    const madeRoot = !existsSync(this.root);
    for (const directory of [this.temporaries, this.trash, this.#statePath]) mkdirSync(directory, { recursive: true });
    this.#lock = await Lock.acquire(join(this.#control, "lock"), this.root, access.signal);
    marker = readMarker(this.#control);
    if (!marker && !this.#hasState()) this.#made = { root: madeRoot };
    rmSync(join(this.#statePath, SCRATCH), { recursive: true, force: true });
    const aside = await this.#checkState(marker, access);
    this.#openState("write", marker);
    if (this.#isBlank()) this.#initialise(marker, access, aside);
    else if (marker && marker.journal > this.state.counter("journal")) {
      // An older copy of the state has been put back. Readers of the journal must not see a number twice.
      this.state.transaction(() => this.state.setCounter("journal", marker.journal + JOURNAL_MARGIN));
    }
    await recover(this);
    this.#emptyTemporaries();
    this.saveMarker();
    this.#ready = true;
  }

  /** Refuses a state that is too new or another mirror's, and returns any damage that shows at a glance. */
  async #preview(marker: Marker | undefined): Promise<string | undefined> {
    if (!this.#hasState() || !LAYOUT_KNOWN) return undefined;
    const environment = openEnvironment(this.#statePath, "read");
    try {
      this.#checkOwner(new State(environment), marker);
      return undefined;
    } catch (error) {
      if (error instanceof Damage || error instanceof SyntaxError) return error.message;
      throw error;
    } finally {
      await environment.close();
    }
  }

  /** Sets a damaged state aside, and then returns what to say about it. */
  async #checkState(marker: Marker | undefined, access: Access): Promise<string | undefined> {
    const path = this.#statePath;
    const trusted = !this.#hasState() || isSealed(path);
    const damage = (await this.#preview(marker)) ?? (trusted ? undefined : await findDamage(path, access.signal));
    breakSeal(path);
    if (damage === undefined) return undefined;
    if (!access.onRebuild) throw this.#unreadable(damage);
    return `was damaged (${damage}), and is now in ${setAside(path)}, which you may remove`;
  }

  #isBlank(): boolean {
    return this.state.meta.get("format") === undefined;
  }

  #hasState(path = this.#statePath): boolean {
    return existsSync(dataFile(path));
  }

  #openState(mode: "read" | "write", marker: Marker | undefined): void {
    const environment = openEnvironment(this.#statePath, mode);
    try {
      this.#useState(new State(environment));
    } catch (error) {
      void environment.close();
      throw error;
    }
    this.#checkOwner(this.state, marker);
  }

  #checkOwner(state: State, marker: Marker | undefined): void {
    checkFormat(state.meta.get("format"), this.#statePath);
    const id = state.meta.get("mirror");
    const inside = this.#statePath === join(this.#control, "state");
    if (inside || id === undefined || id === marker?.id || state.sources.size === 0) return;
    // A first run may have written the marker since it was read.
    if (id === readMarker(this.#control)?.id) return;
    throw new RsmirrorError(
      "state-mismatch",
      `The state in ${this.#statePath} does not belong to ${this.root}. Check that the right volume is mounted, or give a new --state.`,
    );
  }

  #useState(state: State): void {
    this.state = state;
    this.placement = new Placement(this.root, state);
  }

  #initialise(marker: Marker | undefined, access: Access, aside: string | undefined): void {
    const { state } = this;
    const sources = marker?.sources ?? [];
    if (sources.length > 0 && !access.onRebuild) throw this.#unreadable("it is missing");
    state.transaction(() => {
      state.meta.put("format", FORMAT);
      state.meta.put("mirror", marker?.id ?? randomUUID());
      for (const source of sources) state.sources.put(source.id, source);
      state.setCounter("owner", Math.max(0, ...sources.map((source) => source.id)));
      if (marker && sources.length > 0) state.setCounter("journal", marker.journal + JOURNAL_MARGIN);
    });
    const made = [this.#statePath, dirname(this.#statePath), this.#control, this.root];
    for (const directory of made) syncDirectory(directory);
    try {
      syncDirectory(dirname(this.root));
    } catch (error) {
      if (errorCode(error) !== "EACCES") throw error;
    }
    if (sources.length === 0 && !aside) return;
    access.onRebuild?.(`The state in ${this.#statePath} ${aside ?? "was lost"}. It is rebuilt from the files.`);
  }

  #emptyTemporaries(): void {
    rmSync(this.temporaries, { recursive: true, force: true });
    mkdirSync(this.temporaries);
    syncDirectory(this.#control);
  }

  #unreadable(cause: string): RsmirrorError {
    let advice = `Run rsmirror sync ${this.root}, which rebuilds it from the files.`;
    try {
      // Else a sync, which reads only the pages that it needs, might never notice.
      breakSeal(this.#statePath);
    } catch {
      advice = `Move ${dataFile(this.#statePath)} away. Then: ${advice}`;
    }
    return new RsmirrorError("state-unreadable", `Cannot read the state in ${this.#statePath}: ${cause}. ${advice}`);
  }
}

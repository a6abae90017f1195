import { randomUUID } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, realpathSync, rmdirSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { classify, errorMessage, RsmirrorError, usageError } from "../core/errors.js";
import { recover } from "./commit.js";
import { syncDirectory } from "./durability.js";
import { CONTROL_DIRECTORY } from "./layout.js";
import { Lock } from "./lock.js";
import { checkFormat, type Marker, readMarker, writeMarker } from "./marker.js";
import { Placement } from "./placement.js";
import { FORMAT } from "./records.js";
import { State } from "./state.js";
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
  /** Told when a lost state is being rebuilt. */
  onRebuild?(message: string): void;
}

/** Room for the journal entries of a run that died before it could note how far it had come. */
const JOURNAL_MARGIN = 100_000_000;

/** An open mirror: its directory, its state, and for a writer its lock. */
export class Mirror {
  readonly root: string;
  readonly trash: string;
  /** For files on their way into the tree, so on its file system. Emptied when a writer opens the mirror. */
  readonly temporaries: string;
  readonly workers = new Workers();
  state!: State;
  placement!: Placement;
  readonly #control;
  #statePath = "";
  #lock: Lock | undefined;
  #scratch: string | undefined;
  #lastName = 0;
  #ready = false;
  /** Set when this run made the mirror, and says whether it made its directory too. */
  #made: { root: boolean } | undefined;

  private constructor(root: string) {
    this.root = root;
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
    const mirror = new Mirror(existsSync(root) ? realpathSync(root) : root);
    try {
      await mirror.#open(options, access);
      return mirror;
    } catch (error) {
      await mirror.close();
      throw classify(error);
    }
  }

  /** Opens a mirror for the duration of `work`. */
  static async use<T>(options: MirrorOptions, access: Access, work: (mirror: Mirror) => Promise<T> | T): Promise<T> {
    let mirror: Mirror | undefined;
    try {
      mirror = await Mirror.open(options, access);
      return await work(mirror);
    } catch (error) {
      throw classify(error);
    } finally {
      await mirror?.close();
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
      throw classify(error);
    } finally {
      await mirror?.close();
    }
  }

  /** A new name among the temporary files. */
  temporaryPath(): string {
    return `${this.temporaries}/${++this.#lastName}`;
  }

  /** A new name for working data of this run. LMDB can live there, and it goes when the mirror is closed. */
  scratchPath(): string {
    if (!this.#scratch) {
      this.#scratch = this.#lock ? join(this.#statePath, "scratch") : mkdtempSync(join(tmpdir(), "rsmirror-"));
      mkdirSync(this.#scratch, { recursive: true });
    }
    return `${this.#scratch}/${++this.#lastName}`;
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
    await this.workers.close();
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
    if (this.#scratch) rmSync(this.#scratch, { recursive: true, force: true });
    if (unused) this.#unmake();
    else this.#lock?.release();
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
      else if (access.create) this.#useState(new State(openEnvironment(this.scratchPath(), "scratch")));
      else throw this.#unreadable("it is missing");
      return;
    }
    const madeRoot = !existsSync(this.root);
    for (const directory of [this.temporaries, this.trash, this.#statePath]) mkdirSync(directory, { recursive: true });
    this.#lock = await Lock.acquire(join(this.#control, "lock"), this.root, access.signal);
    marker = readMarker(this.#control);
    if (!marker && !this.#hasState()) this.#made = { root: madeRoot };
    this.#openState("write", marker);
    if (this.state.meta.get("format") === undefined) this.#initialise(marker, access);
    this.saveMarker();
    await recover(this);
    this.#emptyTemporaries();
    rmSync(join(this.#statePath, "scratch"), { recursive: true, force: true });
    this.#ready = true;
  }

  #hasState(path = this.#statePath): boolean {
    return existsSync(join(path, "data.mdb"));
  }

  #openState(mode: "read" | "write", marker: Marker | undefined): void {
    try {
      this.#useState(new State(openEnvironment(this.#statePath, mode)));
    } catch (error) {
      throw classify(error).code === "disk-full" ? error : this.#unreadable(errorMessage(error));
    }
    checkFormat(this.state.meta.get("format"), this.#statePath);
    const id = this.state.meta.get("mirror");
    const inside = this.#statePath === join(this.#control, "state");
    if (inside || id === undefined || id === marker?.id || this.state.sources.size === 0) return;
    throw new RsmirrorError(
      "state-mismatch",
      `The state in ${this.#statePath} does not belong to ${this.root}. Check that the right volume is mounted, or give a new --state.`,
    );
  }

  #useState(state: State): void {
    this.state = state;
    this.placement = new Placement(this.root, state);
  }

  #initialise(marker: Marker | undefined, access: Access): void {
    const { state } = this;
    const sources = marker?.sources ?? [];
    state.transaction(() => {
      state.meta.put("format", FORMAT);
      state.meta.put("mirror", marker?.id ?? randomUUID());
      for (const source of sources) state.sources.put(source.id, source);
      state.setCounter("owner", Math.max(0, ...sources.map((source) => source.id)));
      if (marker && sources.length > 0) state.setCounter("journal", marker.journal + JOURNAL_MARGIN);
    });
    const made = [this.#statePath, dirname(this.#statePath), this.#control, this.root];
    for (const directory of made) syncDirectory(directory);
    if (sources.length > 0)
      access.onRebuild?.(`The state in ${this.#statePath} was lost. It is rebuilt from the files.`);
  }

  #emptyTemporaries(): void {
    rmSync(this.temporaries, { recursive: true, force: true });
    mkdirSync(this.temporaries);
    syncDirectory(this.#control);
  }

  #unreadable(cause: string): RsmirrorError {
    const advice = "Move it away, if it is there, and run rsmirror sync: the state is rebuilt from the files.";
    return new RsmirrorError("state-unreadable", `Cannot read the state in ${this.#statePath}: ${cause}. ${advice}`);
  }
}

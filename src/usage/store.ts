// The usage store. It lies inside the control directory, where no Source can write and no audit looks, and shares no
// file with the mirror's state. A day's events are written under a new generation number, in many commits; one last
// commit points the day at them. So a day is replaced whole, and what a crash leaves is only ever unreferenced.
import { existsSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { RsmirrorError, usageError } from "../core/errors.js";
import { Lock } from "../mirror/control/lock.js";
import { Damage, LAYOUT_KNOWN, PageFile } from "../mirror/state/pages.js";
import { openEnvironment, Table, under } from "../mirror/state/table.js";
import { syncDirectory, writeFileDurably } from "../mirror/tree/durability.js";
import { CONTROL_DIRECTORY } from "../mirror/tree/layout.js";
import { assertCanWrite } from "../mirror/tree/platform.js";
import type { UsageEvent } from "./events.js";
import type { RobotList } from "./robots.js";
import type { Requestor } from "./sushi.js";

const FORMAT = 1;
const BATCH_CHARACTERS = 1_000_000;

export interface Repository {
  id: number;
  url: string;
  requestor: Requestor;
  customerId?: string;
  /** The earliest day that was asked for. Catching up starts here. */
  from: string;
  allowHosts: string[];
  /** Whether it was harvested with a token or secret headers. */
  credentials: boolean;
}

export interface StoredEvents {
  generation: number;
  batches: number;
  events: number;
  partial: boolean;
}

/** Why an attempt stored nothing. */
export interface Setback {
  state: "pending" | "failed";
  code: string;
  message: string;
  retryAt?: number;
  /** Asking again cannot help, so catching up passes the day by. */
  final?: boolean;
}

export interface DayRecord {
  stored?: StoredEvents;
  setback?: Setback;
}

/** `agent` is an index into the batch's agents, or -1. Robots are stored, as the list may change. */
type Row = [time: number, download: 0 | 1, item: string, url: string, user: string, session: 0 | 1, agent: number];

export interface Batch {
  agents: string[];
  rows: Row[];
}

function unreadable(path: string, cause: string): RsmirrorError {
  const advice = "Restore it from a backup, or move it away and harvest again.";
  return new RsmirrorError("state-unreadable", `Cannot read the usage store in ${path}: ${cause}. ${advice}`);
}

/** Whether there is a store. Refuses one of a later format. */
function checkMarker(path: string): boolean {
  if (!existsSync(`${path}/usage.json`)) return false;
  let format: unknown;
  try {
    format = JSON.parse(readFileSync(`${path}/usage.json`, "utf8"))?.format;
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (typeof format !== "number") throw unreadable(path, "usage.json names no format");
  if (format > FORMAT) {
    const message = `${path} has format ${format}, and this rsmirror reads up to ${FORMAT}.`;
    throw new RsmirrorError("state-too-new", `${message} Nothing was changed; upgrade rsmirror.`);
  }
  if (!existsSync(`${path}/data.mdb`)) throw unreadable(path, "data.mdb is missing");
  return true;
}

/** Refuses a data file of another LMDB version before anything is written. LMDB itself would crash on it. */
function checkLayout(path: string): void {
  if (!LAYOUT_KNOWN || !existsSync(`${path}/data.mdb`)) return;
  const file = new PageFile(`${path}/data.mdb`);
  try {
    file.head();
  } catch (error) {
    // Another process may be creating the file. Damage is found again when the store is read.
    if (!(error instanceof Damage)) throw error;
  } finally {
    file.close();
  }
}

export class UsageStore {
  readonly path;
  readonly repositories;
  readonly days;
  readonly batches;
  readonly #meta;
  /** Generations that no day points at. */
  readonly #loose;
  readonly #environment;
  readonly #lock;

  private constructor(path: string, lock?: Lock) {
    const environment = openEnvironment(path, lock ? "write" : "read");
    this.path = path;
    this.#lock = lock;
    this.#environment = environment;
    this.repositories = new Table<number, Repository>(environment, "repositories");
    this.days = new Table<[repository: number, day: string], DayRecord>(environment, "days");
    this.batches = new Table<[generation: number, index: number], Batch>(environment, "batches");
    this.#meta = new Table<string, unknown>(environment, "meta");
    this.#loose = new Table<number, true>(environment, "loose");
  }

  /** `read` takes no lock and changes nothing. `create` is `write` for a store that may be new. */
  static async use<T>(
    { dir, signal }: { dir: string; signal?: AbortSignal },
    mode: "read" | "write" | "create",
    work: (store: UsageStore) => Promise<T> | T,
  ): Promise<T> {
    if (!dir) throw usageError("Give the directory of the usage store.");
    const path = join(resolve(dir), CONTROL_DIRECTORY, "usage");
    if (!checkMarker(path) && mode !== "create") {
      const advice = "Start with: rsmirror usage harvest URL DIR --from DAY";
      throw new RsmirrorError("no-usage", `${resolve(dir)} holds no usage statistics. ${advice}`);
    }
    let lock: Lock | undefined;
    let store: UsageStore | undefined;
    try {
      checkLayout(path);
      if (mode !== "read") {
        assertCanWrite();
        mkdirSync(dirname(path), { recursive: true });
        // Requester hashes are personal data.
        mkdirSync(path, { recursive: true, mode: 0o750 });
        lock = await Lock.acquire(`${path}/lock`, `the usage store in ${resolve(dir)}`, signal);
        // LMDB itself would crash on a file that is not its own.
        if (checkMarker(path)) await UsageStore.use({ dir }, "read", (view) => view.repositories.size);
      }
      store = new UsageStore(path, lock);
      if (lock) store.#prepare();
      return await work(store);
    } catch (error) {
      throw error instanceof Damage ? unreadable(path, error.message) : error;
    } finally {
      if (store) await store.#environment.close();
      lock?.release();
    }
  }

  /** Where a response is kept while it is read. */
  get temporary(): string {
    return `${this.path}/response.tmp`;
  }

  get robots(): RobotList | undefined {
    return this.#meta.get("robots") as RobotList | undefined;
  }

  damaged(cause: string): RsmirrorError {
    return unreadable(this.path, cause);
  }

  saveRobots(list: RobotList): void {
    this.#write(() => this.#meta.put("robots", list));
  }

  saveRepository(repository: Repository): void {
    this.#write(() => this.repositories.put(repository.id, repository));
  }

  /** Leaves what is stored for the day as it is. */
  saveSetback(repository: Repository, day: string, setback: Setback): void {
    this.#write(() => this.days.put([repository.id, day], { ...this.days.get([repository.id, day]), setback }));
  }

  /** Takes events that count for nothing until they are given to `saveDay`. */
  draft(): Draft {
    const generation = ((this.#meta.get("generation") as number | undefined) ?? 0) + 1;
    this.#write(() => {
      this.#meta.put("generation", generation);
      this.#loose.put(generation, true);
    });
    return new Draft(generation, (index, batch) => this.#write(() => this.batches.put([generation, index], batch)));
  }

  saveDay(repository: Repository, day: string, stored: StoredEvents): void {
    this.#write(() => {
      const old = this.days.get([repository.id, day])?.stored;
      if (old) this.#loose.put(old.generation, true);
      this.#loose.remove(stored.generation);
      this.days.put([repository.id, day], { stored });
    });
  }

  /** Frees replaced days and abandoned drafts. */
  sweep(): void {
    for (const [generation] of this.#loose.entries()) {
      this.#write(() => {
        const count = this.batches.count(under(generation));
        for (let index = 0; index < count; index++) this.batches.remove([generation, index]);
        this.#loose.remove(generation);
      });
    }
  }

  #prepare(): void {
    if (!checkMarker(this.path)) {
      writeFileDurably(`${this.path}/usage.json`, `${JSON.stringify({ format: FORMAT })}\n`);
      for (const directory of [dirname(this.path), dirname(dirname(this.path))]) syncDirectory(directory);
    }
    rmSync(this.temporary, { force: true });
    this.sweep();
  }

  #write(work: () => void): void {
    this.#lock?.assertHeld();
    this.#environment.transactionSync(work);
  }
}

export class Draft {
  readonly #generation;
  readonly #save;
  readonly #agents = new Map<string, number>();
  #rows: Row[] = [];
  #characters = 0;
  #batches = 0;
  #events = 0;

  constructor(generation: number, save: (index: number, batch: Batch) => void) {
    this.#generation = generation;
    this.#save = save;
  }

  add({ time, download, item, url, user, session, agent }: UsageEvent): void {
    if (agent !== undefined && !this.#agents.has(agent)) this.#agents.set(agent, this.#agents.size);
    const index = agent === undefined ? -1 : (this.#agents.get(agent) as number);
    this.#rows.push([time, download ? 1 : 0, item, url, user, session ? 1 : 0, index]);
    this.#events++;
    // The strings keep alive the text that they were cut from, which is far longer.
    this.#characters += 300 + item.length + url.length + user.length + (agent?.length ?? 0);
    if (this.#characters >= BATCH_CHARACTERS) this.#flush();
  }

  finish(partial: boolean): StoredEvents {
    if (this.#rows.length > 0) this.#flush();
    return { generation: this.#generation, batches: this.#batches, events: this.#events, partial };
  }

  #flush(): void {
    this.#save(this.#batches++, { agents: [...this.#agents.keys()], rows: this.#rows });
    this.#agents.clear();
    this.#rows = [];
    this.#characters = 0;
  }
}

// How long what has left the tree stays. A commit puts it in the trash, in batches. While versions are kept, a batch
// moves on to `kept/`, which nothing empties, and returns to the trash when its time is up. Beside each kept batch lies
// a manifest with the records of its versions, for the day when the state is lost.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { rm } from "node:fs/promises";
import { dirname } from "node:path";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, throwIfAborted } from "../core/errors.js";
import { resolveFindings } from "./history.js";
import type { Mirror } from "./mirror.js";
import type { Totals } from "./state/records.js";
import type { State } from "./state/state.js";
import type { Retention, VersionRecord } from "./state/versions.js";
import { syncDirectory, writeFileDurably } from "./tree/durability.js";
import { batchesIn, measureBatch, parseBatch, TRASH_REASONS, trashStamp } from "./tree/trash.js";

const SETTING = "keep-versions";

type Holder = Pick<Mirror, "trash" | "kept" | "state" | "assertWritable" | "saveMarker">;

export function isRetention(value: unknown): value is Retention {
  return value === "forever" || (typeof value === "number" && Number.isFinite(value) && value >= 0);
}

export function lengthOf(retention: Retention | undefined): number {
  return retention === "forever" ? Number.POSITIVE_INFINITY : (retention ?? 0);
}

function isExpired(time: number, keep: number): boolean {
  return keep === 0 || time < Date.now() - keep;
}

function sum(parts: Iterable<Totals>): Totals {
  const totals = { files: 0, bytes: 0 };
  for (const { files, bytes } of parts) {
    totals.files += files;
    totals.bytes += bytes;
  }
  return totals;
}

/** A line that is damaged costs only its own record. */
function* readManifest(path: string, batch: string): Generator<VersionRecord> {
  for (const line of existsSync(path) ? readFileSync(path, "utf8").split("\n") : []) {
    try {
      const version = JSON.parse(line) as VersionRecord;
      const named = typeof version?.url === "string" && typeof version.path === "string";
      if (named && Number.isInteger(version.seq) && Number.isFinite(version.until)) yield { ...version, batch };
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
    }
  }
}

export class KeptVersions {
  readonly #mirror: Holder;

  constructor(mirror: Holder) {
    this.#mirror = mirror;
  }

  get #state(): State {
    return this.#mirror.state;
  }

  /** Undefined if the user has never chosen. */
  get setting(): Retention | undefined {
    return this.#state.meta.get(SETTING) as Retention | undefined;
  }

  set(retention: Retention): void {
    if (retention === this.setting) return;
    this.#state.transaction(() => this.#state.meta.put(SETTING, retention));
    this.#mirror.saveMarker();
  }

  /** Of the settings in the state and in `mirror.json`, the longer holds. With both lost, what is kept stays for good. */
  reconcile(inMarker: unknown): void {
    const { setting } = this;
    let chosen = setting;
    if (isRetention(inMarker) && (setting === undefined || lengthOf(inMarker) > lengthOf(setting))) chosen = inMarker;
    if (chosen === undefined && existsSync(this.#mirror.kept)) chosen = "forever";
    if (chosen !== setting) this.#state.transaction(() => this.#state.meta.put(SETTING, chosen));
  }

  /**
   * Foreign files are kept too, as after a lost state an outdated file of ours looks foreign. Damaged ones are kept
   * where an update replaced them, as a changed modification time is enough to count as damage.
   */
  shouldKeep(name: string): boolean {
    const batch = parseBatch(name);
    if (!batch || isExpired(batch.time, lengthOf(this.setting))) return false;
    return batch.reason !== "damaged" || this.#state.versions.hasAnyIn(name);
  }

  /** Keeps what one commit has put in the trash. After a crash, `tidy` does it. */
  keepCommit(stamp: string): void {
    if (!this.setting) return;
    for (const name of TRASH_REASONS.map((reason) => `${stamp}-${reason}`)) {
      if (existsSync(`${this.#mirror.trash}/${name}`) && this.shouldKeep(name)) this.#keep(name);
    }
  }

  /** Puts each batch where it belongs by now, and empties the old ones from the trash. */
  async tidy(keepTrash: number, signal?: AbortSignal): Promise<void> {
    const { versions } = this.#state;
    const pause = async (): Promise<void> => {
      await yieldToEvents();
      throwIfAborted(signal);
      this.#mirror.assertWritable();
    };
    for (const [name] of this.#olderThan(lengthOf(this.setting))) {
      await pause();
      this.#release(name);
    }
    const batches = batchesIn(this.#mirror.trash);
    // Emptying comes first, as keeping needs a little space.
    for (const { name, time } of batches) {
      if (!isExpired(time, keepTrash) || this.shouldKeep(name)) continue;
      await pause();
      await rm(`${this.#mirror.trash}/${name}`, { recursive: true, force: true });
      this.#state.transaction(() => versions.forgetBatch(name));
    }
    for (const { name } of batches) {
      if (!this.shouldKeep(name) || !existsSync(`${this.#mirror.trash}/${name}`)) continue;
      await pause();
      this.#keep(name);
    }
  }

  /** What the kept versions take, or those of them that `retention` would not keep. */
  totals(retention: Retention = 0): Totals {
    const batches = this.#olderThan(lengthOf(retention));
    return sum(
      (function* () {
        for (const [, totals] of batches) yield totals;
      })(),
    );
  }

  trashTotals(): Totals {
    const { trash } = this.#mirror;
    const { trashBatches, keptBatches } = this.#state.versions;
    const names = batchesIn(trash).flatMap(({ name }) => (keptBatches.get(name) ? [] : name));
    return sum(names.map((name) => trashBatches.get(name) ?? measureBatch(`${trash}/${name}`)));
  }

  /** Puts the kept batches that the state does not know on record, from their manifests. */
  async readManifests(signal?: AbortSignal): Promise<void> {
    const { kept } = this.#mirror;
    const { versions } = this.#state;
    for (const { name } of batchesIn(kept)) {
      if (versions.keptBatches.get(name)) continue;
      await yieldToEvents();
      throwIfAborted(signal);
      this.#state.transaction(() => {
        for (const version of readManifest(`${kept}/${name}.jsonl`, name)) {
          versions.put(version);
          // With `mirror.json` lost as well, the journal would give out these numbers again.
          if (version.seq > this.#state.counter("journal")) this.#state.setCounter("journal", version.seq);
        }
        versions.keptBatches.put(name, measureBatch(`${kept}/${name}`));
      });
    }
  }

  #olderThan(keep: number): Iterable<[string, Totals]> {
    if (keep > Date.now()) return [];
    return this.#state.versions.keptBatches.entries(keep === 0 ? {} : { end: trashStamp(Date.now() - keep) });
  }

  /** The move comes last, so that after a crash the batch is still in the trash and all is done again. */
  #keep(name: string): void {
    const { trash, kept } = this.#mirror;
    const { versions } = this.#state;
    const totals = versions.trashBatches.get(name) ?? measureBatch(`${trash}/${name}`);
    // A version that was restored from the trash before versions were kept is not missing.
    const isThere = ({ stored, path }: VersionRecord): boolean => existsSync(`${trash}/${name}/${stored ?? path}`);
    const lines: string[] = [];
    this.#state.transaction(() => {
      for (const version of versions.inBatch(name)) {
        if (isThere(version)) lines.push(`${JSON.stringify(version)}\n`);
        else versions.put({ ...version, batch: undefined, stored: undefined });
      }
      versions.keptBatches.put(name, totals);
      versions.trashBatches.remove(name);
    });
    if (mkdirSync(kept, { recursive: true })) syncDirectory(dirname(kept));
    if (lines.length > 0) writeFileDurably(`${kept}/${name}.jsonl`, lines.join(""));
    // A backup that was put back over the mirror can have brought the batch to both places.
    if (existsSync(`${kept}/${name}`)) return;
    renameSync(`${trash}/${name}`, `${kept}/${name}`);
    for (const directory of [kept, trash]) syncDirectory(directory);
  }

  #release(name: string): void {
    const { trash, kept } = this.#mirror;
    const { versions } = this.#state;
    try {
      if (existsSync(`${trash}/${name}`)) rmSync(`${kept}/${name}`, { recursive: true, force: true });
      else renameSync(`${kept}/${name}`, `${trash}/${name}`);
      for (const directory of [trash, kept]) syncDirectory(directory);
    } catch (error) {
      if (errorCode(error) !== "ENOENT") throw error;
    }
    rmSync(`${kept}/${name}.jsonl`, { force: true });
    this.#state.transaction(() => {
      for (const version of this.#state.evidence.anyOpen ? versions.inBatch(name) : [])
        resolveFindings(this.#state, version, "removed");
      versions.keptBatches.remove(name);
    });
  }
}

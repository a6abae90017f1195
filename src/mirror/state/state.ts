import { JOURNAL_CODEC, RESOURCE_CODEC, SOURCE_CODEC, storedResourceId } from "./codecs.js";
import { Evidence } from "./evidence.js";
import { FlushPace } from "./flush-pace.js";
import { LinkedItems, type LinkedItemsReader } from "./linked-items.js";
import {
  type ItemRecord,
  type JournalRecord,
  type Resource,
  type Retry,
  type RunRecord,
  type SetRecord,
  type SourceRecord,
  shownUrlOf,
  type Totals,
} from "./records.js";
import { type Environment, keyOf, Table, under } from "./table.js";
import { Verifications } from "./verifications.js";
import { Versions } from "./versions.js";

export type DocumentKind = "listing" | "changes";
export type MemoKey = [set: number, kind: DocumentKind, document: string];
export type BlockKey = [...MemoKey, block: number];

/** The key of `totals` for the whole mirror. The others are ids of sources and sets. */
export const WHOLE_MIRROR = 0;
const RUNS_KEPT = 1000;

/** What planning may use: nothing here changes the state. */
export type StateReader = Pick<
  State,
  | "counter"
  | "resource"
  | "allResources"
  | "resourcesExcept"
  | "item"
  | "itemsOf"
  | "retry"
  | "retriesOf"
  | "retryCount"
  | "setsOf"
  | "listedSetsOf"
  | "totalsOf"
  | "memo"
  | "memoCount"
  | "blocksOf"
> & { linked: LinkedItemsReader };

/** The tables of a mirror's LMDB state. */
export class State {
  /** `format`, `mirror` (its id), `counter:*`, `own-hashes`, and `intent` while a commit is under way. */
  readonly meta: Table<string, unknown>;
  readonly sources: Table<number, SourceRecord>;
  readonly sets: Table<number, SetRecord>;
  /** By `keyOf(url)`. */
  readonly resources: Table<string, Resource>;
  /** From each folded path to the id of the resource that owns it, or to 0 for a directory. */
  readonly paths: Table<string, number>;
  readonly entries: Table<[source: number, id: string], ItemRecord>;
  readonly retries: Table<[source: number, url: string], Retry>;
  readonly journal: Table<number, JournalRecord>;
  readonly runs: Table<number, RunRecord>;
  readonly totals: Table<number, Totals>;
  /** What a protocol wants to remember of each document whose content has been applied. */
  readonly memos: Table<MemoKey, unknown>;
  /** What those documents held, compressed: URLs of a listing, identities of changes. */
  readonly blocks: Table<BlockKey, string>;
  readonly linked: LinkedItems;
  readonly verifications: Verifications;
  readonly versions: Versions;
  readonly evidence: Evidence;
  readonly environment: Environment;
  readonly flushPace = new FlushPace();
  /** How many transactions have failed. Each voids what a caller remembers of its own writes. */
  rollbacks = 0;

  constructor(environment: Environment) {
    this.environment = environment;
    this.meta = new Table(environment, "meta");
    this.sources = new Table(environment, "sources", SOURCE_CODEC);
    this.sets = new Table(environment, "sets");
    this.resources = new Table(environment, "resources", RESOURCE_CODEC);
    this.verifications = new Verifications(this.resources, new Table(environment, "verifications"));
    this.paths = new Table(environment, "paths");
    this.entries = new Table(environment, "entries");
    this.retries = new Table(environment, "retries");
    this.journal = new Table(environment, "journal", JOURNAL_CODEC);
    this.runs = new Table(environment, "runs");
    this.evidence = new Evidence(environment, this.runs, () => this.counter("run"));
    this.totals = new Table(environment, "totals");
    this.memos = new Table(environment, "memos");
    this.linked = new LinkedItems((name) => new Table(environment, name));
    this.versions = new Versions((name) => new Table(environment, name));
    this.blocks = new Table(environment, "blocks");
  }

  get blank(): boolean {
    return this.meta.get("format") === undefined;
  }

  /** All or nothing, and durable on return. For a reader, `work` sees a single commit, and may be run again. */
  transaction<T>(work: () => T): T {
    try {
      let worked = 0;
      const result = this.environment.transactionSync(() => {
        const value = work();
        worked = performance.now();
        return value;
      });
      this.flushPace.flushed(worked, performance.now());
      return result;
    } catch (error) {
      this.rollbacks++;
      throw error;
    }
  }

  resource(url: string): Resource | undefined {
    return this.resources.get(keyOf(url));
  }

  allResources(): Iterable<Resource> {
    return this.resources.values();
  }

  /** Yields undefined for each resource that `skip` names by its id, which spares decoding it. */
  *resourcesExcept(skip: (id: number) => boolean): Generator<Resource | undefined> {
    for (const { key, value } of this.resources.stored())
      yield skip(storedResourceId(value)) ? undefined : RESOURCE_CODEC.decode(value, key);
  }

  item(source: number, id: string): ItemRecord | undefined {
    return this.entries.get([source, keyOf(id)]);
  }

  itemsOf(source: number): Iterable<ItemRecord> {
    return this.entries.values(under(source));
  }

  retry(source: number, url: string): Retry | undefined {
    const retry = this.retries.get([source, keyOf(url)]);
    return retry && this.#withItemInClaim(source, retry);
  }

  *retriesOf(source: number): Generator<Retry> {
    for (const retry of this.retries.values(under(source))) yield this.#withItemInClaim(source, retry);
  }

  /** In a transaction. */
  saveRetry(source: number, retry: Retry): void {
    this.retries.put([source, keyOf(retry.url)], retry);
  }

  /** The retries that count as failures, or else those that are `tolerated`. */
  *failuresOf(source: number, tolerated = false): Generator<Retry> {
    for (const retry of this.retries.values(under(source))) {
      if (Boolean(retry.tolerated) === tolerated) yield { ...retry, url: shownUrlOf(retry) };
    }
  }

  /** How many of a source's failures are not tolerated. */
  pendingOf(source: number): number {
    return this.retryCount(source) - this.toleratedOf(source).count;
  }

  /** How many of a source's failures are tolerated, and when the oldest of them first failed. */
  toleratedOf(source: number): { count: number; since?: number } {
    const total: { count: number; since?: number } = { count: 0 };
    for (const { since } of this.sources.get(source)?.tolerate?.length ? this.failuresOf(source, true) : []) {
      total.count++;
      total.since = Math.min(since, total.since ?? since);
    }
    return total;
  }

  retryCount(source: number): number {
    return this.retries.count(under(source));
  }

  #withItemInClaim(source: number, { event, ...retry }: Retry): Retry {
    if (!event) return retry;
    const item = { ...event, scope: this.sources.get(source)?.feed?.scope };
    return { ...retry, claims: retry.claims.map((claim) => ({ ...claim, item })) };
  }

  memo(key: MemoKey): unknown {
    return this.memos.get(key);
  }

  memoCount(set: number, kind: DocumentKind): number {
    return this.memos.count(under(set, kind));
  }

  blocksOf(key: MemoKey): Iterable<string> {
    return this.blocks.values(under(...key));
  }

  /** The id for a source or set that is not stored yet. */
  get nextOwnerId(): number {
    return this.counter("owner") + 1;
  }

  saveSource(source: SourceRecord): void {
    this.#saveOwner(source.id, () => this.sources.put(source.id, source));
  }

  saveSet(set: SetRecord): void {
    this.#saveOwner(set.id, () => this.sets.put(set.id, set));
  }

  #saveOwner(id: number, put: () => void): void {
    this.transaction(() => {
      put();
      if (id >= this.nextOwnerId) this.setCounter("owner", id);
    });
  }

  /** The packages that an unfinished round of a set has already been through. */
  unpackedPackages(set: number): string[] {
    return (this.meta.get(`unpacked:${set}`) as string[] | undefined) ?? [];
  }

  setUnpackedPackages(set: number, packages: string[]): void {
    const key = `unpacked:${set}`;
    this.transaction(() => (packages.length > 0 ? this.meta.put(key, packages) : this.meta.remove(key)));
  }

  setsOf(source: number): SetRecord[] {
    return [...this.sets.values()].filter((set) => set.source === source);
  }

  /** Its sets but for that of its linked files. */
  listedSetsOf(source: number): SetRecord[] {
    return this.setsOf(source).filter((set) => !set.linkedFiles);
  }

  totalsOf(id: number): Totals {
    return this.totals.get(id) ?? { files: 0, bytes: 0 };
  }

  /** The last number that a counter gave out. */
  counter(name: "owner" | "resource" | "journal" | "run"): number {
    return (this.meta.get(`counter:${name}`) as number | undefined) ?? 0;
  }

  setCounter(name: "owner" | "resource" | "journal" | "run", value: number): void {
    this.meta.put(`counter:${name}`, value);
  }

  forgetDocuments(set: number): void {
    this.memos.removeAll(under(set));
    this.blocks.removeAll(under(set));
  }

  removeSet(set: number): void {
    this.forgetDocuments(set);
    this.sets.remove(set);
    this.totals.remove(set);
  }

  /** Records that a run has begun, and returns the function that records its end. */
  startRun(command: RunRecord["command"]): (outcome: Pick<RunRecord, "ok" | "counts" | "error">) => void {
    const run = { command, started: Date.now() };
    const id = this.counter("run") + 1;
    this.transaction(() => {
      this.setCounter("run", id);
      this.runs.put(id, run);
      this.evidence.keepIfAudit(id - RUNS_KEPT);
      this.runs.remove(id - RUNS_KEPT);
    });
    return (outcome) => this.transaction(() => this.runs.put(id, { ...run, ended: Date.now(), ...outcome }));
  }
}

import { survivable } from "../../core/errors.js";
import type { CompoundItem } from "../../core/vocabulary.js";
import { flattened, inBatches } from "../../mirror/state/batches.js";
import type { Claim, Resource } from "../../mirror/state/records.js";
import type { IdSet, Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import { isMet } from "./compare.js";
import type { PlanContext } from "./context.js";
import { type FileTask, ItemChange, isCompound } from "./items.js";
import { TASK_CODEC } from "./task-codec.js";

/** Absences go first, to free their paths. Old failures go last, where they cannot hold up anything else. */
const STAGES = { absence: 0, change: 1, retry: 2 };

type Order = { stage: keyof typeof STAGES; time?: number; index?: number };
type QueueKey = [stage: number, time: number, index: number, serial: number];

/** All that is asked for one item, by its URL or id. */
export interface Task extends FileTask {
  /** Tasks from a listing have none, and run in the order of their URLs. */
  queueKey?: QueueKey;
  /** For a move: the task that removes the old URL. The two are committed together. */
  leaving?: FileTask;
}

/** A task as it was before a change, a URL that had none, or the id of a resource that was not confirmed. */
type Replaced = Task | string | number;

export interface Amount {
  count: number;
  bytes: number;
}

/** The work of one round, on disk. Change it inside `each` or `scratch.transaction`. */
export class Plan {
  /** How many tasks there are, and how many bytes they are known to need. */
  size = 0;
  bytes = 0;
  /** The sets that have claimed an absence, whatever has become of it. */
  readonly setsWithAbsences = new Set<number>();
  /** The resources that some document showed to be as we hold them. */
  readonly confirmed: IdSet;
  /** The sets whose listings have not changed, which confirms all their resources. */
  readonly confirmedSets = new Set<number>();
  /** By set, how far its documents reach without a gap, on the Source's clock. */
  readonly reach = new Map<number, number | undefined>();
  /** Set if something was left that only comparing the listings again will find. */
  compareAgain = false;
  /** How many tasks reuse held bytes, and whether files are going whose names others may have been waiting for. */
  reusing = 0;
  freesNames = false;
  readonly context: PlanContext;
  readonly scratch: Scratch;
  readonly #seqBefore;
  readonly #tasks;
  readonly #queue;
  readonly #needs = new Map<number, Amount>();
  /** The URL that was last found to have no task, as a caller that looks is usually about to set a claim. */
  #lastMissed: string | undefined;
  /** Set while changes may have to be taken back. */
  #replaced: Replaced[] | undefined;

  constructor(context: PlanContext, scratch: Scratch) {
    this.context = context;
    this.scratch = scratch;
    this.confirmed = scratch.idSet();
    this.#seqBefore = context.state.counter("journal");
    this.#tasks = scratch.table<string, Task>("tasks", TASK_CODEC);
    this.#queue = scratch.table<QueueKey, string>("queue");
  }

  /** Runs `work` on each item, in transactions, until it returns false. */
  each<T>(items: Iterable<T>, work: (item: T) => unknown): Promise<void> {
    return inBatches(this.scratch, this.context.signal, items, work);
  }

  /** Runs `work` on each batch as it comes. If the batches break off, each claim that it has set is taken back. */
  async allOrNothing<T>(batches: AsyncIterable<T>, work: (batch: T) => void): Promise<void> {
    const log = this.scratch.spool<Replaced[]>();
    try {
      for await (const batch of batches) {
        const replaced: Replaced[] = [];
        this.#replaced = replaced;
        this.scratch.transaction(() => {
          work(batch);
          if (replaced.length > 0) log.push(replaced.reverse());
        });
        this.#replaced = undefined;
      }
    } catch (error) {
      this.#replaced = undefined;
      survivable(error);
      await this.each(flattened<Replaced>(log.reversed()), (old) => this.#putBack(old));
      throw error;
    }
    if (log.length > 0) this.scratch.transaction(() => log.clear());
  }

  /** One that a portion of this very plan has brought is counted as created or updated, and not again. */
  confirm({ id, seq }: Resource): void {
    if (seq <= this.#seqBefore) this.confirmed.add(id);
  }

  confirms(resource: Resource | undefined): boolean {
    if (!resource) return false;
    return this.confirmed.has(resource.id) || resource.sets.some((set) => this.confirmedSets.has(set));
  }

  task(url: string): Task | undefined {
    if (this.size === 0 || url === this.#lastMissed) return undefined;
    const task = this.#tasks.get(keyOf(url));
    if (!task) this.#lastMissed = url;
    return task;
  }

  claimOf(url: string, set: number): Claim | undefined {
    return this.task(url)?.claims.find((claim) => claim.set === set);
  }

  /** What a set's tasks have to fetch. */
  needOf(set: number): Amount {
    return { count: 0, bytes: 0, ...this.#needs.get(set) };
  }

  /** What a task asks of each of its files. */
  filesOf(task: Task): FileTask[] {
    return isCompound(task) ? new ItemChange(this.context, task).files : task.leaving ? [task.leaving, task] : [task];
  }

  /**
   * Takes over the claims of an item on the retry list. With none, the task just takes it off that list. The one that
   * was `asked` longest ago goes first. Otherwise broken ones could have their host given up before its turn, every run.
   */
  carry(url: string, claims: Claim[], asked?: number): void {
    this.#store(undefined, { url, claims, carried: claims.map((claim) => claim.set) }, { stage: "retry", time: asked });
  }

  /** Replaces what the claim's set asks for a URL. `resource` is our record of that URL. */
  setClaim(url: string, claim: Claim, resource: Resource | undefined, order?: Order): void {
    const met = !claim.item && isMet(claim, resource);
    if (claim.kind === "absent") this.setsWithAbsences.add(claim.set);
    if (met && resource && claim.kind === "hold" && !this.confirmed.has(resource.id)) {
      this.#replaced?.push(resource.id);
      this.confirm(resource);
    }
    this.#revise(url, claim.set, met ? undefined : claim, order);
  }

  /** The same for a state of a compound item. */
  setItemClaim(set: number, item: CompoundItem): void {
    const { id: url, time } = item;
    const claim: Claim = { set, kind: item.absent ? "absent" : item.deleted ? "deleted" : "hold", versions: [], item };
    const change = new ItemChange(this.context, { url, claims: [claim] });
    if (change.isMet) {
      for (const resource of change.heldFiles()) this.confirm(resource);
      this.withdraw(url, set);
      return;
    }
    // A state that has failed before keeps its place among the retries.
    const retried = this.claimOf(url, set)?.item?.time === time;
    this.setClaim(url, claim, undefined, retried ? undefined : { stage: item.absent ? "absence" : "change", time });
  }

  withdraw(url: string, set: number): void {
    this.#revise(url, set, undefined);
  }

  /** Has a task try the bytes of a held file. With `leaving`, it also takes over the task that removes that file. */
  reuse(task: Task, reuse: NonNullable<Task["reuse"]>, leaving?: Task): void {
    if (leaving) this.remove(leaving);
    this.reusing++;
    this.#store(task, { ...task, reuse: { ...reuse, leaving: leaving !== undefined }, leaving });
  }

  /** Takes a task out, to be done ahead of the others. */
  remove(task: Task): void {
    this.#store(task, undefined);
  }

  /** Puts back a task that was taken out and could not be done. */
  restore(task: Task): void {
    this.#store(undefined, task);
  }

  /** The tasks that come from changes in a span of time. */
  changesBetween(from = 0, until = Number.MAX_SAFE_INTEGER): Generator<Task> {
    return this.#queued([STAGES.change, from], [STAGES.change, until + 1]);
  }

  /** Every task, in the order in which to apply them. */
  *tasks(): Generator<Task> {
    yield* this.#queued([STAGES.absence], [STAGES.retry]);
    for (const task of this.#tasks.values()) if (!task.queueKey) yield task;
    yield* this.#queued([STAGES.retry], [STAGES.retry + 1]);
  }

  *#queued(start: number[], end: number[]): Generator<Task> {
    for (const [key, url] of this.#queue.entries({ start, end })) {
      const task = this.task(url);
      if (task?.queueKey?.[3] === key[3]) yield task;
    }
  }

  #putBack(old: Replaced): void {
    if (typeof old === "number") this.confirmed.delete(old);
    else if (typeof old === "string") this.#store(this.task(old), undefined);
    else this.#store(this.task(old.url), old);
  }

  #revise(url: string, set: number, claim: Claim | undefined, order?: Order): void {
    const before = this.task(url);
    if (!before) {
      if (claim) this.#store(undefined, { url, claims: [claim] }, order);
      return;
    }
    const claims = before.claims.filter((other) => other.set !== set);
    if (claim) claims.push(claim);
    const carried = before.carried?.filter((other) => other !== set);
    this.#store(before, claims.length > 0 || carried ? { ...before, url, claims, carried } : undefined, order);
  }

  #store(before: Task | undefined, after: Task | undefined, order?: Order): void {
    this.#lastMissed = undefined;
    this.#replaced?.push(before ?? (after as Task).url);
    if (before) this.#count(before, -1);
    if (after) this.#count(after, 1);
    if (after && order) after.queueKey = [STAGES[order.stage], order.time ?? 0, order.index ?? 0, this.scratch.newId()];
    if (before?.queueKey !== after?.queueKey) {
      if (before?.queueKey) this.#queue.remove(before.queueKey);
      if (after?.queueKey) this.#queue.put(after.queueKey, after.url);
    }
    if (after) this.#tasks.put(keyOf(after.url), after);
    else if (before) this.#tasks.remove(keyOf(before.url));
  }

  #count(task: Task, sign: number): void {
    const bytes = sign * lengthOf(task);
    this.size += sign;
    this.bytes += bytes;
    for (const claim of task.claims) {
      if (!needsBytes(claim)) continue;
      const need = this.#needs.get(claim.set) ?? { count: 0, bytes: 0 };
      need.count += sign;
      need.bytes += bytes;
      this.#needs.set(claim.set, need);
    }
  }
}

export function needsBytes({ kind, doubt }: Claim): boolean {
  return kind === "hold" && !doubt;
}

/** The listed length of what a task may have to fetch. */
export function lengthOf(task: FileTask | undefined): number {
  const claim = task?.claims.find(({ kind }) => kind === "hold");
  if (claim?.item) return claim.item.files.reduce((sum, { version }) => sum + (version.length ?? 0), 0);
  return claim?.versions[0]?.length ?? 0;
}

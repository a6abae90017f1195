import type { Claim, Resource } from "../../mirror/state/records.js";
import type { IdSet, Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import { isMet } from "./compare.js";

/** Absences go first, to free their paths. Old failures go last, where they cannot hold up anything else. */
const STAGES = { absence: 0, change: 1, retry: 2 };

export type Turn = { stage: keyof typeof STAGES; time?: number; position?: number };
type QueueKey = [stage: number, time: number, position: number, ticket: number];

/** All that is asked for one URL. */
export interface Task {
  url: string;
  claims: Claim[];
  /** Present if the URL is on the retry list: the sets whose claims came from there and have not been renewed. */
  carried?: number[];
  /** Its place in the queue. Tasks from a listing have none, and run in the order of their URLs. */
  ticket?: number;
}

/** The work of one round, on disk. Change it inside `scratch.transaction`. */
export class Plan {
  /** How many tasks there are, and how many bytes they are known to need. */
  size = 0;
  bytes = 0;
  /** How many absences have been claimed, whatever has become of them. */
  absences = 0;
  /** The resources that some document showed to be as we hold them. */
  readonly confirmed: IdSet;
  /** By set, how far its documents reach without a gap, on the Source's clock. */
  readonly positions = new Map<number, number | undefined>();
  readonly scratch: Scratch;
  readonly #tasks;
  readonly #queue;
  readonly #confirmedSets = new Set<number>();
  #lastTicket = 0;

  constructor(scratch: Scratch) {
    this.scratch = scratch;
    this.confirmed = scratch.idSet();
    this.#tasks = scratch.table<string, Task>("tasks");
    this.#queue = scratch.table<QueueKey, string>("queue");
  }

  /** For a set whose listing has not changed. */
  confirmSet(set: number): void {
    this.#confirmedSets.add(set);
  }

  confirms(resource: Resource | undefined): boolean {
    return (
      resource !== undefined &&
      (this.confirmed.has(resource.id) || resource.sets.some((set) => this.#confirmedSets.has(set)))
    );
  }

  task(url: string): Task | undefined {
    return this.size === 0 ? undefined : this.#tasks.get(keyOf(url));
  }

  claimOf(url: string, set: number): Claim | undefined {
    return this.task(url)?.claims.find((claim) => claim.set === set);
  }

  /**
   * Takes over the claims of a failed URL. With none left, the task just takes it off the retry list. The longest since
   * it was `asked` goes first, or else enough broken ones would have their host given up before its turn, on every run.
   */
  carry(url: string, claims: Claim[], asked?: number): void {
    this.#store(undefined, { url, claims, carried: claims.map((claim) => claim.set) }, { stage: "retry", time: asked });
  }

  /** Makes `claim` its set's last word on a URL. `resource` is our record of that URL. */
  want(url: string, claim: Claim, resource: Resource | undefined, turn?: Turn): void {
    const met = isMet(claim, resource);
    if (claim.kind === "absent") this.absences++;
    if (met && resource && claim.kind === "hold") this.confirmed.add(resource.id);
    this.#revise(url, claim.set, met ? undefined : claim, turn);
  }

  withdraw(url: string, set: number): void {
    this.#revise(url, set, undefined);
  }

  /** Takes a task out, to be seen to ahead of the others. */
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
    for (const task of this.#tasks.values()) if (task.ticket === undefined) yield task;
    yield* this.#queued([STAGES.retry], [STAGES.retry + 1]);
  }

  *#queued(start: number[], end: number[]): Generator<Task> {
    for (const [key, url] of this.#queue.entries({ start, end })) {
      const task = this.task(url);
      if (task?.ticket === key[3]) yield task;
    }
  }

  #revise(url: string, set: number, claim: Claim | undefined, turn?: Turn): void {
    const before = this.task(url);
    const claims = before?.claims.filter((other) => other.set !== set) ?? [];
    if (claim) claims.push(claim);
    const carried = before?.carried?.filter((other) => other !== set);
    this.#store(
      before,
      claims.length > 0 || carried ? { url, claims, carried, ticket: before?.ticket } : undefined,
      turn,
    );
  }

  #store(before: Task | undefined, after: Task | undefined, turn?: Turn): void {
    this.size += Number(after !== undefined) - Number(before !== undefined);
    this.bytes += lengthOf(after) - lengthOf(before);
    if (after && turn) {
      after.ticket = ++this.#lastTicket;
      this.#queue.put([STAGES[turn.stage], turn.time ?? 0, turn.position ?? 0, after.ticket], after.url);
    }
    if (after) this.#tasks.put(keyOf(after.url), after);
    else if (before) this.#tasks.remove(keyOf(before.url));
  }
}

/** The listed length of what a task may have to fetch. */
export function lengthOf(task: Task | undefined): number {
  return task?.claims.find((claim) => claim.kind === "hold")?.versions[0]?.length ?? 0;
}

import { classify, survivable, throwIfAborted } from "../../core/errors.js";
import { inParallel } from "../../core/parallel.js";
import type { CommitResult, Operation } from "../../mirror/commit.js";
import { Committer } from "../../mirror/committer.js";
import type { Retry } from "../../mirror/state/records.js";
import { keyOf } from "../../mirror/state/table.js";
import type { SourceContext } from "../context.js";
import { lengthOf, type Plan, type Task } from "../plan/plan.js";
import { Decision, type Obtain } from "./decide.js";
import { isMismatch } from "./receive.js";
import { Ways } from "./ways.js";

/** How many tasks are under way at least. More than one host takes, so that other hosts and the disk have work. */
const MIN_WINDOW = 256;

interface Attempt {
  task: Task;
  /** Whether a document had shown the resource as unchanged, before another asked for work on it. */
  counted: boolean;
}

/** The times of a retry after one more failure, with `code`. */
export function retryTimes(before: Retry | undefined, code: string): Pick<Retry, "since" | "asked"> {
  return { since: before?.since ?? Date.now(), asked: code === "host-down" ? before?.asked : Date.now() };
}

/** Carries out a plan: each task ends committed, or on the retry list. */
export class Transfer {
  /** How many tasks failed for the first time in a way that a change at the Source would explain. */
  overtaken = 0;
  /** How many of the plan's confirmed resources turned out to need work. */
  unconfirmed = 0;
  /** Told of each task that has been committed. */
  onSettled: ((task: Task, operation: Operation) => void) | undefined;
  readonly #context;
  readonly #plan;
  readonly #repeat;
  readonly #committer: Committer<Attempt>;
  readonly #ways;
  /** The tasks that were taken out of the plan and done. */
  readonly #ahead = { count: 0, bytes: 0 };
  #rank = 0;
  #done = 0;
  #bytes = 0;

  constructor(context: SourceContext, plan: Plan, repeat: boolean) {
    this.#context = context;
    this.#plan = plan;
    this.#repeat = repeat;
    this.#ways = new Ways(context);
    this.#committer = new Committer(context.mirror, {
      committed: (attempt, [operation], [outcome]) =>
        operation && outcome && this.#committed(attempt, operation, outcome),
      displaced: ({ path, reason }) => {
        const what = reason === "foreign" ? "was not ours and was in the way" : "had been damaged or edited";
        context.reporter.warn(`${reason}-file`, `${path} ${what}. It is now in ${context.mirror.trash}.`);
      },
      failed: (error) => context.client.abort(classify(error)),
    });
  }

  /** Settles what needs no request, so that the rest can be weighed against a package. */
  async adoptAll(): Promise<void> {
    if (this.#context.mirror.bare) return;
    await this.each(this.#plan.tasks(), async (task) => {
      const decision = new Decision(this.#context, this.#plan, task);
      const operation = decision.withoutBytes() ?? (await decision.adopted(decision.wanted()));
      if (!operation) return;
      this.#plan.scratch.transaction(() => this.#plan.remove(task));
      this.#advanceAhead(task);
      await this.#submit(decision, task, operation, this.#rank++);
    });
  }

  /** Settles a task that has been taken out of the plan, with bytes from elsewhere. Throws if they do not serve. */
  async settle(task: Task, obtainer: (decision: Decision) => Obtain): Promise<void> {
    throwIfAborted(this.#context.options.signal);
    const rank = this.#rank++;
    const decision = new Decision(this.#context, this.#plan, task);
    const operation = decision.withoutBytes() ?? (await decision.withBytes(obtainer(decision)));
    this.#advanceAhead(task);
    await this.#submit(decision, task, operation, rank);
  }

  /** Fetches what is left in the plan, one by one. */
  run(): Promise<void> {
    return this.each(this.#plan.tasks(), (task) => this.#perform(task));
  }

  /** Works on many items at once. Whatever goes wrong, what has been verified by then is committed. */
  async each<T>(items: Iterable<T> | AsyncIterable<T>, work: (item: T) => Promise<void>): Promise<void> {
    const { client, mirror, options, source } = this.#context;
    if (options.delete === false && !source.keeps) {
      source.keeps = true;
      mirror.state.transaction(() => mirror.state.sources.put(source.id, source));
    }
    const stopOnFatal = (error: unknown): void => {
      try {
        survivable(error);
      } catch (fatal) {
        client.abort(fatal);
      }
    };
    try {
      await inParallel(items, Math.max(MIN_WINDOW, 4 * client.concurrency), work, stopOnFatal);
    } finally {
      await this.#committer.flush();
    }
  }

  async #perform(task: Task): Promise<void> {
    throwIfAborted(this.#context.options.signal);
    const rank = this.#rank++;
    const decision = new Decision(this.#context, this.#plan, task);
    let received = 0;
    const onBytes = (count: number): void => {
      received += count;
      this.#advance(0, count);
    };
    const obtain: Obtain = (wanted, validators) => this.#ways.obtain(decision, wanted, validators, onBytes);
    let operation: Operation | undefined;
    try {
      if (!this.#justFailed(task)) operation = decision.withoutBytes() ?? (await decision.withBytes(obtain));
    } catch (error) {
      const { code, message } = survivable(error);
      operation = this.#defer(task, code, message);
    }
    this.#advance(1, Math.max(lengthOf(task) - received, 0));
    if (operation) await this.#submit(decision, task, operation, rank);
  }

  #submit({ resource }: Decision, task: Task, operation: Operation, rank: number): Promise<void> | undefined {
    return this.#committer.add([operation], rank, { task, counted: this.#plan.confirms(resource) });
  }

  #advanceAhead(task: Task): void {
    this.#ahead.count++;
    this.#ahead.bytes += lengthOf(task);
    this.#advance(1, lengthOf(task));
  }

  #previousFailure({ url, carried }: Task): Retry | undefined {
    return carried && this.#context.mirror.state.retries.get([this.#context.source.id, keyOf(url)]);
  }

  #justFailed(task: Task): boolean {
    const retry = this.#repeat ? this.#previousFailure(task) : undefined;
    return (
      retry !== undefined &&
      retry.code !== "write-failed" &&
      JSON.stringify(retry.claims) === JSON.stringify(task.claims)
    );
  }

  #defer(task: Task, code: string, message: string): Operation {
    const { url, claims } = task;
    const before = this.#previousFailure(task);
    const news = JSON.stringify(before?.claims) !== JSON.stringify(claims);
    if (news && (isMismatch({ code }) || ["http-404", "http-410", "write-failed"].includes(code))) this.overtaken++;
    const attempts = before ? before.attempts + Number(!this.#repeat) : 1;
    const retry = { url, claims, code, message, attempts, ...retryTimes(before, code) };
    return { url, source: this.#context.source.id, kind: "defer", retry };
  }

  #committed(attempt: Attempt, operation: Operation, { change, failure }: CommitResult["outcomes"][number]): void {
    const { result } = this.#context;
    const { task, counted } = attempt;
    if (failure !== undefined) {
      void this.#committer.add(
        [this.#defer(task, "write-failed", `it could not be put in place: ${failure}`)],
        0,
        attempt,
      );
      return;
    }
    if (counted) this.unconfirmed++;
    if (operation.kind === "store") {
      // A repair leaves the journal alone, as the resource has not changed; but the file has.
      result[change ?? "updated"]++;
      result.bytes += operation.content.length;
    } else if (operation.kind === "remove") result.deleted++;
    else if (operation.kind === "adopt") {
      result.unchanged++;
      if (change) result.adopted++;
    } else if (operation.kind === "amend") {
      if (operation.changes.keptFor !== undefined) result.kept++;
      else if (counted || task.claims.some((claim) => claim.kind === "hold")) result.unchanged++;
    }
    this.onSettled?.(task, operation);
  }

  #advance(tasks: number, bytes: number): void {
    this.#done += tasks;
    this.#bytes += bytes;
    const total = this.#plan.size + this.#ahead.count;
    const listed = this.#plan.bytes + this.#ahead.bytes;
    const totalBytes = listed >= this.#bytes && listed > 0 ? listed : undefined;
    this.#context.reporter.progress({ phase: "transfer", done: this.#done, total, bytes: this.#bytes, totalBytes });
  }
}

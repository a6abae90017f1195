// Carries out the plan of a feed: each event ends committed, or on the retry list.
import { classify, survivable, throwIfAborted } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { parseDatetime } from "../../core/time.js";
import type { FeedEvent } from "../../core/vocabulary.js";
import type { CommitResult, Operation } from "../../mirror/commit.js";
import { Committer } from "../../mirror/committer.js";
import type { EntryRecord } from "../../mirror/state/records.js";
import type { Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import { Plan } from "../plan/plan.js";
import { addFailure } from "../result.js";
import { retryTimes, Transfer } from "../transfer/transfer.js";
import { type FeedContext, timeOf, withContact } from "./context.js";
import type { EntryChange } from "./entry.js";
import type { FeedPlan } from "./plan.js";

export class FeedTransfer {
  /** Told of each operation that has been committed. */
  onSettled: ((operation: Operation) => void) | undefined;
  /** Whether a kept file that was to go could not be removed. */
  stuck = false;
  readonly #context;
  readonly #plan;
  readonly #set;
  readonly #tasks;
  /** The tag is the change that is applied, or the entry whose kept files are removed. */
  readonly #committer: Committer<EntryChange | EntryRecord>;
  #rank = 0;
  #done = 0;
  /** Resolves once every change that has been begun is with the committer. */
  #turn: Promise<unknown> = Promise.resolve();

  constructor(context: FeedContext, scratch: Scratch, plan: FeedPlan, set: number) {
    const { mirror, reporter, client } = context;
    this.#context = context;
    this.#plan = plan;
    this.#set = set;
    this.#tasks = new Plan(scratch);
    this.#committer = new Committer(mirror, {
      committed: (subject, operations, outcomes) => this.#committed(subject, operations, outcomes),
      displaced: ({ path, reason }) =>
        reporter.warn(`${reason}-file`, `${path} was not as rsmirror left it. It is now in ${mirror.trash}.`),
      failed: (error) => client.abort(classify(error)),
    });
  }

  async run(): Promise<void> {
    const { source, options } = this.#context;
    try {
      await new Transfer(this.#context, this.#tasks, false).each(this.#plan.changes(), (change) => this.#apply(change));
      await this.#committer.flush();
      for (const record of this.#plan.clearances()) {
        throwIfAborted(options.signal);
        const { id, kept = [] } = record;
        const removals = kept.map(
          ({ key }): Operation => ({ url: key, source: source.id, kind: "remove", entry: { id } }),
        );
        await this.#committer.add([...removals, this.#rewrite({ ...record, kept: undefined })], this.#rank++, record);
      }
    } finally {
      await this.#committer.flush();
    }
  }

  /** Entries are fetched side by side, and committed in the order in which they were begun. */
  async #apply(change: EntryChange): Promise<void> {
    const { options, reporter, result } = this.#context;
    throwIfAborted(options.signal);
    const [earlier, rank] = [this.#turn, this.#rank++];
    let pass = (): void => {};
    this.#turn = new Promise<void>((resolve) => {
      pass = resolve;
    });
    let backlog: Promise<void> | undefined;
    try {
      const operations = await this.#operations(change);
      reporter.progress({ phase: "transfer", done: ++this.#done, total: this.#plan.size, bytes: result.bytes });
      await earlier;
      backlog = this.#committer.add(operations, rank, change);
    } finally {
      pass();
    }
    await backlog;
  }

  async #operations(change: EntryChange): Promise<Operation[]> {
    const { event } = change;
    if (change.superseded) return [{ url: event.id, source: this.#context.source.id, kind: "settle" }];
    try {
      this.#checkTimes(change);
      return await change.operations(this.#tasks, this.#set, this.#plan.damaged);
    } catch (error) {
      const { code, message } = survivable(error);
      return [this.#defer(event, code, message)];
    }
  }

  #checkTimes({ event, record }: EntryChange): void {
    if (record?.updated === undefined || event.deleted || event.time <= timeOf(record)) return;
    if (event.time > (parseDatetime(event.published ?? "") ?? -Infinity)) return;
    const message = `${quoted(event.id)} has changed, but its updated is not after its published. Is its id reused?`;
    this.#context.reporter.warn("updated-not-after-published", message);
  }

  /** Stores a record, and leaves the entry on the retry list if it is there. */
  #rewrite(record: EntryRecord): Operation {
    return { url: "", source: this.#context.source.id, kind: "settle", entry: { id: record.id, record } };
  }

  #defer(event: FeedEvent, code: string, cause: string): Operation {
    const { mirror, source } = this.#context;
    const before = mirror.state.retries.get([source.id, keyOf(event.id)]);
    const attempts = (before?.attempts ?? 0) + 1;
    const claims = [{ set: this.#set, kind: "hold" as const, versions: [] }];
    const message = withContact(this.#context, cause);
    const retry = { url: event.id, claims, code, message, attempts, ...retryTimes(before, code), event };
    return { url: event.id, source: source.id, kind: "defer", retry };
  }

  #committed(subject: EntryChange | EntryRecord, operations: Operation[], outcomes: CommitResult["outcomes"]): void {
    const { result } = this.#context;
    for (const [index, operation] of operations.entries()) {
      const { change, failure } = outcomes[index] ?? {};
      if (failure !== undefined) continue;
      if (operation.kind === "store") {
        result[change ?? "updated"]++;
        result.bytes += operation.content.length;
      } else if (operation.kind === "remove") result.deleted += Number(change !== undefined);
      else if (operation.kind === "adopt") {
        result.unchanged++;
        if (change) result.adopted++;
      } else if (operation.kind === "amend") {
        if (operation.changes.keptFor !== undefined) result.kept++;
        else if (operation.changes.sets?.length) result.unchanged++;
      }
      this.onSettled?.(operation);
    }
    const failure = outcomes.find((outcome) => outcome.failure !== undefined)?.failure;
    if (failure === undefined) return;
    if ("event" in subject) {
      const retry = this.#defer(subject.event, "write-failed", `it could not be put in place: ${failure}`);
      void this.#committer.add([this.#rewrite(subject.unfinished()), retry], 0, subject);
      return;
    }
    this.stuck = true;
    addFailure(result, { url: subject.id, code: "write-failed", message: `it could not be removed: ${failure}` });
    void this.#committer.add([this.#rewrite(subject)], 0, subject);
  }
}

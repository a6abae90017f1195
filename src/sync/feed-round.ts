// One pass over a feed: read it, weigh the deletions, apply the events oldest first, then move the position.
import { classify, RsmirrorError, survivable, throwIfAborted } from "../core/errors.js";
import { plural, quoted } from "../core/text.js";
import { formatDatetime, parseDatetime } from "../core/time.js";
import type { FeedEvent, FeedReader } from "../core/vocabulary.js";
import type { CommitResult, Operation } from "../mirror/commit.js";
import { Committer } from "../mirror/committer.js";
import { Tree } from "../mirror/files.js";
import type { EntryRecord, Resource, SetRecord } from "../mirror/records.js";
import { Scratch } from "../mirror/scratch.js";
import { keyOf, under } from "../mirror/table.js";
import { inBatches } from "./batches.js";
import { heldVersion } from "./compare.js";
import type { SourceContext } from "./context.js";
import { EntryChange } from "./feed-entry.js";
import { type FeedMemo, FeedWalk, timeOf, withContact } from "./feed-walk.js";
import { tooManyDeletions } from "./guard.js";
import { DEFAULT_BASELINE_EVERY } from "./options.js";
import { Plan } from "./plan.js";
import { MAX_LISTED } from "./result.js";
import { selectionChanged } from "./sources.js";
import { Transfer } from "./transfer.js";

export class FeedRound {
  readonly walk: FeedWalk;
  /** Why the whole chain is read, if it is. */
  readonly baseline: string | undefined;
  withheld = 0;
  /** Whether a file must be fetched again, whatever its record says. */
  damaged: (resource: Resource) => boolean;
  /** Told of each operation that has been committed. */
  onSettled: ((operation: Operation) => void) | undefined;
  readonly #context;
  readonly #scratch;
  readonly #queue;
  /** The files that an earlier run kept, and this one may remove. */
  readonly #kept;
  #set: SetRecord | undefined;

  constructor(context: SourceContext, read: FeedReader, thorough = false) {
    const { mirror, source, options } = context;
    const { state } = mirror;
    const [set] = state.setsOf(source.id);
    this.#context = context;
    this.#set = set;
    this.#scratch = new Scratch(mirror.scratchPath());
    this.#queue = this.#scratch.table<[number, number], string>("order");
    this.#kept = this.#scratch.table<string, string>("kept");
    if (set?.baselineAt === undefined) this.baseline = "the feed has not been read whole yet";
    else if (thorough || options.baseline) this.baseline = "it was asked for";
    else if (set.baselineDue || selectionChanged(state, source)) this.baseline = "the selection has changed";
    else if (Date.now() - set.baselineAt >= (options.baselineEvery ?? DEFAULT_BASELINE_EVERY)) {
      this.baseline = "the last one is too old";
    }
    const recall = (feed: string): FeedMemo =>
      (set && !this.baseline && (state.memos.get([set.id, "changes", keyOf(feed)]) as FeedMemo)) || {};
    this.walk = new FeedWalk(context, this.#scratch, read, recall);
    this.damaged = ({ path }) => options.baseline === true && !new Tree(mirror.root).file(path);
  }

  async read(url: string): Promise<void> {
    try {
      await this.walk.run(url);
    } catch (error) {
      const { code, message } = survivable(error);
      throw new RsmirrorError(code, `${url}: ${withContact(this.#context, message)}.`, { cause: error });
    }
  }

  /** Adds what failed before and what is absent, and queues whatever needs work. */
  async plan(guarded = true): Promise<void> {
    const { mirror, source, options, result } = this.#context;
    const { state } = mirror;
    const { walk } = this;
    const each = <T>(items: Iterable<T>, work: (item: T) => void): Promise<void> =>
      inBatches(this.#scratch, options.signal, items, work);
    const unlisted = ({ id, feed = "" }: { id: string; feed?: string }): boolean =>
      !walk.events.get(keyOf(id)) && walk.listsAll(feed);
    const absence = ({ id, feed = "" }: { id: string; feed?: string }): FeedEvent => {
      const time = parseDatetime(walk.head?.updated ?? "") ?? Date.now();
      return { id, feed, time, updated: formatDatetime(time), deleted: true, absent: true, files: [] };
    };
    const records = (): Iterable<EntryRecord> => state.entries.values(under(source.id));
    const whole = walk.head !== undefined && (this.baseline || walk.feeds.size > 1 || walk.feeds.get("")?.complete);
    let absent = 0;
    await each(whole ? records() : [], (record) => {
      if (unlisted(record)) absent += record.files.length;
    });
    await each(source.keeps && options.delete !== false ? state.resources.values() : [], ({ url, keptFor }) => {
      if (keptFor === source.id) this.#kept.put(keyOf(url), url);
    });
    absent += this.#kept.size;
    const held = state.totalsOf(source.id).files + this.#kept.size;
    if (guarded && options.delete !== false && tooManyDeletions(absent, held, options.maxDelete)) {
      this.withheld = absent;
      this.#context.reporter.warn(
        "deletions-withheld",
        `The entries that ${source.url} no longer lists have ${plural(absent, "file")}. None was removed. ` +
          `If they are really gone, run again with --max-delete ${absent}; to keep them, with --no-delete.`,
      );
    }
    await each(state.retries.values(under(source.id)), ({ event }) => {
      if (event && !unlisted(event)) walk.offer(event);
      else if (event && !state.entries.get([source.id, keyOf(event.id)])?.files.length) walk.offer(absence(event));
    });
    await each(whole ? records() : [], (record) => {
      if (record.deleted !== undefined || walk.events.get(keyOf(record.id))) return;
      if (!unlisted(record)) this.#recover(record);
      else if (this.withheld === 0) walk.offer(absence(record));
    });
    await each(walk.events.values(), (event) => {
      const change = new EntryChange(this.#context, event);
      if (this.#needsWork(change)) this.#queue.put([event.time, this.#scratch.newId()], event.id);
      else if (!event.deleted) result.unchanged += change.files.size;
    });
  }

  /** What needs work, oldest first. */
  *changes(): Generator<EntryChange> {
    for (const id of this.#queue.values()) {
      yield new EntryChange(this.#context, this.walk.events.get(keyOf(id)) as FeedEvent);
    }
  }

  /** For a dry run: counts what `execute` would do. */
  preview(): void {
    const { result, mirror, options } = this.#context;
    result.planned ??= [];
    const { planned } = result;
    const note = (action: "create" | "update" | "delete", key: string): void => {
      result[`${action}d`]++;
      if (planned.length < MAX_LISTED) planned.push({ action, url: key.replace(/#.*/, "") });
    };
    for (const change of this.changes()) {
      if (change.superseded) continue;
      for (const key of change.differing()) note(mirror.state.resource(key) ? "update" : "create", key);
      if (options.delete === false) result.kept += change.leaving().length;
      else for (const key of change.leaving()) note("delete", key);
    }
  }

  /** The position moves only after every event is committed or on the retry list. */
  async execute(): Promise<void> {
    const { mirror, source, options, reporter, client, result } = this.#context;
    const { state } = mirror;
    const set = this.#storedSet();
    const plan = new Plan(this.#scratch);
    const committer: Committer<FeedEvent | undefined> = new Committer(mirror, {
      committed: (event, operations, outcomes) => {
        const failure = this.#count(operations, outcomes);
        if (failure === undefined || !event) return;
        void committer.add([this.#defer(event, "write-failed", `it could not be put in place: ${failure}`)], 0, event);
      },
      displaced: ({ path, reason }) =>
        reporter.warn(`${reason}-file`, `${path} was not as rsmirror left it. It is now in ${mirror.trash}.`),
      failed: (error) => client.abort(classify(error)),
    });
    let started = 0;
    let done = 0;
    try {
      await new Transfer(this.#context, plan, false).each(this.changes(), async (change) => {
        throwIfAborted(options.signal);
        const { event } = change;
        const rank = started++;
        let operations: Operation[] = [{ url: event.id, source: source.id, kind: "settle" }];
        try {
          this.#checkTimes(change);
          if (!change.superseded) operations = await change.operations(plan, set.id, this.damaged);
        } catch (error) {
          const { code, message } = survivable(error);
          operations = [this.#defer(event, code, message)];
        }
        reporter.progress({ phase: "transfer", done: ++done, total: this.#queue.size, bytes: result.bytes });
        await committer.add(operations, rank, event);
      });
      await committer.flush();
      for (const url of this.withheld === 0 ? this.#kept.values() : []) {
        if (state.resource(url)?.keptFor !== source.id) continue;
        await committer.add([{ url, source: source.id, kind: "remove" }], 0, undefined);
      }
    } finally {
      await committer.flush();
    }
    mirror.assertWritable();
    if (source.keeps && options.delete !== false && this.withheld === 0) {
      source.keeps = undefined;
      state.transaction(() => state.sources.put(source.id, source));
    }
    if (this.walk.failures.length + this.withheld > 0 || !this.walk.head) return;
    state.transaction(() => {
      if (this.baseline) state.forgetDocuments(set.id);
      for (const [feed, { memo }] of this.walk.feeds.entries()) state.memos.put([set.id, "changes", feed], memo);
      const baselineAt = this.baseline ? Date.now() : set.baselineAt;
      const position = this.walk.feeds.get("")?.memo.position;
      state.sets.put(set.id, { ...set, position, baselineAt, baselineDue: undefined });
    });
  }

  close(): Promise<void> {
    return this.#scratch.close();
  }

  #needsWork(change: EntryChange): boolean {
    const { mirror, source } = this.#context;
    if (mirror.state.retries.get([source.id, keyOf(change.event.id)])) return true;
    if (change.superseded) return false;
    if (change.news) return true;
    if (!this.baseline) return false;
    return change.dropped.length + change.differing().length > 0 || this.#hasDamage([...change.files.keys()]);
  }

  #hasDamage(keys: string[]): boolean {
    return keys.some((key) => {
      const resource = this.#context.mirror.state.resource(key);
      return resource !== undefined && this.damaged(resource);
    });
  }

  /** A damaged entry that the feed no longer shows is fetched from where it came. */
  #recover(record: EntryRecord): void {
    const { id, feed = "", updated = "", published, title, summary, parts = [] } = record;
    if (!this.#hasDamage(record.files) || parts.some(({ url }) => url === undefined)) return;
    const files = parts.map(({ type, ...part }, index) => {
      const resource = this.#context.mirror.state.resource(record.files[index] ?? "");
      return { ...part, version: resource ? heldVersion(resource) : { hashes: {}, type } };
    });
    this.walk.offer({ id, feed, time: timeOf(record), updated, published, title, summary, files });
  }

  #checkTimes({ event, record }: EntryChange): void {
    if (!record || record.deleted !== undefined || event.deleted || event.time <= timeOf(record)) return;
    if (event.time > (parseDatetime(event.published ?? "") ?? -Infinity)) return;
    const message = `${quoted(event.id)} has changed, but its updated is not after its published. Is its id reused?`;
    this.#context.reporter.warn("updated-not-after-published", message);
  }

  #storedSet(): SetRecord {
    const { mirror, source } = this.#context;
    const { state } = mirror;
    const id = this.#set?.id ?? state.counter("owner") + 1;
    const set = { ...state.sets.get(id), id, source: source.id, url: source.feed?.url ?? source.url };
    if (this.#set?.url === set.url) return set;
    this.#set = set;
    state.transaction(() => {
      state.sets.put(id, set);
      state.setCounter("owner", Math.max(id, state.counter("owner")));
    });
    return set;
  }

  #defer(event: FeedEvent, code: string, cause: string): Operation {
    const { mirror, source } = this.#context;
    const { attempts = 0, since = Date.now() } = mirror.state.retries.get([source.id, keyOf(event.id)]) ?? {};
    const claims = [{ set: this.#set?.id ?? 0, kind: "hold" as const, versions: [] }];
    const message = withContact(this.#context, cause);
    const retry = { url: event.id, claims, code, message, attempts: attempts + 1, since, event };
    return { url: event.id, source: source.id, kind: "defer", retry };
  }

  /** Returns the first failure, if there is one. */
  #count(operations: Operation[], outcomes: CommitResult["outcomes"]): string | undefined {
    const { result } = this.#context;
    for (const [index, operation] of operations.entries()) {
      const { change, failure } = outcomes[index] ?? {};
      if (failure !== undefined) continue;
      if (operation.kind === "store") result.bytes += operation.content.length;
      if (operation.kind === "store" || operation.kind === "remove") result[change ?? "updated"]++;
      else if (operation.kind === "amend") result[operation.changes.keptFor === undefined ? "unchanged" : "kept"]++;
      else if (operation.kind === "adopt") {
        result.unchanged++;
        if (change) result.adopted++;
      }
      this.onSettled?.(operation);
    }
    return outcomes.find(({ failure }) => failure !== undefined)?.failure;
  }
}

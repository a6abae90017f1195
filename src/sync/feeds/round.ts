// One pass over a feed: read it, plan, apply the events, then move the position.
import { RsmirrorError, survivable } from "../../core/errors.js";
import type { Operation } from "../../mirror/commit.js";
import type { SetRecord } from "../../mirror/state/records.js";
import { Scratch } from "../../mirror/state/scratch.js";
import { keyOf, under } from "../../mirror/state/table.js";
import { DEFAULT_BASELINE_EVERY } from "../options.js";
import { selectionChanged } from "../sources.js";
import { type FeedContext, withContact } from "./context.js";
import { FeedPlan } from "./plan.js";
import { FeedTransfer } from "./transfer.js";
import { type FeedMemo, FeedWalk, OWN_FEED } from "./walk.js";

export class FeedRound {
  readonly walk: FeedWalk;
  readonly plan: FeedPlan;
  /** Why the whole chain is read, if it is. */
  readonly baseline: string | undefined;
  readonly #context;
  readonly #url;
  readonly #scratch;

  /** `url` is that of the subscription document. */
  constructor(context: FeedContext, url: string, thorough = false) {
    const { mirror, source, options } = context;
    const { state } = mirror;
    const [set] = state.setsOf(source.id);
    this.#context = context;
    this.#url = url;
    this.#scratch = new Scratch(mirror.scratchPath());
    if (set?.baselineAt === undefined) this.baseline = "the feed has not been read whole yet";
    else if (thorough || options.baseline) this.baseline = "it was asked for";
    else if (set.url !== url || set.baselineDue === "unfinished") this.baseline = "the feed has moved";
    else if (set.baselineDue || selectionChanged(state, source)) this.baseline = "the selection has changed";
    else if (Date.now() - set.baselineAt >= (options.baselineEvery ?? DEFAULT_BASELINE_EVERY)) {
      this.baseline = "the last one is too old";
    }
    const recall = (feed: string): FeedMemo => {
      const memo = (set && (state.memos.get([set.id, "changes", keyOf(feed)]) as FeedMemo | undefined)) ?? {};
      return feed === OWN_FEED ? { ...memo, position: set?.position } : memo;
    };
    this.walk = new FeedWalk(context, this.#scratch, recall, this.baseline !== undefined);
    this.plan = new FeedPlan(context, this.#scratch, this.walk, this.baseline !== undefined);
  }

  async read(): Promise<void> {
    try {
      await this.walk.run(this.#url);
    } catch (error) {
      const { code, message } = survivable(error);
      throw new RsmirrorError(code, `${this.#url}: ${withContact(this.#context, message)}.`, { cause: error });
    }
  }

  /** The position moves only after every event is committed or on the retry list. */
  async execute(onSettled?: (operation: Operation) => void): Promise<void> {
    const { mirror, source, options } = this.#context;
    const { state } = mirror;
    const { walk, plan } = this;
    const set = this.#storedSet();
    const transfer = new FeedTransfer(this.#context, this.#scratch, plan, set.id);
    transfer.onSettled = onSettled;
    await transfer.run();
    mirror.assertWritable();
    if (source.keeps && options.delete !== false && plan.withheld === 0 && !transfer.stuck) {
      source.keeps = undefined;
      state.transaction(() => state.sources.put(source.id, source));
    }
    if (walk.failures.length + plan.withheld > 0 || !walk.head) return;
    state.transaction(() => {
      for (const [feed, { memo }] of walk.feeds.entries()) state.memos.put([set.id, "changes", feed], memo);
      const baselineAt = this.baseline ? Date.now() : set.baselineAt;
      const position = walk.feeds.get(OWN_FEED)?.memo.position;
      state.sets.put(set.id, { ...set, position, baselineAt, baselineDue: undefined });
    });
  }

  close(): Promise<void> {
    return this.#scratch.close();
  }

  /** Notes beforehand what the next run must know if this one is cut short. */
  #storedSet(): SetRecord {
    const { mirror, source } = this.#context;
    const { state } = mirror;
    const url = this.#url;
    const [before] = state.setsOf(source.id);
    const set: SetRecord = before ? { ...before, url } : { id: state.counter("owner") + 1, source: source.id, url };
    if (before && before.url !== url) set.baselineDue = "unfinished";
    if (before?.url === url && !this.walk.head) return set;
    state.transaction(() => {
      state.sets.put(set.id, set);
      state.setCounter("owner", Math.max(set.id, state.counter("owner")));
      // The feed may return to its old bytes, and a sub-feed that is dropped may return with its old time.
      for (const [key, memo] of state.memos.entries(under(set.id))) {
        if (key[2] === OWN_FEED) state.memos.remove(key);
        else if (this.walk.dropsSubfeed(key[2])) state.memos.put(key, { fingerprint: (memo as FeedMemo).fingerprint });
      }
    });
    return set;
  }
}

// From a walk along a feed to the items that the engine is to apply.
import { quoted } from "../../core/text.js";
import { formatDatetime, parseDatetime } from "../../core/time.js";
import type {
  ChangeQuery,
  ChangeSink,
  Changes,
  CompoundItem,
  HeldItem,
  ItemDescription,
} from "../../core/vocabulary.js";
import type { FeedEvent } from "./events.js";
import { beats, type FeedMemo, FeedWalk, OWN_FEED, type WalkRequest } from "./walk.js";

function warnOfReusedId({ holdings, context }: WalkRequest, { id, time, published, deleted }: FeedEvent): void {
  if (deleted || time > (parseDatetime(published ?? "") ?? Number.NEGATIVE_INFINITY)) return;
  const held = holdings.item(id);
  if (!held || held.deleted || held.updated === undefined || time <= held.time) return;
  const message = `${quoted(id)} has changed, but its <updated> is not after its <published>. The feed may have reused its id.`;
  context.warn("updated-not-after-published", message);
}

/** The one state of each entry that counts: its absence, or else its newest event. */
function* itemsOf(request: WalkRequest, walk: FeedWalk): Generator<CompoundItem> {
  const { holdings, workingMap } = request;
  const time = parseDatetime(walk.head?.updated ?? "") ?? Date.now();
  const absence = ({ id, feed }: ItemDescription): CompoundItem => {
    return { id, feed, time, updated: formatDatetime(time), deleted: true, absent: true, files: [] };
  };
  // A tombstone from before the state that we know, as in a sub-feed that the entry has left, says nothing about it.
  const isAbsent = ({ id, feed, time }: HeldItem | CompoundItem): boolean => {
    const event = walk.event(id);
    return (!event || (event.deleted === true && event.time < time)) && walk.listsAll(feed);
  };
  /** The entries for which something else counts than what the walk has found, or failed to find. */
  const decided = workingMap<true>();
  // What has failed before may be later than what the feed still shows. A complete feed, though, has the last word.
  for (const pending of holdings.pending()) {
    const event = walk.event(pending.id);
    if (isAbsent(pending)) yield absence(pending);
    else if (event && (walk.listsAll(pending.feed) || !beats({ event: pending }, { event }))) continue;
    decided.set(pending.id, true);
  }
  for (const held of walk.showsAbsence ? holdings.items() : []) {
    if (held.deleted || !isAbsent(held) || decided.get(held.id)) continue;
    decided.set(held.id, true);
    yield absence(held);
  }
  for (const event of walk.events()) {
    if (decided.get(event.id)) continue;
    warnOfReusedId(request, event);
    const { carried: _, ...item } = event;
    yield { ...item, scope: walk.scope };
  }
}

export async function readChanges(request: WalkRequest, sink: ChangeSink, query: ChangeQuery): Promise<Changes> {
  const recall = (feed: string): FeedMemo => {
    const memo = sink.recall<FeedMemo>(feed) ?? {};
    return feed === OWN_FEED ? { ...memo, position: query.since } : memo;
  };
  const walk = new FeedWalk(request, recall, query.baseline === true);
  await walk.run();
  // The subscription document has not changed.
  if (!walk.head) {
    sink.remember(OWN_FEED, recall(OWN_FEED));
    return { documents: 1, failures: [] };
  }
  // If the round is cut short, the feed may return to its old bytes, and a dropped sub-feed with its old time.
  sink.forget(OWN_FEED);
  const items = function* (): Generator<CompoundItem> {
    for (const item of itemsOf(request, walk)) {
      if (item.absent && item.feed !== undefined && walk.dropsSubfeed(item.feed)) sink.forget(item.feed);
      yield item;
    }
  };
  await sink.compound(items());
  for (const { id, memo } of walk.feeds.values()) sink.remember(id, memo);
  const { failures } = walk;
  return { documents: 1, failures, until: failures.length === 0 ? walk.feeds.get(OWN_FEED)?.memo.position : undefined };
}

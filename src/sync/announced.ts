// Changes that a Source has pushed to us. They take a pull's way from the plan on, but speak only of their own URLs:
// no set is dropped, nothing counts as absent, and what is remembered of documents stays.
import { DAY, latestOf } from "../core/time.js";
import type { Change } from "../core/vocabulary.js";
import type { SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { keyOf } from "../mirror/state/table.js";
import type { SourceContext } from "./context.js";
import { inBatches } from "./plan/batches.js";
import { ChangeLog } from "./plan/change-log.js";
import { Plan } from "./plan/plan.js";
import { claimOfChange } from "./plan/resolve.js";
import { Transfer } from "./transfer/transfer.js";

export interface Announcement {
  /** Oldest first. */
  changes: Change[];
  /** Where the set's position is to be afterwards. */
  until: number;
  /** Whether changes before these may have been missed. */
  afterGap: boolean;
}

async function fill(context: SourceContext, plan: Plan, set: SetRecord, changes: Change[]): Promise<void> {
  const { mirror, source, options } = context;
  const log = new ChangeLog(context, plan, set, false);
  async function* batches(): AsyncGenerator<Change[]> {
    yield changes;
  }
  await log.read("notification", batches(), () => undefined);
  await inBatches(plan.scratch, options.signal, log.drain(), (last) => {
    const { url, time } = last.change;
    const resource = mirror.state.resource(url);
    // Settling a URL takes it off the retry list, so what is still asked for it must come along.
    const retry = mirror.state.retries.get([source.id, keyOf(url)]);
    if (retry) plan.carry(url, retry.claims);
    const claim = claimOfChange(set.id, last, resource, set.position);
    claim.repair = plan.claimOf(url, set.id)?.repair;
    plan.want(url, claim, resource, { stage: "change", time, position: last.position });
  });
}

/** The position moves once each change is committed or on the retry list. */
export async function applyAnnounced(
  context: SourceContext,
  set: SetRecord,
  announcement: Announcement,
): Promise<void> {
  const { mirror } = context;
  const { changes, until, afterGap } = announcement;
  const plan = new Plan(new Scratch(mirror.scratchPath()));
  try {
    await fill(context, plan, set, changes);
    await new Transfer(context, plan, false).run();
  } finally {
    await plan.scratch.close();
  }
  const after = { ...set, position: latestOf(set.position, until), roundEnded: Date.now() };
  // The new position hides the gap from the next pull, so a later listing must make up for it.
  if (afterGap) after.baselineBy ??= Date.now() + DAY;
  mirror.assertWritable();
  mirror.state.transaction(() => mirror.state.sets.put(set.id, after));
}

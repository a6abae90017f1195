// Changes that a Source has pushed to us. They are planned and applied like those of a pull, but speak only of their
// own URLs: no set is dropped, nothing counts as absent, and what is remembered of documents stays.
import type { Change } from "../core/vocabulary.js";
import type { SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { ChangeLog } from "./plan/change-log.js";
import { Plan } from "./plan/plan.js";
import { afterNotification } from "./plan/progress.js";
import { claimOfChange } from "./plan/resolve.js";
import type { Session } from "./session.js";
import { followLinks } from "./sync-source.js";
import { Transfer } from "./transfer/transfer.js";

export interface Announcement {
  /** Oldest first. */
  changes: Change[];
  /** Where the set's position is to be afterwards. */
  until: number;
  /** Whether changes before these may have been missed. */
  afterGap: boolean;
}

/** The position moves once each change is committed or on the retry list. */
export async function applyAnnounced(session: Session, set: SetRecord, announcement: Announcement): Promise<void> {
  const { mirror, source } = session;
  const { changes, until, afterGap } = announcement;
  const plan = new Plan(session.planning, new Scratch(mirror.scratchPath()));
  async function* items(): AsyncGenerator<Change[]> {
    yield changes;
  }
  try {
    const log = new ChangeLog(plan, set, false);
    await log.read({ url: "notification", items: items(), memo: () => undefined });
    await log.addToPlan((last, resource) => {
      // Settling a URL takes it off the retry list, so what is still asked for it must come along.
      const retry = mirror.state.retry(source.id, last.change.url);
      if (retry) plan.carry(retry.url, retry.claims);
      return claimOfChange(set.id, last, resource, set.position);
    });
    await new Transfer(session.transfersOf(), plan).run();
  } finally {
    await plan.scratch.close();
  }
  mirror.assertWritable();
  mirror.state.saveSet(afterNotification(set, until, afterGap, Date.now()));
  session.tally.withheld(await followLinks(session, undefined, "notification"));
}

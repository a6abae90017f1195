// With --follow, two more rounds come after those over a source's lists: one visits landing pages, and one fetches the
// files that they link to. The linked files are a set of their own, so that no listing takes them for absent.
import type { Failure } from "../core/reporter.js";
import type { Offer } from "../core/vocabulary.js";
import type { Operation } from "../mirror/commit.js";
import { inBatches } from "../mirror/state/batches.js";
import type { SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { DEFAULT_BASELINE_EVERY } from "./options.js";
import { guardDeletions, type MaxDelete } from "./plan/guard.js";
import { claimLinkedFiles, claimVisits, type VisitSettings } from "./plan/linked.js";
import { Plan } from "./plan/plan.js";
import { afterWholeHistory, isOwed, stateOf } from "./plan/progress.js";
import type { AnyRound, RoundSettings } from "./round.js";
import type { Session } from "./session.js";
import { selectionChanged } from "./sources.js";
import type { LinkHook } from "./transfer/context.js";
import { Transfer } from "./transfer/transfer.js";

function setOfLinkedFiles({ mirror, source }: Session): SetRecord | undefined {
  return mirror.state.setsOf(source.id).find((set) => set.linkedFiles);
}

/** Whether the source follows links, or has files from when it did. */
export function hasLinkedFiles(session: Session): boolean {
  return session.source.selection.follow !== undefined || setOfLinkedFiles(session) !== undefined;
}

abstract class LinkRound implements AnyRound {
  readonly plan: Plan;
  readonly transfer: Transfer;
  readonly failures: Failure[] = [];
  abstract readonly confirmed: number;
  withheld = 0;
  protected readonly session: Session;

  constructor(session: Session, offer: Offer, { damaged }: Pick<RoundSettings, "damaged">) {
    this.session = session;
    this.plan = new Plan({ ...session.planning, damaged }, new Scratch(session.mirror.scratchPath()));
    this.transfer = new Transfer(this.context(offer), this.plan);
  }

  protected abstract context(offer: Offer): Session["transfers"];
  abstract read(): Promise<void>;

  async guard(maxDelete: MaxDelete): Promise<void> {
    const { mirror, source } = this.session;
    this.withheld = await guardDeletions(this.plan, mirror.state.totalsOf(source.id).files, maxDelete);
  }

  apply(): Promise<void> {
    return this.transfer.run();
  }

  close(): Promise<void> {
    return this.plan.scratch.close();
  }
}

export class VisitRound extends LinkRound {
  /** The round over the lists has counted the pages. */
  readonly confirmed = 0;
  readonly #settings: VisitSettings;

  constructor(session: Session, offer: Offer, pages: VisitSettings["pages"]) {
    super(session, offer, {});
    const every = session.options.baselineEvery ?? DEFAULT_BASELINE_EVERY;
    // Until its files have been fetched once, some pages may never have been read under these options.
    const set = setOfLinkedFiles(session);
    const settled = set !== undefined && stateOf(set) === "current";
    const { started } = session.transfers;
    this.#settings = {
      pages: pages === "changed" && !settled ? "turn" : pages,
      ownPages: !offer.landingPageOf,
      every,
      started,
    };
  }

  protected context(offer: Offer): Session["transfers"] {
    return this.session.transfersOf(offer);
  }

  async read(): Promise<void> {
    if (this.session.source.selection.follow) await claimVisits(this.plan, this.#settings);
  }
}

export class LinkedFilesRound extends LinkRound {
  readonly #set: SetRecord;
  readonly #whole;

  constructor(session: Session, offer: Offer, settings: Pick<RoundSettings, "mode" | "damaged">) {
    super(session, offer, settings);
    const { mirror, source } = session;
    const stored = setOfLinkedFiles(session);
    const id = Math.max(mirror.state.nextOwnerId, source.id + 1);
    this.#set = stored ?? { id, source: source.id, url: `${source.url}#files`, linkedFiles: true };
    this.#whole = settings.mode !== "cheapest" || isOwed(this.#set) || selectionChanged(mirror.state, source);
    if (!stored && mirror.writable) mirror.state.saveSet(this.#set);
  }

  get confirmed(): number {
    return this.plan.confirmed.size;
  }

  protected context(): Session["transfers"] {
    const settled = (operation: Operation): Operation => ({ ...operation, links: { kind: "file-settled" } });
    const operationFor: LinkHook["operationFor"] = async (decision, obtain) =>
      settled(decision.withoutBytes() ?? (await decision.withBytes(obtain)));
    return { ...this.session.transfers, links: { operationFor, annotated: settled } };
  }

  read(): Promise<void> {
    return claimLinkedFiles(this.plan, this.#set, this.#whole);
  }

  override async apply(): Promise<void> {
    const { mirror, source } = this.session;
    const { state } = mirror;
    await super.apply();
    mirror.assertWritable();
    // What needed no work is no longer pending. What was withheld stays so, like what has failed.
    await inBatches(state, this.session.options.signal, state.linked.pendingFiles(source.id), ({ key, dropped }) => {
      if (!(dropped && this.withheld > 0) && !state.retry(source.id, key)) state.linked.settleFile(source.id, key);
    });
    state.transaction(() => {
      if (source.selection.follow || state.totalsOf(this.#set.id).files > 0) {
        state.saveSet(afterWholeHistory(this.#set, { documents: 1, failures: [] }, Date.now()).set);
        return;
      }
      state.linked.removeSource(source.id);
      state.removeSet(this.#set.id);
    });
  }
}

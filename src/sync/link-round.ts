// With --follow, two more rounds come after those over a source's lists: one visits landing pages, and one fetches the
// files that they link to. The linked files are a set of their own, so that no listing takes them for absent.
import type { Code } from "../core/codes.js";
import { RsmirrorError, survivable, usageError } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import type { Offer } from "../core/vocabulary.js";
import type { Operation } from "../mirror/commit.js";
import { inBatches } from "../mirror/state/batches.js";
import { isPartKey, type SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { isPackaged } from "./links/visitor.js";
import { DEFAULT_BASELINE_EVERY } from "./options.js";
import { guardDeletions, type MaxDelete } from "./plan/guard.js";
import { planLinkedFiles, planVisits, type VisitSettings } from "./plan/linked.js";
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

/** Refuses --follow where it has no meaning, before anything is stored. */
export function checkFollow({ source }: Session, offer?: Offer): void {
  if (!source.selection.follow) return;
  if (source.asOf !== undefined)
    throw usageError("--follow does not go with --at: a page has only today's links and files. Leave one of them out.");
  if (offer?.memory.feed ?? source.feed)
    throw usageError(`${source.url} is a feed, whose entries' files are fetched anyway. Leave out --follow.`);
}

/** What the rounds come after. Failures are not tried again for each notification. */
export type Occasion = "baseline" | "changes" | "notification";

abstract class LinkRound implements AnyRound {
  readonly plan: Plan;
  readonly transfer: Transfer;
  readonly failures: Failure<Code>[] = [];
  abstract readonly confirmed: number;
  withheld = 0;
  protected readonly session: Session;

  constructor(session: Session, context: Session["transfers"], { damaged, repeat }: Partial<RoundSettings> = {}) {
    this.session = session;
    this.plan = new Plan({ ...session.planning, damaged }, new Scratch(session.mirror.scratchPath()));
    this.transfer = new Transfer(context, this.plan, { repeat });
  }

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

  constructor(session: Session, offer: Offer | undefined, occasion: Occasion) {
    super(session, session.transfersOf(offer));
    const { baseline, baselineEvery = DEFAULT_BASELINE_EVERY } = session.options;
    // Until its files have been fetched once, some pages may never have been read under these options.
    const set = setOfLinkedFiles(session);
    const current =
      set !== undefined && stateOf(set) === "current" && !selectionChanged(session.mirror.state, session.source);
    this.#settings = {
      pages: baseline ? "all" : occasion === "baseline" || !current ? "turn" : "changed",
      ofGoneFiles: occasion !== "notification",
      ownPages: !offer?.landingPageOf && !isPackaged(offer ?? {}),
      every: baselineEvery,
      started: session.transfers.started,
    };
  }

  async read(): Promise<void> {
    if (this.session.source.selection.follow) await planVisits(this.plan, this.#settings);
  }
}

const settled = (operation: Operation): Operation => ({ ...operation, links: { kind: "file-settled" } });

const LINKED_FILE: LinkHook = {
  annotated: settled,
  async operationFor(decision, obtain) {
    try {
      return settled(await decision.operation(obtain));
    } catch (error) {
      // Only its type tells a file from the others at its URL.
      const { code, message } = survivable(error);
      const type = decision.asking[0]?.versions[0]?.type;
      throw isPartKey(decision.url) ? new RsmirrorError(code, `as ${type}: ${message}`) : error;
    }
  },
};

export class LinkedFilesRound extends LinkRound {
  readonly #set: SetRecord;
  readonly #held;
  readonly #whole;

  constructor(session: Session, settings: Pick<RoundSettings, "mode" | "damaged" | "repeat">, occasion?: Occasion) {
    super(session, { ...session.transfers, links: LINKED_FILE }, settings);
    const { mirror, source } = session;
    const stored = setOfLinkedFiles(session);
    const id = Math.max(mirror.state.nextOwnerId, source.id + 1);
    this.#set = stored ?? { id, source: source.id, url: `${source.url}#files`, linkedFiles: true };
    this.#whole = settings.mode !== "cheapest" || isOwed(this.#set) || selectionChanged(mirror.state, source);
    if (!stored && mirror.writable) mirror.state.saveSet(this.#set);
    this.#held = mirror.state.totalsOf(this.#set.id).files;
    // A listing that confirms the pages confirms their files.
    if (occasion === "baseline") this.plan.confirmedSets.add(this.#set.id);
  }

  get confirmed(): number {
    return this.plan.confirmedSets.size > 0 ? this.#held : this.plan.confirmed.size;
  }

  read(): Promise<void> {
    const { forecast, mirror } = this.session;
    return planLinkedFiles(this.plan, this.#set, forecast ?? mirror.state.linked, this.#whole);
  }

  override async apply(): Promise<void> {
    const { mirror, source } = this.session;
    const { state } = mirror;
    await super.apply();
    mirror.assertWritable();
    // What needed no work is no longer pending. What was withheld stays so, like what has failed.
    await inBatches(state, this.session.options.signal, state.linked.pendingFiles(source.id), ({ key, dropped }) => {
      const waits = dropped && (this.withheld > 0 || this.plan.compareAgain);
      if (!waits && !state.retry(source.id, key)) state.linked.settleFile(source.id, key);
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

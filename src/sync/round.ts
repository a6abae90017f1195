// One pass over a source: read and plan every set, transfer and commit, then move the positions.

import type { Code } from "../core/codes.js";
import { successorsOf } from "../core/relocation.js";
import type { Failure } from "../core/reporter.js";
import { takesAll } from "../core/selection.js";
import type { Offer, ResourceSet } from "../core/vocabulary.js";
import type { SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { DEFAULT_BASELINE_EVERY } from "./options.js";
import { openPackage } from "./packages/package-file.js";
import { unpack } from "./packages/unpack.js";
import { PackageUse } from "./packages/use-packages.js";
import type { PlanContext } from "./plan/context.js";
import type { MaxDelete } from "./plan/guard.js";
import { Plan, type Task } from "./plan/plan.js";
import { afterRound, moved, restarted, unfinished } from "./plan/progress.js";
import type { PlanSettings, Portion, SetPlan } from "./plan/set-plan.js";
import { SourcePlan } from "./plan/source-plan.js";
import type { Session } from "./session.js";
import { selectionChanged } from "./sources.js";
import { Transfer } from "./transfer/transfer.js";

export interface RoundSettings extends Pick<PlanSettings, "mode" | "inPortions">, Pick<PlanContext, "damaged"> {
  /** Whether the run has had a round already. A failure is then tried again only if the Source says something new. */
  repeat?: boolean;
}

/** The steps of a round, in order. An audit stops after `read`, and a dry run after `guard`. */
export interface AnyRound {
  readonly plan: Plan;
  readonly transfer: Transfer;
  /** Documents that could not be read. */
  readonly failures: Failure<Code>[];
  /** How many resources the documents have shown to be as we hold them, and how many deletions the guard has held back. */
  readonly confirmed: number;
  readonly withheld: number;
  read(): Promise<void>;
  guard(maxDelete: MaxDelete): Promise<void>;
  apply(): Promise<void>;
  close(): Promise<void>;
}

export class Round implements AnyRound {
  readonly plan: Plan;
  readonly sourcePlan: SourcePlan;
  readonly transfer: Transfer;
  /** Whether packages have proved to be a set of their own, which the next offer will have. */
  foundNewSet = false;
  readonly #session;
  readonly #offer;
  readonly #settings;

  constructor(session: Session, offer: Offer, settings: RoundSettings) {
    this.#session = session;
    this.#offer = offer;
    this.#settings = settings;
    const records = this.#recordsOfOffer();
    this.plan = new Plan({ ...session.planning, damaged: settings.damaged }, new Scratch(session.mirror.scratchPath()));
    this.sourcePlan = new SourcePlan(this.plan, offer, records);
    this.transfer = new Transfer(session.transfersOf(offer), this.plan, {
      repeat: settings.repeat,
      annotate: offer.annotate,
    });
  }

  /**
   * Fills the plan. Where a document brings its bytes along, as a package does, its portion of the plan is applied before
   * the next is read. So only one is on disk at a time, and a run that is cut short resumes at the one that it was in.
   */
  async read(): Promise<void> {
    const { mirror, options, source, transfers } = this.#session;
    const { mode, inPortions } = this.#settings;
    // Files that are there without a record may be adopted.
    const empty = inPortions && takesAll(source.selection) && (mirror.state.resources.size > 0 || mirror.bare);
    const settings: PlanSettings = {
      mode,
      inPortions,
      baselineEvery: options.baselineEvery ?? DEFAULT_BASELINE_EVERY,
      needsAllPackages: empty && options.dumps !== false,
      openPackage: (item, known) => openPackage(transfers, item, known),
    };
    // A dry run has not stored its new selection.
    for await (const portion of this.sourcePlan.read(settings, selectionChanged(mirror.state, source))) {
      portion.applied = await this.#applyPortion(portion);
      if (portion.applied) portion.memory?.saveOne(mirror.state, portion.document);
    }
    // A set without changes has a baseline on every run, which is no occasion to try more than usual.
    const isBaseline = ({ method }: SetPlan, index: number): boolean =>
      method === "baseline" && !!this.#offer.sets[index]?.readChanges;
    transfers.retries.tryAll ||= mode !== "cheapest" || this.sourcePlan.sets.some(isBaseline);
  }

  /** A portion holds no absences, so it need not wait for the guard. Resolves to whether nothing of it is left. */
  async #applyPortion({ set, kind, diff, repeated, package: opened }: Portion): Promise<boolean> {
    const { transfer } = this;
    if (repeated) return true;
    if (diff) this.#session.mirror.state.saveSet(unfinished(set));
    transfer.onCommitted = (url) => diff?.settled(url);
    try {
      if (opened) return (await unpack(transfer, { opened, kind, set: set.id, authoritative: true })) === 0;
      const isNews = ({ claims, carried }: Task): boolean =>
        claims.some((claim) => claim.set === set.id) && !carried?.includes(set.id);
      await transfer.runAhead((task) => isNews(task) && task.claims.every((claim) => claim.kind !== "absent"));
      return true;
    } finally {
      transfer.onCommitted = undefined;
    }
  }

  get failures(): Failure<Code>[] {
    return this.sourcePlan.failures;
  }

  get confirmed(): number {
    return this.sourcePlan.confirmed;
  }

  get withheld(): number {
    return this.sourcePlan.withheld;
  }

  guard(maxDelete: MaxDelete): Promise<void> {
    return this.sourcePlan.guard(maxDelete);
  }

  /** Carries out the plan. The positions move only after every task is committed or on the retry list. */
  async apply(): Promise<void> {
    const { mirror } = this.#session;
    const { transfer } = this;
    const packages = this.#packages();
    if (this.plan.size > 0) {
      mirror.state.transaction(() => this.#prepareForCrash());
      await transfer.runMoves();
      if (packages.length > 0) await transfer.adoptAll();
      for (const use of packages) await use.whereCheaper();
      await transfer.run();
      for (const use of transfer.explainableFailures > 0 ? packages : []) await use.forFailures();
    } else for (const use of packages) await use.checkIfNothingSelected();
    this.foundNewSet = packages.some(({ separate }) => separate);
    mirror.assertWritable();
    mirror.state.transaction(() => this.#saveProgress());
  }

  /** For a dry run: says which packages `apply` would download. */
  async choosePackages(): Promise<void> {
    for (const use of this.#packages()) await use.whereCheaper();
  }

  close(): Promise<void> {
    return this.plan.scratch.close();
  }

  #packages(): PackageUse[] {
    return this.#offer.sets.flatMap((set, index) =>
      set.snapshotPackages || set.changePackages
        ? new PackageUse(this.transfer, set, this.sourcePlan.sets[index] as SetPlan)
        : [],
    );
  }

  /** Stores what the next run must know if this one is cut short while the files change. */
  #prepareForCrash(): void {
    const { state } = this.#session.mirror;
    const { confirmedSets, setsWithAbsences } = this.plan;
    // A set that is losing its resources may be offered again before it has gone, and must then start afresh.
    for (const id of this.sourcePlan.dropped.sets.keys()) {
      state.forgetDocuments(id);
      state.saveSet(restarted(state.sets.get(id) as SetRecord, Date.now()));
    }
    for (const { before, listing, changes } of this.sourcePlan.sets) {
      const compared = listing && !confirmedSets.has(before.id);
      if (compared) listing.dropOutdated(state);
      changes?.dropForgotten(state);
      if (compared || setsWithAbsences.has(before.id)) state.saveSet(unfinished(before));
    }
  }

  #saveProgress(): void {
    const { mirror, source, planning } = this.#session;
    const { state } = mirror;
    const { sets, dropped, withheld } = this.sourcePlan;
    for (const { after, listing, changes } of sets) {
      state.setUnpackedPackages(after.id, []);
      if (this.plan.compareAgain) listing?.unlearn();
      listing?.save(state);
      changes?.save(state);
      state.saveSet(afterRound(this.plan.compareAgain && listing ? unfinished(after) : after, Date.now()));
    }
    for (const set of dropped.sets.keys()) if (state.totalsOf(set).files === 0) state.removeSet(set);
    if (source.keeps && !planning.keepRemoved && withheld === 0) {
      source.keeps = undefined;
      state.saveSource(source);
    }
  }

  /** The record of each offered set. New and moved ones are stored at once, as resources are about to name them. */
  #recordsOfOffer(): SetRecord[] {
    const { mirror, source } = this.#session;
    const { state } = mirror;
    const stored = new Map(state.listedSetsOf(source.id).map((record) => [record.url, record]));
    const successors = new Map(
      [...stored.values()].flatMap((set) => successorsOf(set.url, source.moves).map((url) => [url, set])),
    );
    const offered = new Set(this.#offer.sets.map(({ url }) => url));
    let nextId = Math.max(state.nextOwnerId, source.id + 1);
    const recordOf = ({ url, formerUrl = url }: ResourceSet): SetRecord => {
      const former = stored.get(formerUrl) ?? successors.get(url);
      return (
        stored.get(url) ??
        (former && !offered.has(former.url) && offered.add(former.url)
          ? moved(former, url)
          : { id: nextId++, source: source.id, url })
      );
    };
    const records = this.#offer.sets.map(recordOf);
    const unsaved = mirror.writable ? records.filter(({ url }) => !stored.has(url)) : [];
    if (unsaved.length > 0) state.transaction(() => unsaved.map((record) => state.saveSet(record)));
    return records;
  }
}

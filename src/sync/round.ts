// One pass over a source: read and plan every set, transfer and commit, then move the positions.
import { RsmirrorError } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import type { Offer, ResourceSet } from "../core/vocabulary.js";
import type { SetRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { under } from "../mirror/state/table.js";
import type { SourceContext } from "./context.js";
import { Supply, unpackedKey } from "./packages/supply.js";
import { inBatches } from "./plan/batches.js";
import { heldVersion } from "./plan/compare.js";
import { Departures } from "./plan/departures.js";
import { follow, type Mode, type SetPlan } from "./plan/follow.js";
import { guardDeletions } from "./plan/guard.js";
import { Plan } from "./plan/plan.js";
import { Transfer } from "./transfer/transfer.js";

export class Round {
  readonly plan: Plan;
  readonly transfer: Transfer;
  readonly sets: SetPlan[] = [];
  /** Documents that could not be read. */
  readonly failures: Failure[];
  /** The sets whose packages have proved to hold other resources than their lists. */
  readonly separate: string[] = [];
  withheld = 0;
  readonly #context;
  readonly #offer;
  readonly #departures;
  /** How many files the source had before this round. */
  #held = 0;

  /** In a `repeat` of the same run, a failure is tried again only if something new has been said about it. */
  constructor(context: SourceContext, offer: Offer, repeat = false) {
    this.#context = context;
    this.#offer = offer;
    this.failures = [...offer.failures];
    this.plan = new Plan(new Scratch(context.mirror.scratchPath()));
    this.transfer = new Transfer(context, this.plan, repeat);
    this.#departures = new Departures(context, this.plan, offer, context.mirror.state.setsOf(context.source.id));
  }

  /**
   * Reads the Source and fills the plan. Throws if no set could be read at all. Changes no file, unless `unpack` lets
   * it use the packages that it has to download anyway.
   */
  async read(mode: Mode, unpack = false): Promise<void> {
    const { mirror, source, reporter } = this.#context;
    const manner = { mode, transfer: unpack ? this.transfer : undefined };
    this.#held = mirror.state.totalsOf(source.id).files;
    await this.#carryRetries();
    const followed = this.#recordsOfOffer(mirror.state.setsOf(source.id));
    await this.#departures.release();
    for (const [index, set] of this.#offer.sets.entries()) {
      const outcome = await follow(this.#context, this.plan, set, followed[index] as SetRecord, manner);
      this.sets.push(outcome);
      const { id, position, floor, baselineBy, holeUntil } = outcome.after;
      this.plan.positions.set(id, (baselineBy ?? holeUntil) === undefined ? position : floor);
      for (const failure of outcome.failures) {
        if (failure.code !== "not-downloaded") this.failures.push(failure);
        else reporter.warn("not-downloaded", `What ${failure.url} holds is not counted, as ${failure.message}.`);
      }
    }
    const [failure] = this.failures;
    if (failure && this.sets.every((set) => set.documents === 0)) {
      const later =
        failure.code === "unsupported-format"
          ? "Ask the Source for ZIPs or lists, or look"
          : "Run again later, or look";
      const advice = `Nothing was changed. ${later} closer with: rsmirror inspect ${source.url}`;
      throw new RsmirrorError(failure.code, `${failure.url}: ${failure.message}. ${advice}`);
    }
    if (failure && this.plan.absences > 0) await this.#doubtAbsences();
    const compared = new Set(this.sets.filter((set) => set.compared).map((set) => set.before.url));
    await this.#departures.claimAbsences(compared, !failure);
    for (const { after } of this.sets) if (this.#departures.postponed.has(after.url)) after.baselineDue = "unfinished";
  }

  /** How many resources a document has shown to be as we hold them, before any work on them. */
  get confirmed(): number {
    const uncompared = this.sets.reduce((sum, set) => sum + set.unchanged, 0);
    return uncompared === 0 ? this.plan.confirmed.size : Math.min(this.plan.confirmed.size + uncompared, this.#held);
  }

  async guard(): Promise<void> {
    const { mirror, source } = this.#context;
    const uncounted = this.#held + this.#departures.strays - mirror.state.totalsOf(source.id).files;
    this.withheld = await guardDeletions(this.#context, this.plan, uncounted);
  }

  /** Carries out the plan. The positions move only after every task is committed or on the retry list. */
  async execute(): Promise<void> {
    const { state } = this.#context.mirror;
    if (this.plan.size > 0) {
      state.transaction(() => {
        // A set that is losing its resources may be offered again before it has gone, and must then start afresh.
        for (const id of this.#departures.sets.keys()) {
          const { source, url } = state.sets.get(id) as SetRecord;
          state.forgetDocuments(id);
          state.sets.put(id, { id, source, url, roundEnded: Date.now() });
        }
        for (const { before, listing, unchanged } of this.sets) {
          if (!listing || unchanged > 0) continue;
          listing.dropOutdated();
          state.sets.put(before.id, { ...before, baselineDue: before.baselineDue ?? "unfinished" });
        }
      });
      const supplies = this.#supplies();
      if (supplies.length > 0) await this.transfer.adoptAll();
      for (const [, supply] of supplies) await supply.cheaply();
      await this.transfer.run();
      for (const [{ url, packagesOnly }, supply] of supplies) {
        if (packagesOnly && this.transfer.overtaken > 0) await supply.asLastResort();
        if (supply.separate) this.separate.push(url);
      }
    } else {
      // A selection that takes nothing from the lists may be meant for what only the dumps hold.
      for (const [{ url }, supply] of this.#supplies()) {
        if (await supply.holdsAllThatIsSelected()) this.separate.push(url);
      }
    }
    this.#context.mirror.assertWritable();
    state.transaction(() => this.#finish());
  }

  /** For a dry run: says which packages `execute` would download. */
  async choosePackages(): Promise<void> {
    for (const [, supply] of this.#supplies()) await supply.cheaply();
  }

  #supplies(): [ResourceSet, Supply][] {
    return this.#offer.sets.flatMap((set, index): [ResourceSet, Supply][] => {
      if (!set.snapshotPackages && !set.changePackages) return [];
      return [[set, new Supply(this.#context, this.plan, this.transfer, set, this.sets[index] as SetPlan)]];
    });
  }

  close(): Promise<void> {
    return this.plan.scratch.close();
  }

  #finish(): void {
    const { mirror, source, options } = this.#context;
    const { state } = mirror;
    for (const { after, listing, changes } of this.sets) {
      state.meta.remove(unpackedKey(after.id));
      after.roundEnded = Date.now();
      listing?.save();
      changes?.save();
      state.sets.put(after.id, listing && this.withheld > 0 ? { ...after, baselineDue: "unfinished" } : after);
    }
    for (const set of this.#departures.sets.keys()) if (state.totalsOf(set).files === 0) state.removeSet(set);
    if (source.keeps && options.delete !== false && this.withheld === 0) {
      source.keeps = undefined;
      state.sources.put(source.id, source);
    }
  }

  /** The record of each offered set. New ones are stored at once, as resources are about to name them. */
  #recordsOfOffer(records: SetRecord[]): SetRecord[] {
    const { mirror, source } = this.#context;
    const { state } = mirror;
    const byUrl = new Map(records.map((record) => [record.url, record]));
    const firstId = Math.max(state.counter("owner"), source.id) + 1;
    let nextId = firstId;
    const all = this.#offer.sets.map(({ url }) => byUrl.get(url) ?? { id: nextId++, source: source.id, url });
    if (nextId === firstId || !mirror.writable) return all;
    state.transaction(() => {
      for (const record of all) if (record.id >= firstId) state.sets.put(record.id, record);
      state.setCounter("owner", nextId - 1);
    });
    return all;
  }

  #carryRetries(): Promise<void> {
    const { mirror, source, options, selected } = this.#context;
    return inBatches(
      this.plan.scratch,
      options.signal,
      mirror.state.retries.values(under(source.id)),
      ({ url, claims, asked }) =>
        this.plan.carry(url, selected(url) ? claims.filter(({ set }) => !this.#departures.sets.has(set)) : [], asked),
    );
  }

  /** A resource that is absent from one set may have moved to another that could not be read, so it is asked itself. */
  async #doubtAbsences(): Promise<void> {
    const { mirror, options } = this.#context;
    const compared = new Map(this.sets.filter((set) => set.compared).map((set) => [set.before.id, set]));
    await inBatches(this.plan.scratch, options.signal, this.plan.tasks(), ({ url, claims }) => {
      for (const claim of claims) {
        const set = claim.kind === "absent" ? compared.get(claim.set) : undefined;
        const resource = set && mirror.state.resource(url);
        if (!set || !resource) continue;
        set.after.baselineDue = "unfinished";
        this.plan.want(url, { ...claim, versions: [heldVersion(resource)], doubt: true }, resource);
      }
    });
  }
}

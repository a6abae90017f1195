// One pass over a source: read and plan every set, transfer and commit, then move the positions.
import { RsmirrorError } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import { plural } from "../core/text.js";
import type { Offer } from "../core/vocabulary.js";
import { type Claim, NO_SET, type SetRecord } from "../mirror/records.js";
import { Scratch } from "../mirror/scratch.js";
import { under } from "../mirror/table.js";
import { inBatches } from "./batches.js";
import type { SourceContext } from "./context.js";
import { follow, type Mode, type SetPlan } from "./follow.js";
import { guardDeletions } from "./guard.js";
import { Plan } from "./plan.js";
import { Transfer } from "./transfer.js";

export class Round {
  readonly plan: Plan;
  readonly transfer: Transfer;
  readonly sets: SetPlan[] = [];
  /** Documents that could not be read. */
  readonly failures: Failure[];
  withheld = 0;
  readonly #context;
  readonly #offer;
  /** Sets that are no longer followed, and what becomes of their resources. */
  readonly #leaving = new Map<number, "absent" | "released">();
  #kept = 0;

  /** In a `repeat` of the same run, a failure is tried again only if something new has been said about it. */
  constructor(context: SourceContext, offer: Offer, repeat = false) {
    this.#context = context;
    this.#offer = offer;
    this.failures = [...offer.failures];
    this.plan = new Plan(new Scratch(context.mirror.scratchPath()));
    this.transfer = new Transfer(context, this.plan, repeat);
  }

  /** Reads the Source and fills the plan. Throws if no set could be read at all. */
  async read(mode: Mode): Promise<void> {
    const { mirror, source } = this.#context;
    const offered = new Set(this.#offer.sets.map((set) => set.url));
    const wanted = source.selection.sets;
    const records = mirror.state.setsOf(source.id);
    for (const { id, url } of records) {
      if (offered.has(url)) continue;
      if (wanted.length > 0 && !wanted.includes(url)) this.#leaving.set(id, "released");
      else if (this.failures.length === 0) this.#leaving.set(id, "absent");
    }
    await this.#carryRetries();
    const followed = this.#recordsOfOffer(records);
    await this.#releaseLeavers(records);
    for (const [index, set] of this.#offer.sets.entries()) {
      const outcome = await follow(this.#context, this.plan, set, followed[index] as SetRecord, mode);
      this.sets.push(outcome);
      this.failures.push(...outcome.failures);
    }
    const [failure] = this.failures;
    if (failure && this.sets.every((set) => set.documents === 0)) {
      const advice = `Nothing was changed. Run again later, or look closer with: rsmirror inspect ${source.url}`;
      throw new RsmirrorError(failure.code, `${failure.url}: ${failure.message}. ${advice}`);
    }
    await this.#claimAbsentSets();
  }

  async guard(): Promise<void> {
    this.withheld = await guardDeletions(this.#context, this.plan, this.#kept);
  }

  /** Carries out the plan. The positions move only after every task is committed or on the retry list. */
  async execute(): Promise<void> {
    const { state } = this.#context.mirror;
    if (this.plan.size > 0) {
      state.transaction(() => {
        for (const { before, listing, unchanged } of this.sets) {
          if (!listing || unchanged > 0) continue;
          listing.dropOutdated();
          state.sets.put(before.id, { ...before, baselineDue: before.baselineDue ?? "unfinished" });
        }
      });
      await this.transfer.run();
    }
    this.#context.mirror.assertWritable();
    state.transaction(() => this.#finish());
  }

  close(): Promise<void> {
    return this.plan.scratch.close();
  }

  #finish(): void {
    const { mirror, source, options } = this.#context;
    const { state } = mirror;
    for (const { after, listing, changes } of this.sets) {
      listing?.save(true);
      changes?.memory.save(changes.whole);
      state.sets.put(after.id, listing && this.withheld > 0 ? { ...after, baselineDue: "unfinished" } : after);
    }
    for (const set of this.#leaving.keys()) if (state.totalsOf(set).files === 0) state.removeSet(set);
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
      ({ url, claims }) =>
        this.plan.carry(url, selected(url) ? claims.filter(({ set }) => !this.#leaving.has(set)) : []),
    );
  }

  /** What the user no longer selects is not deleted, just no longer followed. */
  async #releaseLeavers(records: SetRecord[]): Promise<void> {
    const { mirror, options, selected, reporter } = this.#context;
    const narrowed = new Set(records.filter((record) => record.baselineDue === "selection").map(({ id }) => id));
    if (narrowed.size === 0 && ![...this.#leaving.values()].includes("released")) return;
    let released = 0;
    await inBatches(this.plan.scratch, options.signal, mirror.state.resources.values(), (resource) => {
      const { url } = resource;
      const sets = resource.sets.filter(
        (set) => this.#leaving.get(set) === "released" || (narrowed.has(set) && !selected(url)),
      );
      for (const set of sets)
        this.plan.want(url, { set, kind: "released", versions: [] }, resource, { stage: "absence" });
      if (sets.length > 0 && sets.length === resource.sets.length) released++;
    });
    if (released === 0) return;
    reporter.warn(
      "no-longer-selected",
      `The selection leaves out ${plural(released, "held file")}; kept, but no longer updated.`,
    );
  }

  /** The resources of sets that the Source has dropped, and those that an earlier `--no-delete` kept. */
  async #claimAbsentSets(): Promise<void> {
    const { mirror, source, options } = this.#context;
    const removeKept = source.keeps === true && options.delete !== false;
    // A dropped set's resources may have moved to one that could not be read.
    if (this.failures.length > 0)
      for (const [set, fate] of this.#leaving) if (fate === "absent") this.#leaving.delete(set);
    if (!removeKept && ![...this.#leaving.values()].includes("absent")) return;
    await inBatches(this.plan.scratch, options.signal, mirror.state.resources.values(), (resource) => {
      const sets = resource.sets.filter((set) => this.#leaving.get(set) === "absent");
      if (removeKept && resource.keptFor === source.id) {
        sets.push(NO_SET);
        this.#kept++;
      }
      for (const set of sets) {
        const claim: Claim = { set, kind: "absent", versions: [] };
        this.plan.want(resource.url, claim, resource, { stage: "absence" });
      }
    });
  }
}

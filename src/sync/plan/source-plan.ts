// Plans one source: the retry list, each set, and then what follows from all the sets together.
import type { Code } from "../../core/codes.js";
import { RsmirrorError } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import type { Offer } from "../../core/vocabulary.js";
import type { SetRecord } from "../../mirror/state/records.js";
import { heldVersion } from "./compare.js";
import { DroppedResources } from "./dropped.js";
import { guardDeletions, type MaxDelete } from "./guard.js";
import { leaveToTheirTurn } from "./linked.js";
import type { Plan } from "./plan.js";
import { reachOf, stateOf, unfinished } from "./progress.js";
import { planRepairs } from "./repairs.js";
import { type PlanSettings, type Portion, type SetPlan, SetPlanner } from "./set-plan.js";

const ADVICE = new Map([
  ["unsupported-format", "Ask the Source for ZIP or tar packages or for lists, or look"],
  ["no-history", "Give a later --at, or look"],
]);

export class SourcePlan {
  readonly sets: SetPlan[] = [];
  /** Documents that could not be read. */
  readonly failures: Failure<Code>[];
  readonly dropped: DroppedResources;
  /** How many deletions the guard has held back. */
  withheld = 0;
  readonly #plan;
  readonly #offer;
  readonly #records;
  /** How many files the source had before this round. */
  readonly #held;

  /** `records` has the record of each offered set. */
  constructor(plan: Plan, offer: Offer, records: SetRecord[]) {
    const { state, source } = plan.context;
    const offered = new Set(records.map(({ id }) => id));
    const missing = state.listedSetsOf(source.id).filter(({ id }) => !offered.has(id));
    this.#plan = plan;
    this.#offer = offer;
    this.#records = records;
    this.#held = state.totalsOf(source.id).files;
    this.failures = [...offer.failures];
    this.dropped = new DroppedResources(plan, missing, offer);
  }

  /** Reads the Source and fills the plan. Throws if no set could be read at all. */
  async *read(settings: PlanSettings, newFilters: boolean): AsyncGenerator<Portion> {
    const plan = this.#plan;
    const { state, source, selected, reporter } = plan.context;
    const linkedFiles = state.setsOf(source.id).find((set) => set.linkedFiles);
    await plan.each(state.retriesOf(source.id), ({ url, claims, asked }) => {
      // Linked files have a round of their own.
      if (claims.length > 0 && claims.every(({ set }) => set === linkedFiles?.id)) return;
      const followed = claims.filter(({ set, item }) => !this.dropped.sets.has(set) && (item || selected(url)));
      plan.carry(url, followed, asked);
    });
    const reselected = state.listedSetsOf(source.id).filter((set) => newFilters || stateOf(set) === "reselected");
    await this.dropped.release(reselected.map(({ id }) => id));
    for (const [index, set] of this.#offer.sets.entries()) {
      const outcome = yield* new SetPlanner(plan, set, this.#records[index] as SetRecord, settings).plan();
      this.sets.push(outcome);
      plan.reach.set(outcome.after.id, reachOf(outcome.after));
      for (const failure of outcome.failures) {
        if (failure.code !== "not-downloaded") this.failures.push(failure);
        else reporter.warn("not-downloaded", `The files in ${failure.url} are not counted, as ${failure.message}.`);
      }
    }
    const [failure] = this.failures;
    if (failure && this.sets.every((set) => set.documents === 0)) {
      const advice = `${ADVICE.get(failure.code) ?? "Run again later, or look"} closer with: rsmirror inspect ${source.url}`;
      throw new RsmirrorError(failure.code, `${failure.url}: ${failure.message}. Nothing was changed. ${advice}`);
    }
    await this.dropped.warnOfReleased();
    if (failure && plan.setsWithAbsences.size > 0) await this.#doubtAbsences();
    const compared = new Set(this.sets.filter((set) => set.compared).map((set) => set.before.url));
    await this.dropped.planAbsences(compared, !failure);
    for (const set of this.sets) if (this.dropped.postponed.has(set.after.url)) set.after = unfinished(set.after);
    const baseline = this.sets.find(({ method }) => method === "baseline");
    if (baseline && !failure) await this.dropped.reviewReleasedParts(baseline.after.id);
    await planRepairs(plan);
    if (source.selection.follow && settings.mode !== "thorough") await leaveToTheirTurn(plan);
  }

  async guard(maxDelete: MaxDelete): Promise<void> {
    this.withheld = await guardDeletions(this.#plan, this.#held + this.dropped.outsideSets, maxDelete);
    for (const set of this.withheld > 0 ? this.sets : []) {
      if (set.listing || this.#plan.setsWithAbsences.has(set.after.id)) set.after = unfinished(set.after);
    }
  }

  /** How many resources the documents have shown to be as we hold them, before any work on them. */
  get confirmed(): number {
    const { confirmed, confirmedSets, context } = this.#plan;
    const uncompared = [...confirmedSets].reduce((sum, set) => sum + context.state.totalsOf(set).files, 0);
    return uncompared === 0 ? confirmed.size : Math.min(confirmed.size + uncompared, this.#held);
  }

  /** A resource that is absent from one set may have moved to another that could not be read, so it is asked itself. */
  #doubtAbsences(): Promise<void> {
    const plan = this.#plan;
    const compared = new Map(this.sets.filter((set) => set.compared).map((set) => [set.before.id, set]));
    return plan.each(plan.tasks(), ({ url, claims }) => {
      for (const claim of claims) {
        const set = claim.kind === "absent" ? compared.get(claim.set) : undefined;
        const resource = set && plan.context.state.resource(url);
        if (!set || !resource) continue;
        set.after = unfinished(set.after);
        plan.setClaim(url, { ...claim, versions: [heldVersion(resource)], doubt: true }, resource);
      }
    });
  }
}

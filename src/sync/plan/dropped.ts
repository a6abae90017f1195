// Resources that leave a source without any list saying so: their set is dropped, the user no longer selects them,
// or an earlier run kept them.
import { plural } from "../../core/text.js";
import type { Offer } from "../../core/vocabulary.js";
import { isPartKey, NO_SET, type Resource, type SetRecord } from "../../mirror/state/records.js";
import type { IdSet } from "../../mirror/state/scratch.js";
import { WHOLE_MIRROR } from "../../mirror/state/state.js";
import { itemOfRecord, selectedAgain } from "./items.js";
import type { Plan } from "./plan.js";

export class DroppedResources {
  /** Sets that are no longer followed, and what becomes of their resources. */
  readonly sets = new Map<number, "absent" | "released">();
  /** How many of the claimed absences are of files in no set. */
  outsideSets = 0;
  /** The URLs of the sets whose listings lack a released file, which has to wait for a round without failures. */
  readonly postponed = new Set<string>();
  readonly #plan;
  /** The resources that some set has released. */
  #released: IdSet | undefined;

  /** `missing` are the stored sets that are not in `offer`. That proves nothing unless it was read whole. */
  constructor(plan: Plan, missing: SetRecord[], offer: Offer) {
    this.#plan = plan;
    for (const { id, url } of missing) {
      if (offer.isUnselected?.(url)) this.sets.set(id, "released");
      else if (offer.failures.length === 0) this.sets.set(id, "absent");
    }
  }

  /** What the user no longer selects is not deleted, just no longer followed. `reselected` sets have new filters. */
  async release(reselected: number[]): Promise<void> {
    const { selected } = this.#plan.context;
    if (reselected.length === 0 && ![...this.sets.values()].includes("released")) return;
    const released = this.#plan.scratch.idSet();
    this.#released = released;
    await this.#planEach("released", ({ id, url, sets }) => {
      const left = sets.filter(
        (set) => this.sets.get(set) === "released" || (reselected.includes(set) && !selected(url)),
      );
      if (left.length > 0) released.add(id);
      return left;
    });
  }

  /**
   * Once the sets have been read, as a newly selected one may list what another has released. Some releases have been
   * applied with a portion by then, and are no longer in the plan.
   */
  async warnOfReleased(): Promise<void> {
    const [plan, ids] = [this.#plan, this.#released];
    if (!ids?.size) return;
    let released = 0;
    await plan.each(
      plan.context.state.resourcesExcept((id) => !ids.has(id)),
      (resource) => {
        if (!resource) return;
        const { claims = [] } = plan.task(resource.url) ?? {};
        if (claims.some(({ kind }) => kind !== "released")) return;
        if (resource.sets.every((set) => claims.some((claim) => claim.set === set))) released++;
      },
    );
    const message = `The new selection leaves out ${plural(released, "file")} of the mirror. Such files stay, but are no longer updated.`;
    if (released > 0) plan.context.reporter.warn("no-longer-selected", message);
  }

  /**
   * Once the sets have been read. `compared` has the URLs of those whose listings were compared whole, and `whole` says
   * that nothing at all failed; otherwise a dropped set's resources may have moved to one that could not be read.
   */
  async planAbsences(compared: ReadonlySet<string>, whole: boolean): Promise<void> {
    const plan = this.#plan;
    const { state, source, keepRemoved, selected } = plan.context;
    for (const [set, fate] of this.sets) if (fate === "absent" && !whole) this.sets.delete(set);
    const removeKept = source.keeps === true && !keepRemoved;
    const mayReturn = compared.size > 0 && state.totalsOf(WHOLE_MIRROR).files > state.totalsOf(source.id).files;
    if (!removeKept && !mayReturn && ![...this.sets.values()].includes("absent")) return;
    await this.#planEach("absent", ({ url, sets, keptFor, releasedFrom = "" }) => {
      if (sets.length > 0) return sets.filter((set) => this.sets.get(set) === "absent");
      const missed = mayReturn && compared.has(releasedFrom) && selected(url) && !plan.task(url);
      if (missed && !whole) this.postponed.add(releasedFrom);
      if (!(missed && whole) && !(removeKept && keptFor === source.id)) return [];
      this.outsideSets++;
      return [NO_SET];
    });
    await plan.each(removeKept ? state.itemsOf(source.id) : [], (record) => {
      if (!record.kept) return;
      this.outsideSets += record.kept.length;
      const item = itemOfRecord(plan.context, record);
      plan.setClaim(record.id, { set: NO_SET, kind: "absent", versions: [], item }, undefined);
    });
  }

  /** After a baseline of `set` without failures: an item may have been deleted while its files were not selected. */
  reviewReleasedParts(set: number): Promise<void> {
    const plan = this.#plan;
    const { context } = plan;
    return plan.each(context.state.itemsOf(context.source.id), (record) => {
      const count = selectedAgain(context, record).length;
      this.outsideSets += count;
      if (count > 0 && record.deleted !== undefined && !plan.claimOf(record.id, set))
        plan.setItemClaim(set, itemOfRecord(context, record));
    });
  }

  /** The files of compound items change only with their items. */
  #planEach(kind: "absent" | "released", setsOf: (resource: Resource) => number[]): Promise<void> {
    const { state, source } = this.#plan.context;
    const [compound] = state.itemsOf(source.id);
    return this.#plan.each(state.allResources(), (resource) => {
      for (const set of compound && isPartKey(resource.url) ? [] : setsOf(resource))
        this.#plan.setClaim(resource.url, { set, kind, versions: [] }, resource, { stage: "absence" });
    });
  }
}

// Resources that leave a source without any list saying so: their set is dropped, the user no longer selects them,
// or an earlier run kept them.
import { plural } from "../../core/text.js";
import type { Offer } from "../../core/vocabulary.js";
import { NO_SET, type Resource, type SetRecord } from "../../mirror/state/records.js";
import { WHOLE_MIRROR } from "../../mirror/state/state.js";
import type { SourceContext } from "../context.js";
import { selectionChanged } from "../sources.js";
import { inBatches } from "./batches.js";
import type { Plan } from "./plan.js";

export class Departures {
  /** Sets that are no longer followed, and what becomes of their resources. */
  readonly sets = new Map<number, "absent" | "released">();
  /** How many of the claimed absences are of files in no set. */
  strays = 0;
  /** The URLs of the sets whose listings lack a released file, which has to wait for a round without failures. */
  readonly postponed = new Set<string>();
  readonly #context;
  readonly #plan;
  readonly #records;

  constructor(context: SourceContext, plan: Plan, offer: Offer, records: SetRecord[]) {
    this.#context = context;
    this.#plan = plan;
    this.#records = records;
    const offered = new Set(offer.sets.map((set) => set.url));
    const wanted = context.source.selection.sets;
    for (const { id, url } of records) {
      if (offered.has(url)) continue;
      if (wanted.length > 0 && !wanted.includes(url)) this.sets.set(id, "released");
      else if (offer.failures.length === 0) this.sets.set(id, "absent");
    }
  }

  /** What the user no longer selects is not deleted, just no longer followed. */
  async release(): Promise<void> {
    const { mirror, source, selected, reporter } = this.#context;
    // A dry run has not stored its new selection.
    const unsaved = selectionChanged(mirror.state, source);
    const narrowed = new Set(
      this.#records.filter((set) => unsaved || set.baselineDue === "selection").map(({ id }) => id),
    );
    if (narrowed.size === 0 && ![...this.sets.values()].includes("released")) return;
    let released = 0;
    await this.#claimEach("released", ({ url, sets }) => {
      const leaving = sets.filter((set) => this.sets.get(set) === "released" || (narrowed.has(set) && !selected(url)));
      if (leaving.length > 0 && leaving.length === sets.length) released++;
      return leaving;
    });
    if (released === 0) return;
    reporter.warn(
      "no-longer-selected",
      `The selection leaves out ${plural(released, "held file")}; kept, but no longer updated.`,
    );
  }

  /**
   * Once the sets have been read. `compared` has the URLs of those whose listings were compared whole, and `whole` says
   * that nothing at all failed; otherwise a dropped set's resources may have moved to one that could not be read.
   */
  async claimAbsences(compared: ReadonlySet<string>, whole: boolean): Promise<void> {
    const { mirror, source, options, selected } = this.#context;
    const { state } = mirror;
    for (const [set, fate] of this.sets) if (fate === "absent" && !whole) this.sets.delete(set);
    const removeKept = source.keeps === true && options.delete !== false;
    const mayReturn = compared.size > 0 && state.totalsOf(WHOLE_MIRROR).files > state.totalsOf(source.id).files;
    if (!removeKept && !mayReturn && ![...this.sets.values()].includes("absent")) return;
    await this.#claimEach("absent", ({ url, sets, keptFor, releasedFrom = "" }) => {
      if (sets.length > 0) return sets.filter((set) => this.sets.get(set) === "absent");
      const missed = mayReturn && compared.has(releasedFrom) && selected(url) && !this.#plan.task(url);
      if (missed && !whole) this.postponed.add(releasedFrom);
      if (!(missed && whole) && !(removeKept && keptFor === source.id)) return [];
      this.strays++;
      return [NO_SET];
    });
  }

  #claimEach(kind: "absent" | "released", setsOf: (resource: Resource) => number[]): Promise<void> {
    const { mirror, options } = this.#context;
    return inBatches(this.#plan.scratch, options.signal, mirror.state.resources.values(), (resource) => {
      for (const set of setsOf(resource))
        this.#plan.want(resource.url, { set, kind, versions: [] }, resource, { stage: "absence" });
    });
  }
}

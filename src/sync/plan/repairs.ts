import { type Claim, type ItemPart, isPartKey } from "../../mirror/state/records.js";
import { heldVersion } from "./compare.js";
import { itemOfRecord } from "./items.js";
import type { Plan } from "./plan.js";

/** Once the Source has been read: asks for each damaged file again, in the version that the plan wants or we held. */
export async function planRepairs(plan: Plan): Promise<void> {
  const { state, source, damaged } = plan.context;
  if (!damaged) return;
  const own = new Set(state.listedSetsOf(source.id).map(({ id }) => id));
  await plan.each(state.allResources(), (resource) => {
    const { url } = resource;
    const sets = [...resource.sets, ...(plan.task(url)?.claims.map(({ set }) => set) ?? [])].filter((set) =>
      own.has(set),
    );
    if (sets.length === 0 || isPartKey(url) || !damaged(resource)) return;
    for (const set of new Set(sets)) {
      const claim: Claim = plan.claimOf(url, set) ?? { set, kind: "hold", versions: [heldVersion(resource)] };
      if (claim.kind === "hold") plan.setClaim(url, { ...claim, repair: true }, resource);
    }
  });
  // An item that the Source no longer shows is fetched from where it came. Inline content cannot be.
  await plan.each(state.itemsOf(source.id), (record) => {
    const isDamaged = ({ key }: ItemPart): boolean => {
      const resource = state.resource(key);
      return resource !== undefined && damaged(resource);
    };
    const parts = record.files.filter(isDamaged);
    const set = parts[0] && state.resource(parts[0].key)?.sets.find((id) => own.has(id));
    if (set === undefined || record.updated === undefined || parts.some(({ inline }) => inline)) return;
    if (!plan.claimOf(record.id, set)) plan.setItemClaim(set, itemOfRecord(plan.context, record));
  });
}

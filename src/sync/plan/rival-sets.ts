// A resource may be in several sets, whose documents are of different ages and so disagree about it.
import { hasHashes } from "../../core/hashes.js";
import type { Version } from "../../core/vocabulary.js";
import type { Claim, Resource } from "../../mirror/state/records.js";
import { heldVersion, sameVersion } from "./compare.js";
import type { Plan } from "./plan.js";

/** The sets that list a resource and ask nothing new of it. */
function unchangedSets(claims: readonly Claim[], resource: Resource | undefined): number[] {
  return resource?.sets.filter((set) => !claims.some((claim) => claim.set === set)) ?? [];
}

/** Positive if the documents of set `a` reach later than those of `b`. Zero if that is not known. */
function lead({ reach }: Plan, a: number, b: number): number {
  return (reach.get(a) ?? Number.NaN) - (reach.get(b) ?? Number.NaN) || 0;
}

/** Orders claims so that the best informed comes first. Where no hash decides, its version is the one recorded. */
export function bestInformedFirst(plan: Plan): (a: Claim, b: Claim) => number {
  return (a, b) =>
    Number(b.kind === "hold") - Number(a.kind === "hold") ||
    lead(plan, b.set, a.set) ||
    Number(b.announced === true) - Number(a.announced === true) ||
    (b.versions[0]?.lastmod ?? 0) - (a.versions[0]?.lastmod ?? 0);
}

/** What the `asking` claims list, and what we hold if another set has a better word for that. */
export function versionsToAccept(
  plan: Plan,
  claims: readonly Claim[],
  asking: readonly Claim[],
  resource: Resource | undefined,
): Version[] {
  const claim = asking[0];
  const versions = claim && asking.length === 1 ? claim.versions.slice() : asking.flatMap((each) => each.versions);
  if (!resource || !claim) return versions;
  const others = unchangedSets(claims, resource);
  if (others.length === 0) return versions;
  const [first] = versions;
  const ahead = Math.max(...others.map((set) => lead(plan, set, claim.set)));
  const newer = (resource.lastmod ?? 0) > (first?.lastmod ?? Number.POSITIVE_INFINITY);
  if (!resource.ownHash) return newer || plan.confirms(resource) ? [...versions, heldVersion(resource)] : versions;
  const outranked = claim.kind !== "hold" || ahead > 0 || (ahead === 0 && newer && !claim.announced);
  if (first && outranked && !hasHashes(first.hashes)) versions[0] = { ...first, lastmod: resource.lastmod };
  return versions;
}

/** Whether another set may know of a newer version than a package has, which only the resource itself can tell. */
export function isContested(claims: readonly Claim[], resource: Resource | undefined): boolean {
  if (unchangedSets(claims, resource).length > 0) return true;
  if (claims.length < 2) return false;
  const [first, ...rest] = claims.flatMap(({ kind, versions }) => (kind === "hold" ? versions.slice(0, 1) : []));
  return rest.some((version) => !sameVersion(version, first as Version));
}

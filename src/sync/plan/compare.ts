// How a version that a Source describes relates to the bytes that we hold or have fetched.
import { hasHashes, type Measured, sameHashes } from "../../core/hashes.js";
import type { Listed, Version } from "../../core/vocabulary.js";
import { type Claim, type Content, NO_SET, type Resource } from "../../mirror/state/records.js";
import type { PlanContext } from "./context.js";

/** Whether two descriptions are of the same bytes; undefined when they give nothing to compare. */
export function sameVersion(version: Version, held: Version): boolean | undefined {
  // Bytes that were kept despite a mismatch stand for what was listed, so that they are not fetched again and again.
  const other = held.advertised ? { ...held, length: undefined, ...held.advertised } : held;
  if (version.length !== undefined && other.length !== undefined && version.length !== other.length) return false;
  // A hash outranks a date, which some Sources move without a change and others leave despite one.
  if (hasHashes(version.hashes)) return sameHashes(version.hashes, other.hashes);
  if (version.lastmod === undefined || other.lastmod === undefined) return undefined;
  return version.lastmod === other.lastmod;
}

export function isComparable(version: Version): boolean {
  return version.lastmod !== undefined || hasHashes(version.hashes);
}

/** Whether wrong bytes could be told from a version's. */
export function isCheckable({ hashes, length }: Version): boolean {
  return length !== undefined || hasHashes(hashes);
}

/** The first of `versions` that measured bytes are right for. */
export function matchingVersion(measured: Measured, versions: readonly Version[]): Version | undefined {
  const matches = versions.filter(
    ({ length = measured.length, hashes }) =>
      length === measured.length && (!hasHashes(hashes) || sameHashes(hashes, measured.hashes)),
  );
  return matches.find((version) => hasHashes(version.hashes)) ?? matches[0];
}

/** What we hold, as a version that fetched bytes may match. Our own hash binds the Source to nothing. */
export function heldVersion({ hashes, ownHash, length, lastmod, type, links, advertised }: Content): Version {
  if (advertised) return { ...advertised, lastmod, type, links };
  return ownHash ? { hashes: {}, lastmod, type, links } : { hashes, length, lastmod, type, links };
}

/** Whether the record shows, without a request, that the bytes are the ones a claim asks for. */
export function holdsBytes(resource: Resource, claim: Claim): boolean {
  const [version] = claim.versions;
  if (!version || claim.doubt || claim.repair) return false;
  const same = sameVersion(version, resource);
  if (claim.anyVersion) return same !== false;
  if (!claim.announced || hasHashes(version.hashes)) return same === true;
  return same !== false && claim.changeId !== undefined && resource.changeIds?.includes(claim.changeId) === true;
}

/** Whether a version says something new about bytes that have not changed. */
export function addsMetadata(version: Version, resource: Resource): boolean {
  const { lastmod, type, links } = version;
  if ((lastmod !== undefined && lastmod !== resource.lastmod) || (type !== undefined && type !== resource.type))
    return true;
  if (resource.ownHash && !version.ownHash && !resource.advertised && hasHashes(version.hashes)) return true;
  return links !== undefined && JSON.stringify(links) !== JSON.stringify(resource.links ?? []);
}

export function needsBytes({ state, selected, damaged }: PlanContext, { url, version }: Listed): boolean {
  if (!selected(url)) return false;
  const resource = state.resource(url);
  return !resource || sameVersion(version, resource) !== true || damaged?.(resource) === true;
}

/** Whether a claim leaves nothing to do. */
export function isMet(claim: Claim, resource: Resource | undefined): boolean {
  if (claim.set === NO_SET) return resource === undefined;
  if (claim.kind !== "hold") return !resource?.sets.includes(claim.set) && !(claim.doubt && claim.versions.length > 0);
  if (!resource?.sets.includes(claim.set) || claim.visit || !holdsBytes(resource, claim)) return false;
  return !addsMetadata(claim.versions[0] as Version, resource);
}

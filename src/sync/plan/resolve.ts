// What the last change of a URL asks of the mirror, alone or laid over a listing.
import { hasHashes } from "../../core/hashes.js";
import type { Listing, Version } from "../../core/vocabulary.js";
import type { Claim, Resource } from "../../mirror/state/records.js";
import type { LastChange } from "./change-log.js";
import { heldVersion, isCheckable, isComparable, sameVersion } from "./compare.js";

function announcement({ change, changeId }: LastChange): Pick<Claim, "announced" | "dated" | "changeId"> {
  const { version, basis, time } = change;
  const dated = !hasHashes(version.hashes) && (basis === "lastmod" || (basis === "event" && time === version.lastmod));
  return { announced: true, dated: dated || undefined, changeId };
}

function claimOf(set: number, last: LastChange, others?: Version[], newest = false): Claim {
  const { change, known, rivals } = last;
  const doubt = rivals !== undefined || others !== undefined;
  const versions = [...(change.deleted ? [] : [change.version]), ...(rivals ?? []), ...(others ?? [])];
  // Where there is no hash to decide, the newest date is the one to record, unless dates do not follow the events.
  if (doubt && !newest && change.basis !== "position") versions.sort((a, b) => (b.lastmod ?? 0) - (a.lastmod ?? 0));
  return {
    set,
    kind: change.deleted ? "deleted" : "hold",
    versions,
    ...(known ? { applied: true } : announcement(last)),
    doubt: doubt || undefined,
  };
}

/** For a change that is new to us. `position` is how far the set's changes had been applied. */
export function claimOfChange(set: number, last: LastChange, resource: Resource | undefined, position?: number): Claim {
  const { latest, basis, deleted, version } = last.change;
  const behind = latest !== undefined && position !== undefined && latest <= position;
  // A late or repeated announcement: what we hold may well be newer.
  if (!behind || (latest === position && basis === "event" && !deleted)) return claimOf(set, last);
  if (!deleted && resource && (last.known || hasHashes(version.hashes)) && sameVersion(version, resource))
    return claimOf(set, last);
  return claimOf(set, last, resource?.sets.includes(set) ? [heldVersion(resource)] : []);
}

/**
 * For a change that is read together with a listing. `listed` is what the listing has for its URL; undefined means
 * absence only if the listing is whole. Returns nothing where the listing has the last word.
 */
export function claimOverListing(
  set: number,
  last: LastChange,
  listed: Version | undefined,
  listing: Listing,
  held: Resource | undefined,
): Claim | undefined {
  const { change, known } = last;
  if (change.current) return claimOf(set, last);
  const { at, completed, failures } = listing;
  const before = at !== undefined && change.latest !== undefined && change.latest < at;
  const { earliest = Number.NEGATIVE_INFINITY, latest = Number.POSITIVE_INFINITY } = change;
  // A list that begins where the listing ends holds what came after it.
  const after =
    completed !== undefined &&
    (earliest > completed || (earliest === completed && latest > completed && change.time < earliest));
  if (!listed && failures.length > 0) return before ? undefined : claimOf(set, last, after ? undefined : []);
  // Both say that it is gone. As a deletion, it does not count against the guard.
  if (!listed && change.deleted) return claimOf(set, before ? { ...last, rivals: undefined } : last);
  if (before) {
    if (!listed || known || change.deleted || hasHashes(listed.hashes)) return undefined;
    return { set, kind: "hold", versions: [listed], ...announcement(last) };
  }
  // A change that has been applied and says nothing of the bytes is best described by a listing that matches them.
  const describesHeld = known && listed && !change.deleted && held && sameVersion(listed, held) === true;
  if (after) return claimOf(set, describesHeld && !isComparable(change.version) ? withVersion(last, listed) : last);
  const same = listed && sameVersion(change.version, listed);
  if (listed && !change.deleted && same !== false && (known || !last.rivals)) {
    const saysMore = hasHashes(change.version.hashes) && !hasHashes(listed.hashes);
    const settled = { ...last, rivals: undefined };
    if (saysMore) return claimOf(set, settled);
    if (same || describesHeld || !(isCheckable(listed) || isComparable(listed)))
      return claimOf(set, withVersion(settled, listed));
    // Nothing shows whether the listing has this change, so the listing must not decide which bytes are right.
    return { ...claimOf(set, settled), versions: [change.version, listed] };
  }
  // Whatever came between a timed change and the listing would be among the changes too.
  return claimOf(set, last, listed ? [listed] : [], change.basis === "event" && at !== undefined);
}

function withVersion(last: LastChange, version: Version): LastChange {
  return { ...last, change: { ...last.change, version } };
}

// A set's progress: why a baseline is due, and how each outcome moves the position. Pure functions from record to record.
import type { Code } from "../../core/codes.js";
import type { Failure } from "../../core/reporter.js";
import { formatDuration } from "../../core/text.js";
import { DAY, formatDatetime, latestOf } from "../../core/time.js";
import type { ChangeQuery, Changes, Listing } from "../../core/vocabulary.js";
import type { SetRecord } from "../../mirror/state/records.js";

/** Each state but `current` needs a baseline, for this reason. A set is in the first state that applies to it. */
const REASONS = {
  reselected: "the selection has changed",
  moved: "it has moved",
  unfinished: "the last one was not finished",
  new: "this is the first sync",
  /** Changes that we needed were withdrawn. Runs fail until a listing or an archive makes up for them. */
  "changes-lost": "some changes were lost",
  /** The changes did not reach back to the last listing. Runs warn, and look for a newer one. */
  "awaiting-listing": "the last listing was older than the changes",
  current: undefined,
};

export type SetState = keyof typeof REASONS;

export function stateOf(set: SetRecord): SetState {
  if (set.baselineDue) return set.baselineDue === "selection" ? "reselected" : set.baselineDue;
  if (set.baselineAt === undefined) return "new";
  if (set.holeUntil !== undefined) return "changes-lost";
  return set.baselineBy === undefined ? "current" : "awaiting-listing";
}

export interface Circumstances {
  asked: boolean;
  /** `history`: they reach back to the set's beginning, and take the place of a listing. */
  changes: "none" | "recent" | "history";
  /** Milliseconds between baselines. */
  every: number;
  now: number;
}

/** Undefined if the changes will do. */
export function whyBaseline(set: SetRecord, { asked, changes, every, now }: Circumstances): string | undefined {
  const state = stateOf(set);
  if (state === "new" || isOwed(set)) return REASONS[state];
  if (asked) return "it was asked for";
  if (changes === "none") return "the set has no list of changes";
  if (changes === "recent" && !set.followed) return "none of its changes have been read yet";
  const age = now - (set.baselineAt ?? now);
  // A baseline in the future means that our clock has been set back.
  return REASONS[state] ?? (age >= every || age < -DAY ? `one is due every ${formatDuration(every)}` : undefined);
}

/** Whether the listing must be compared even if it has not changed. */
export const isOwed = (set: SetRecord): boolean => set.baselineDue !== undefined;

export const hasGap = (set: SetRecord): boolean => (set.holeUntil ?? set.baselineBy) !== undefined;

/** How far the set's documents reach without a gap, on the Source's clock. */
export const reachOf = (set: SetRecord): number | undefined => (hasGap(set) ? set.floor : set.position);

/** Changes before this time are covered by the last baseline. */
export const coveredUntil = (set: SetRecord): number | undefined => set.floor;

export const isUnbroken = ({ gap, failures, documents }: Changes): boolean =>
  gap === undefined && failures.length === 0 && documents > 0;

export const restarted = ({ id, source, url, linkedFiles }: SetRecord, now: number): SetRecord => ({
  linkedFiles,
  id,
  source,
  url,
  roundEnded: now,
});
export const reselected = (set: SetRecord): SetRecord => ({ ...set, baselineDue: "selection" });
export const moved = (set: SetRecord, url: string): SetRecord => ({
  ...set,
  url,
  baselineDue: set.baselineDue ?? "moved",
});
/** For a baseline that has begun, or that has had to leave something for the next. */
export const unfinished = (set: SetRecord): SetRecord => ({ ...set, baselineDue: set.baselineDue ?? "unfinished" });
export const afterRound = (set: SetRecord, now: number): SetRecord => ({ ...set, roundEnded: now });
export const afterUnchangedListing = (set: SetRecord, now: number): SetRecord => ({ ...set, baselineAt: now });

/** The new position hides a gap from the next pull, so a later listing must make up for it. */
export function afterNotification(set: SetRecord, until: number, afterGap: boolean, now: number): SetRecord {
  const baselineBy = set.baselineBy ?? (afterGap ? now : undefined);
  return afterRound({ ...set, position: latestOf(set.position, until), baselineBy }, now);
}

export interface Transition {
  set: SetRecord;
  /** Missing changes are a failure if they leave the mirror behind, and a warning if they may never have existed. */
  failure?: Failure<Code>;
  warning?: string;
}

function gapFailure(set: SetRecord, message: string): Transition {
  return { set, failure: { url: set.url, code: "gap", message } };
}

function changesLost(set: SetRecord, until = 0): Transition {
  const lost = `changes before ${formatDatetime(until)} were withdrawn, or cannot be read`;
  return gapFailure(
    { ...set, holeUntil: until },
    `${lost}. A later sync finds them, when the Source has renewed its listing`,
  );
}

export function gapWarning({ url }: SetRecord, gap: string): string {
  return `${url}: ${gap}. The copy may lack changes made after the Source's listing.`;
}

/** `gone`: changes that we have followed now answer 404. */
function changesMissing(set: SetRecord, gap: string, gone: boolean | undefined): Transition {
  if (!gone) return { set, warning: gapWarning(set, gap) };
  return gapFailure(set, `${gap}. A later sync catches up, once it is back or the Source renews its listing`);
}

export function afterChanges(before: SetRecord, changes: Changes, hasListing: boolean): Transition {
  const { gap, resumesAt, failures } = changes;
  const followed = before.followed || changes.documents > 0;
  const baselineDue = hasListing ? before.baselineDue : undefined;
  const set = { ...before, position: latestOf(before.position, changes.until), followed, baselineDue };
  if (gap && failures.length > 0) return { set };
  if (gap && !hasListing) return gapFailure(set, `${gap}, and there is no Resource List to make up for them`);
  if (gap && resumesAt === undefined) return changesMissing(set, gap, changes.gone && before.followed);
  return gap || before.holeUntil !== undefined ? changesLost(set, latestOf(before.holeUntil, resumesAt)) : { set };
}

/** For a baseline of a set whose changes take the place of a listing. */
export function afterWholeHistory(before: SetRecord, changes: Changes, now: number): Transition {
  return changes.failures.length > 0 ? { set: before } : afterChanges({ ...before, baselineAt: now }, changes, false);
}

/** Which changes to lay over a listing. */
export function changesAfter({ position }: SetRecord, { at, notBefore }: Listing): ChangeQuery {
  const covered = at ?? notBefore;
  return { since: at, coveredUntil: covered === undefined ? undefined : Math.min(covered, position ?? covered) };
}

/** Whether we may hold changes that are newer than the listing, and no longer offered. */
export function isListingOutdated({ position }: SetRecord, { at }: Listing, changes: Changes): boolean {
  if (position === undefined) return false;
  return at === undefined ? changes.failures.length > 0 : at < position && !isUnbroken(changes);
}

/** `changes` are those that were laid over the listing. */
export function afterBaseline(before: SetRecord, listing: Listing, changes: Changes, now: number): Transition {
  const { id, source, url, position, followed, roundEnded } = before;
  const { at } = listing;
  const { gap, gone, resumesAt } = changes;
  const keepsPosition = isListingOutdated(before, listing, changes) || changes.failures.length > 0;
  const set: SetRecord = {
    ...{ id, source, url, roundEnded, baselineAt: now },
    position: latestOf(at, changes.until, keepsPosition ? position : undefined),
    floor: at ?? listing.notBefore,
    baselineDue: listing.failures.length > 0 ? "unfinished" : undefined,
    followed: followed || changes.documents > 0,
  };
  // A listing that was made for our request leaves no changes to miss.
  if (listing.live || isUnbroken(changes)) return { set };
  const skipped = position !== undefined && position < (resumesAt ?? 0);
  const lostUntil = latestOf(before.holeUntil, skipped ? resumesAt : undefined);
  if (at !== undefined && at < (lostUntil ?? at)) return changesLost(set, lostUntil);
  const missed = gap && (resumesAt ?? Number.POSITIVE_INFINITY) > (position ?? 0);
  if (!missed && before.baselineBy === undefined) return { set };
  const renewed = at !== undefined && at > (position ?? Number.NEGATIVE_INFINITY);
  // With a newer listing and still no changes, it has become a set without them.
  const waiting = { ...set, baselineBy: now, followed: gone && renewed ? changes.documents > 0 : set.followed };
  return gap ? changesMissing(waiting, gap, gone && !renewed && followed) : { set: waiting };
}

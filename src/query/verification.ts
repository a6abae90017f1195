// How long ago the files of a mirror were last read and found right, and which have been found damaged since.
import { DAY } from "../core/time.js";
import type { Resource } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";

/** The upper ends of the age groups, in days. A last group has the rest. */
export const AGE_LIMITS = [1, 7, 30, 90, 365];
const REMEMBERED = 64;
const OLDEST = "oldest-verified";
const DAMAGED = { start: "damaged:", end: "damaged;" };

/** A resource as it was at one verification. The mark lapses once its file is replaced, removed or verified again. */
type Mark = [key: string, verified: number];

/** A mark of damage has the time in the record, so an audit that finds a marked file intact must write its record. */
function marked(state: State, [key, verified]: Mark): Resource | undefined {
  const resource = state.resources.get(key);
  return resource?.verified === verified ? resource : undefined;
}

/** In a transaction. */
export function markDamaged(state: State, { id, url, verified }: Resource): void {
  state.meta.put(DAMAGED.start + id, [keyOf(url), verified] satisfies Mark);
}

function anyMarkedDamaged(state: State): boolean {
  return state.meta.first(DAMAGED) !== undefined;
}

export function isDamaged(state: State, { id, verified }: Resource): boolean {
  return (state.meta.get(DAMAGED.start + id) as Mark | undefined)?.[1] === verified;
}

/** An `isDamaged` for one pass over many records, which looks nothing up if no file was marked when it began. */
export function damageReader(state: State): (resource: Resource) => boolean {
  const anyMarked = anyMarkedDamaged(state);
  return (resource) => anyMarked && isDamaged(state, resource);
}

/** The files that an audit found damaged or gone, and that have been neither replaced nor found intact since. */
export function* damagedFiles(state: State): Generator<Resource> {
  for (const mark of state.meta.values(DAMAGED)) {
    const resource = marked(state, mark as Mark);
    if (resource) yield resource;
  }
}

export function countDamaged(state: State): number {
  let count = 0;
  for (const _ of damagedFiles(state)) count++;
  return count;
}

export function dropLapsedMarks(state: State): void {
  if (!anyMarkedDamaged(state)) return;
  state.transaction(() => {
    for (const [name, mark] of state.meta.entries(DAMAGED)) if (!marked(state, mark as Mark)) state.meta.remove(name);
  });
}

/** Keeps the longest-unverified of the files that it is shown. */
export class OldestFiles {
  /** Oldest first. */
  readonly marks: Mark[] = [];
  shown = 0;

  add({ url }: Resource, verified: number): void {
    const { marks } = this;
    this.shown++;
    if (verified >= (marks[REMEMBERED - 1]?.[1] ?? Number.POSITIVE_INFINITY)) return;
    marks.splice(marks.findLastIndex(([, time]) => time <= verified) + 1, 0, [keyOf(url), verified]);
    marks.length = Math.min(marks.length, REMEMBERED);
  }
}

export interface Survey {
  /** The longest-unverified files, oldest first. */
  oldest: Mark[];
  /** How many files are in each age group. A damaged file is in none. */
  ages: number[];
}

/** Reads every record. */
export function survey(state: State): Survey {
  const now = Date.now();
  const oldest = new OldestFiles();
  const ages = [0, ...AGE_LIMITS].map(() => 0);
  const damaged = damageReader(state);
  const timeOf = state.verifications.reader();
  for (const resource of state.resources.values()) {
    const verified = timeOf(resource);
    let group = 0;
    while (now - verified >= (AGE_LIMITS[group] ?? Number.POSITIVE_INFINITY) * DAY) group++;
    if (!damaged(resource)) ages[group] = (ages[group] ?? 0) + 1;
    oldest.add(resource, verified);
  }
  return { oldest: oldest.marks, ages };
}

/**
 * Spares later readers the survey. Times only move forward, so the first of these that is unchanged is the oldest.
 * What an audit has `found` on its way spares this survey too, if it was shown every file.
 */
export function rememberOldest(state: State, found?: OldestFiles): void {
  const oldest = found?.shown === state.resources.size ? found.marks : survey(state).oldest;
  state.transaction(() => state.meta.put(OLDEST, oldest));
}

export function oldestVerification(state: State): number | undefined {
  const marks = (state.meta.get(OLDEST) as Mark[] | undefined) ?? [];
  const unchanged = marks.find(([key, verified]) => {
    const resource = state.resources.get(key);
    return resource && state.verifications.timeOf(resource) === verified;
  });
  return (unchanged ?? survey(state).oldest[0])?.[1];
}

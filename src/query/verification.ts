// How long ago the files of a mirror were last read and found right.
import { DAY } from "../core/time.js";
import type { State } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";

/** The upper ends of the age groups, in days. A last group has the rest. */
export const AGE_LIMITS = [1, 7, 30, 90, 365];
const REMEMBERED = 64;
const OLDEST = "oldest-verified";

type Mark = [key: string, verified: number];

export interface Survey {
  /** The longest-unverified files, oldest first. */
  oldest: Mark[];
  /** How many files are in each age group. */
  ages: number[];
}

/** Reads every record. */
export function survey(state: State): Survey {
  const now = Date.now();
  const oldest: Mark[] = [];
  const ages = [0, ...AGE_LIMITS].map(() => 0);
  for (const { url, verified } of state.resources.values()) {
    let group = 0;
    while (now - verified >= (AGE_LIMITS[group] ?? Number.POSITIVE_INFINITY) * DAY) group++;
    ages[group] = (ages[group] ?? 0) + 1;
    if (verified >= (oldest[REMEMBERED - 1]?.[1] ?? Number.POSITIVE_INFINITY)) continue;
    oldest.splice(oldest.findLastIndex(([, time]) => time <= verified) + 1, 0, [keyOf(url), verified]);
    oldest.length = Math.min(oldest.length, REMEMBERED);
  }
  return { oldest, ages };
}

/** Spares later readers the survey. Times only move forward, so the first of these that is unchanged is the oldest. */
export function rememberOldest(state: State): void {
  const { oldest } = survey(state);
  state.transaction(() => state.meta.put(OLDEST, oldest));
}

export function oldestVerification(state: State): number | undefined {
  const marks = (state.meta.get(OLDEST) as Mark[] | undefined) ?? [];
  const unchanged = marks.find(([key, verified]) => state.resources.get(key)?.verified === verified);
  return (unchanged ?? survey(state).oldest[0])?.[1];
}

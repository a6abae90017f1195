import { DAY, formatDatetime } from "../core/time.js";
import type { Changes } from "../core/vocabulary.js";
import type { Window } from "./changes.js";

/** Some Sources end a day's list at 23:59:59 and begin the next at midnight. */
function adjoins(until: number, from: number): boolean {
  return from <= until || (from - until === 1000 && from % DAY === 0);
}

/** The last stretch after `since` that no window covers, if there is one. A window with no `from` is given credit. */
export function findGap(windows: readonly Window[], since: number | undefined): Pick<Changes, "gap" | "resumesAt"> {
  let covered = since;
  let found: Pick<Changes, "gap" | "resumesAt"> = {};
  for (const { from, until } of windows.toSorted((a, b) => (a.from ?? 0) - (b.from ?? 0))) {
    if (covered !== undefined && from !== undefined && !adjoins(covered, from)) {
      const gap = `the changes from ${formatDatetime(covered)} to ${formatDatetime(from)} are not offered`;
      found = { gap, resumesAt: from };
    }
    covered = Math.max(covered ?? 0, until ?? Number.POSITIVE_INFINITY);
  }
  return found;
}

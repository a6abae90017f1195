import { DAY, formatDatetime } from "../../core/time.js";
import type { Changes } from "../../core/vocabulary.js";
import type { Window } from "./changes.js";

/** Some Sources end a day's list at 23:59:59 and begin the next at midnight. */
function adjoins(until: number, from: number): boolean {
  return from <= until || (from - until === 1000 && from % DAY === 0);
}

/** The stretches after `since` that lie before or between windows. A window with no `from` is given credit. */
export function holesIn(windows: readonly Window[], since: number | undefined): Required<Window>[] {
  const holes: Required<Window>[] = [];
  let covered = since;
  for (const { from, until } of windows.toSorted((a, b) => (a.from ?? 0) - (b.from ?? 0))) {
    if (covered !== undefined && from !== undefined && !adjoins(covered, from))
      holes.push({ from: covered, until: from });
    covered = Math.max(covered ?? 0, until ?? Number.POSITIVE_INFINITY);
  }
  return holes;
}

/** The last hole, if there is one. */
export function findGap(windows: readonly Window[], since: number | undefined): Pick<Changes, "gap" | "resumesAt"> {
  const hole = holesIn(windows, since).at(-1);
  if (!hole) return {};
  return {
    gap: `the changes from ${formatDatetime(hole.from)} to ${formatDatetime(hole.until)} are not offered`,
    resumesAt: hole.until,
  };
}

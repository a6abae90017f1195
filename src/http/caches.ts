// Caches between us and a Source (RFC 9111).
import type { Response } from "./exchange.js";

/** Has every cache on the way check its copy with the origin. Pragma is for those that know only HTTP/1.0. */
export const NO_CACHE = { "cache-control": "no-cache", pragma: "no-cache" };

/** How far two clocks may differ and still count as agreeing. */
const CLOCK_SKEW = 60_000;
/** Age and Date are in whole seconds. */
const ROUNDING = 2000;

/** For how many milliseconds a cache says that it has held this answer. */
export function ageOf({ headers }: Response): number {
  return Number(/^\s*(\d+)\s*(,|$)/.exec(headers.age ?? "")?.[1] ?? 0) * 1000;
}

/** Whether an answer is a copy that a cache took before `time`, on the Source's clock. */
export function cachedBefore(response: Response, time: number): boolean {
  const age = ageOf(response);
  const { date = "", "last-modified": modified = "" } = response.headers;
  if (age === 0 || Date.parse(modified) + ROUNDING >= time) return false;
  // Some caches keep the origin's Date and others put their own, so it counts only where our clock cannot be right.
  const [ours, theirs] = [Date.now(), Date.parse(date)];
  const now = theirs < ours - age - CLOCK_SKEW || theirs > ours + CLOCK_SKEW ? theirs : ours;
  // No copy could be as new as a time that is still to come.
  return time <= now + CLOCK_SKEW && now - age + ROUNDING < time;
}

// Which months can be reported, and the exceptions that declare what a report lacks (COUNTER 5.1, appendix D).
import { DAY } from "../core/time.js";
import { daysBetween, formatDays, lastDayOf, lastEndedMonth, nextMonth, startOf, yesterday } from "./calendar.js";
import { type CounterException, counterException } from "./exceptions.js";
import type { Repository, StoredEvents, UsageStore } from "./store.js";

/** COUNTER allows this long for processing a month. After it, days that are still missing are declared as lost. */
const PROCESSING_TIME = 28 * DAY;

export interface Availability {
  /** The first and the latest month with a stored day. */
  first?: string;
  latest?: string;
  /** The last month that has ended and whose harvest is over. */
  last?: string;
}

export function availability(store: UsageStore, repositories: Repository[]): Availability {
  const months = new Set<string>();
  const lastDays = new Map(repositories.map(({ id }) => [id, ""]));
  for (const [[id, day], { stored }] of store.days.entries()) {
    if (!stored || !lastDays.has(id)) continue;
    months.add(day.slice(0, 7));
    lastDays.set(id, day);
  }
  const isBeingHarvested = (month: string): boolean =>
    Date.now() < startOf(nextMonth(month)) + PROCESSING_TIME &&
    [...lastDays.values()].some((day) => day.startsWith(month) && day < lastDayOf(month));
  const sorted = [...months].sort();
  const last = sorted.findLast((month) => month <= lastEndedMonth() && !isBeingHarvested(month));
  return { first: sorted[0], latest: sorted.at(-1), last };
}

export function isAvailable(month: string, { first, last }: Availability): boolean {
  return first !== undefined && last !== undefined && first <= month && month <= last;
}

function span(first: string, last: string | undefined): string {
  return first === last ? first : `${first} to ${last}`;
}

/** For those of `months` that are before the first one available, or after the last. */
export function unavailableMonths(months: string[], available: Availability): CounterException[] {
  const { first, last } = available;
  const early = months.filter((month) => first !== undefined && month < first);
  const late = months.filter((month) => !early.includes(month) && !isAvailable(month, available));
  const offer = first && last ? `Usage is available for ${span(first, last)}` : `Usage begins in ${first}`;
  return [
    ...(late[0] ? [counterException(3031, `Not ready: ${span(late[0], late.at(-1))}`)] : []),
    ...(early[0] ? [counterException(3032, offer)] : []),
  ];
}

/** For the past days of the counted months that were not read whole. Only hosts are named, as a URL may hold a key. */
export function missingDays(
  counted: string[],
  { first = "", latest = "" }: Availability,
  repositories: Repository[],
  read: Map<string, StoredEvents>[],
): CounterException[] {
  const past = yesterday();
  const period = counted
    .filter((month) => first <= month && month <= latest)
    .flatMap((month) => [...daysBetween(`${month}-01`, lastDayOf(month))]);
  const describe = (what: string, test: (day: string, stored?: StoredEvents) => boolean): string[] =>
    repositories.flatMap(({ url }, index) => {
      const days = period.filter((day) => test(day, read[index]?.get(day)));
      return days.length > 0 ? [`${new URL(url).host} ${what}: ${formatDays(days)}`] : [];
    });
  const lacking = [
    ...describe("not harvested", (day, stored) => !stored && day <= past),
    ...describe("incomplete", (_, stored) => stored?.partial === true),
  ];
  return lacking.length > 0 ? [counterException(3040, lacking.join(". "))] : [];
}

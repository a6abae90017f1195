// Days and months are in UTC. A day is `2024-03-05` and a month `2024-03`, so both sort as text.
import { usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { DAY, parseDatetime } from "../core/time.js";

export const dayOf = (time: number): string => new Date(time).toISOString().slice(0, 10);
export const startOf = (dayOrMonth: string): number => Date.parse(dayOrMonth);
export const addDays = (day: string, count: number): string => dayOf(startOf(day) + count * DAY);
export const yesterday = (): string => dayOf(Date.now() - DAY);
export const nextMonth = (month: string): string => dayOf(startOf(month) + 31 * DAY).slice(0, 7);
export const lastDayOf = (month: string): string => addDays(nextMonth(month), -1);
export const lastEndedMonth = (): string => addDays(dayOf(Date.now()).slice(0, 7), -1).slice(0, 7);

export function isDay(text: string): boolean {
  return /^(199|20\d)\d-\d\d-\d\d$/.test(text) && parseDatetime(text) !== undefined;
}

export function checkDay(name: string, text: string | undefined): void {
  if (text !== undefined && !isDay(text))
    throw usageError(`${name} must be a day like 2024-03-05, not ${quoted(text)}.`);
}

export function* daysBetween(first: string, last: string): Generator<string> {
  for (let day = first; day <= last; day = addDays(day, 1)) yield day;
}

export function monthsBetween(first: string, last: string): string[] {
  for (const month of [first, last]) {
    if (!isDay(`${month}-01`)) throw usageError(`Give a month like 2024-03, not ${quoted(String(month))}.`);
  }
  if (first > last) throw usageError(`The first month, ${first}, is after the last, ${last}.`);
  const months = [];
  for (let month = first; month <= last; month = nextMonth(month)) months.push(month);
  return months;
}

/** Days in order as `2024-03-01 to 2024-03-04, 2024-03-09`. */
export function formatDays(days: readonly string[]): string {
  const spans: [string, string][] = [];
  for (const day of days) {
    const span = spans.at(-1);
    if (span && addDays(span[1], 1) === day) span[1] = day;
    else spans.push([day, day]);
  }
  return spans.map(([first, last]) => (first === last ? first : `${first} to ${last}`)).join(", ");
}

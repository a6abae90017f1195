import { setTimeout as timer } from "node:timers/promises";
import { interruption } from "./errors.js";

export const DAY = 86_400_000;

/** The usual form, on a day that every month has. A list has millions. */
const PLAIN = /^[12]\d{3}-(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])T(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\dZ$/;
const ZERO = "0".charCodeAt(0);
const W3C =
  /^(\d{4})(?:-(\d\d)(?:-(\d\d)(?:([T ])(\d\d):(\d\d)(?::(\d\d)([.,]\d+)?)?)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?)?$/i;

/**
 * Reads a W3C Datetime as milliseconds since 1970. Finer digits stay as a fraction, as they can order events.
 * `guessed` is called for a time that has no zone (read as UTC) or a space for its `T`.
 */
export function parseDatetime(text: string, guessed?: () => void): number | undefined {
  if (PLAIN.test(text)) {
    const pair = (at: number): number => text.charCodeAt(at) * 10 + text.charCodeAt(at + 1) - 11 * ZERO;
    return Date.UTC(pair(0) * 100 + pair(2), pair(5) - 1, pair(8), pair(11), pair(14), pair(17));
  }
  const match = W3C.exec(text.trim());
  if (!match) return undefined;
  const [, year, month = "01", day = "01", separator, hour = "00", minute = "00", second = "00", fraction, zone] =
    match;
  const midnight = Date.parse(`${year}-${month}-${day}T00:00:00Z`);
  if (new Date(midnight).getUTCDate() !== Number(day)) return undefined;
  const endOfDay = `${hour}${minute}${second}` === "240000";
  if ((Number(hour) > 23 && !endOfDay) || Number(minute) > 59 || Number(second) > 60) return undefined;
  const [, sign, hours = 0, minutes = 0] = /^([+-])(\d\d):?(\d\d)?$/.exec(zone ?? "") ?? [];
  if (Number(hours) > 14 || Number(minutes) > 59) return undefined;
  if (separator !== undefined && (separator === " " || zone === undefined)) guessed?.();
  const offset = (sign === "-" ? -1 : 1) * (Number(hours) * 60 + Number(minutes));
  const seconds = (Number(hour) * 60 + Number(minute) - offset) * 60 + Number(second);
  return midnight + seconds * 1000 + (fraction ? Number(`0.${fraction.slice(1)}e3`) : 0);
}

export function formatDatetime(time: number): string {
  return new Date(time).toISOString().replace(".000Z", "Z");
}

export function formatOptionalDatetime(time: number | undefined): string | null {
  return time === undefined ? null : formatDatetime(time);
}

/** The latest of the times that are known. */
export function latestOf(...times: (number | undefined)[]): number | undefined {
  const known = times.filter((time) => time !== undefined);
  return known.length > 0 ? Math.max(...known) : undefined;
}

export async function sleep(milliseconds: number, signal?: AbortSignal): Promise<void> {
  try {
    await timer(milliseconds, undefined, { signal });
  } catch (error) {
    throw signal ? interruption(signal) : error;
  }
}

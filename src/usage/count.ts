// COUNTER's processing rules. Each click becomes a line that sorts by item, user, URL and time, after which double
// clicks are neighbours and an item's counts are complete when the next item begins.
import { setImmediate } from "node:timers/promises";
import { throwIfAborted } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import { DAY } from "../core/time.js";
import { addDays, lastDayOf, nextMonth, startOf } from "./calendar.js";
import { canonicalItem } from "./item-id.js";
import type { Sorter } from "./sorter.js";
import type { Repository, StoredEvents, UsageStore } from "./store.js";

const HOUR = 3_600_000;
const DOUBLE_CLICK = 30_000;
/** A repository's day may be a local one. */
const WIDEST_ZONE = 14 * HOUR;
/** Makes any time of the years 0 to 9999 a number of 15 digits. */
const TIME_OFFSET = 2e14;
const TIME_DIGITS = 15;
const LINES_A_TURN = 20_000;

export const METRICS = [
  "Total_Item_Investigations",
  "Total_Item_Requests",
  "Unique_Item_Investigations",
  "Unique_Item_Requests",
] as const;

export type Metric = (typeof METRICS)[number];

export interface ItemUsage {
  item: string;
  /** A count for each month. */
  counts: Record<Metric, number[]>;
}

/** Whether a time falls on the day that begins at `start`, in some time zone. */
export function belongsTo(start: number, time: number): boolean {
  return time >= start - WIDEST_ZONE && time < start + DAY + WIDEST_ZONE;
}

export interface Selection {
  months: string[];
  repositories: Repository[];
  isRobot(agent: string): boolean;
  /** Undefined for all. */
  isWanted?(item: string): boolean;
  signal?: AbortSignal;
}

/** The stored days of each repository that were read. Undefined if a harvest replaced one meanwhile. */
export async function gather(
  store: UsageStore,
  { months, repositories, isRobot, isWanted, signal }: Selection,
  sorter: Sorter,
): Promise<Map<string, StoredEvents>[] | undefined> {
  const [first, last] = [months[0] as string, months.at(-1) as string];
  const bounds = [...months, nextMonth(last)].map(startOf);
  const read = [];
  let anonymous = 0;
  for (const { id } of repositories) {
    const days = new Map<string, StoredEvents>();
    read.push(days);
    // The days on either side hold the other half of a double click, and events of this period in another zone.
    const range = { start: [id, addDays(first, -1)], end: [id, addDays(lastDayOf(last), 2)] };
    for (const [[, day], { stored }] of store.days.entries(range)) {
      if (!stored) continue;
      days.set(day, stored);
      const start = startOf(day);
      for (let index = 0; index < stored.batches; index++) {
        const batch = store.batches.get([stored.generation, index]);
        if (!batch) {
          if (store.days.get([id, day])?.stored?.generation !== stored.generation) return undefined;
          throw store.damaged(`events of ${day} are missing`);
        }
        const agents = batch.agents.map((agent) => (isRobot(agent) ? undefined : digestOf(agent, 12)));
        for (const [time, download, item, url, user, session, agentIndex] of batch.rows) {
          const agent = agentIndex < 0 ? "" : agents[agentIndex];
          if (agent === undefined || isWanted?.(item) === false) continue;
          const who = user === "" ? `?${anonymous++}` : session ? `S${id} ${user}` : `A${id} ${user}${agent}`;
          const counted = belongsTo(start, time) ? time : start;
          const month = counted >= (bounds.at(-1) as number) ? -1 : bounds.findLastIndex((bound) => bound <= counted);

          sorter.add(
            [canonicalItem(item).replaceAll("\0", "\ufffd"), who, url, `${time + TIME_OFFSET}${download}${month}`].join(
              "\0",
            ),
          );
        }
        await setImmediate();
        throwIfAborted(signal);
      }
    }
  }
  return read;
}

interface Click {
  item: string;
  user: string;
  url: string;
  time: number;
  download: boolean;
  /** Its place in the period, or -1. */
  month: number;
}

function clickOf(line: string): Click {
  const user = line.indexOf("\0");
  const url = line.indexOf("\0", user + 1);
  const rest = line.lastIndexOf("\0") + 1;
  return {
    item: line.slice(0, user),
    user: line.slice(user + 1, url),
    url: line.slice(url + 1, rest),
    time: Number(line.slice(rest, rest + TIME_DIGITS)) - TIME_OFFSET,
    download: line[rest + TIME_DIGITS] === "1",
    month: Number(line.slice(rest + TIME_DIGITS + 1)),
  };
}

/** Of two clicks within 30 seconds, the earlier goes. */
function* withoutDoubleClicks(lines: Iterable<string>): Generator<Click> {
  let held: Click | undefined;
  for (const line of lines) {
    const click = clickOf(line);
    const same = held?.user === click.user && held.url === click.url && held.item === click.item;
    if (held && !(same && click.time - held.time <= DOUBLE_CLICK)) yield held;
    held = click;
  }
  if (held) yield held;
}

export async function* count(lines: Iterable<string>, { months, signal }: Selection): AsyncGenerator<ItemUsage> {
  let usage: ItemUsage | undefined;
  let user = "";
  let seen = 0;
  // The sessions of one user with one item, and whether each had a download. At most the hours of the period.
  const sessions = new Map<number, boolean>();
  for (const click of withoutDoubleClicks(lines)) {
    if (++seen % LINES_A_TURN === 0) {
      await setImmediate();
      throwIfAborted(signal);
    }
    const { item, month, download } = click;
    if (month < 0) continue;
    if (usage?.item !== item) {
      if (usage) yield usage;
      const counts = Object.fromEntries(METRICS.map((metric) => [metric, months.map(() => 0)]));
      usage = { item, counts: counts as ItemUsage["counts"] };
      user = "";
    }
    if (click.user !== user) sessions.clear();
    user = click.user;
    const { counts } = usage;
    const add = (metric: Metric): void => {
      counts[metric][month] = (counts[metric][month] as number) + 1;
    };
    const session = Math.floor(click.time / (user.startsWith("S") ? DAY : HOUR));
    const downloaded = sessions.get(session);
    add("Total_Item_Investigations");
    if (download) add("Total_Item_Requests");
    if (downloaded === undefined) add("Unique_Item_Investigations");
    if (download && !downloaded) add("Unique_Item_Requests");
    sessions.set(session, download || downloaded === true);
  }
  if (usage) yield usage;
}

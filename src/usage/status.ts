import { formatOptionalDatetime } from "../core/time.js";
import { under } from "../mirror/state/table.js";
import { daysBetween, yesterday } from "./calendar.js";
import { describeRobots, ISBOT } from "./robots.js";
import { type DayRecord, UsageStore } from "./store.js";
import type { UsageDay, UsageStatus, UsageStoreOptions } from "./types.js";

export function usageDay(day: string, { stored, setback }: DayRecord = {}): UsageDay {
  return {
    day,
    state: stored ? "done" : (setback?.state ?? "pending"),
    events: stored?.events ?? 0,
    partial: stored?.partial ?? false,
    retryAt: formatOptionalDatetime(stored ? undefined : setback?.retryAt),
    error: setback ? { code: setback.code, message: setback.message } : null,
  };
}

export function tally(days: readonly UsageDay[]): Record<UsageDay["state"] | "events", number> {
  const counts = { done: 0, pending: 0, failed: 0, events: 0 };
  for (const { state, events } of days) {
    counts[state]++;
    counts.events += events;
  }
  return counts;
}

export function status(options: UsageStoreOptions): Promise<UsageStatus> {
  return UsageStore.use(options, "read", (store) => ({
    ok: true,
    robots: describeRobots(store.robots ?? ISBOT),
    repositories: [...store.repositories.values()].map(({ id, url, from }) => {
      const records = new Map([...store.days.entries(under(id))].map(([[, day], record]) => [day, record]));
      const all = new Set([...daysBetween(from, yesterday()), ...records.keys()]);
      const days = [...all].sort().map((day) => usageDay(day, records.get(day)));
      return { url, ...tally(days), days };
    }),
  }));
}

import { withCode } from "../core/errors.js";
import { plural } from "../core/text.js";
import type { HarvestUsageResult, UsageDay, UsageStatus } from "../index.js";

function describe({ state, partial, error }: UsageDay): string {
  const cause = error ? `: ${state === "done" ? "kept after a later attempt. " : ""}${withCode(error)}` : "";
  return `${state}${partial ? ", in part" : ""}${cause}`;
}

/** A line for each stretch of days that fared alike. */
function stretches(days: readonly UsageDay[]): string[] {
  const found: { first: string; last: string; text: string }[] = [];
  for (const entry of days) {
    const text = describe(entry);
    const stretch = found.at(-1);
    const adjacent = stretch && Date.parse(entry.day) - Date.parse(stretch.last) === 86_400_000;
    if (adjacent && stretch.text === text) stretch.last = entry.day;
    else found.push({ first: entry.day, last: entry.day, text });
  }
  return found.map(({ first, last, text }) => `  ${first}${first === last ? "" : ` to ${last}`} ${text}`);
}

function totals({ done, pending, failed, events }: Omit<HarvestUsageResult, "ok" | "days">): string {
  return `${plural(done, "day")} done, ${pending} pending, ${failed} failed; ${plural(events, "event")}`;
}

export function harvestLines(result: HarvestUsageResult): string[] {
  const left = result.days.filter(({ state }) => state !== "done");
  const urls = [...new Set(left.map(({ url }) => url))];
  return [...urls.flatMap((url) => [url, ...stretches(left.filter((day) => day.url === url))]), totals(result)];
}

export function statusLines({ robots, repositories }: UsageStatus): string[] {
  const lines = repositories.flatMap((one) => [`${one.url}: ${totals(one)}`, ...stretches(one.days)]);
  return [...(lines.length > 0 ? lines : ["No repository has answered yet."]), `Robots: ${robots}`];
}

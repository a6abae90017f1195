import { usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import { resolveUrl } from "../core/url.js";
import { VERSION } from "../core/version.js";
import { daysBetween, formatDays, lastDayOf, monthsBetween, yesterday } from "./calendar.js";
import { count, gather, type ItemUsage, METRICS, type Metric } from "./count.js";
import { type CounterException, json, tsv } from "./item-report.js";
import { describeRobots, ISBOT, loadRobots, type RobotList, robotTest } from "./robots.js";
import { Sorter } from "./sorter.js";
import { type Repository, type StoredEvents, UsageStore } from "./store.js";
import type { UsageReportOptions } from "./types.js";

/** What the API may add. */
export interface Refinements {
  robots?: RobotList;
  metrics?: Metric[];
  item?: string;
  exceptions?: CounterException[];
}

function select(known: Repository[], wanted: string | undefined): Repository[] {
  if (wanted === undefined) return known;
  const found = known.filter(({ url }) => {
    const { host, hostname } = new URL(url);
    return url === resolveUrl(wanted) || [host, hostname].includes(wanted.toLowerCase());
  });
  if (found.length > 0) return found;
  throw usageError(
    `${quoted(wanted)} has not been harvested. These have:${known.map(({ url }) => `\n  ${url}`).join("")}`,
  );
}

/** Declares the days that the counts lack. Only hosts are named, as a URL may hold a key. */
function gaps(months: string[], repositories: Repository[], read: Map<string, StoredEvents>[]): CounterException[] {
  const period = [...daysBetween(`${months[0]}-01`, lastDayOf(months.at(-1) as string))];
  const past = yesterday();
  const describe = (what: string, test: (day: string, stored?: StoredEvents) => boolean): string[] =>
    repositories.flatMap(({ url }, index) => {
      const days = period.filter((day) => test(day, read[index]?.get(day)));
      return days.length > 0 ? [`${new URL(url).host} ${what}: ${formatDays(days)}`] : [];
    });
  const early = describe("not ready", (day, stored) => !stored && day > past);
  const lacking = [
    ...describe("not harvested", (day, stored) => !stored && day <= past),
    ...describe("incomplete", (_, stored) => stored?.partial === true),
  ];
  return [
    { Code: 3031, Message: "Usage Not Ready for Requested Dates", Data: early.join(". ") },
    { Code: 3040, Message: "Partial Data Returned", Data: lacking.join(". ") },
  ].filter(({ Data }) => Data !== "");
}

export function checkPlatform(platform: string | undefined): void {
  if (platform !== undefined && platform.trim().length < 2)
    throw usageError("--platform needs at least two characters.");
}

export async function* report(options: UsageReportOptions, refinements: Refinements = {}): AsyncGenerator<string> {
  const { format = "tsv", signal } = options;
  const { metrics, item } = refinements;
  const months = monthsBetween(options.from, options.to);
  if (format !== "tsv" && format !== "json") throw usageError('format must be "tsv" or "json".');
  checkPlatform(options.platform);
  const given =
    refinements.robots ?? (options.robots === undefined ? undefined : await loadRobots(options.robots, { signal }));
  let sorter = new Sorter();
  try {
    const { robots, selection, read } = await UsageStore.use(options, "read", async (store) => {
      const robots = given ?? store.robots ?? ISBOT;
      const repositories = select([...store.repositories.values()], options.repository);
      const selection = { months, repositories, isRobot: robotTest(robots), item, signal };
      for (; ; sorter = new Sorter()) {
        const read = await gather(store, selection, sorter);
        if (read) return { robots, selection, read };
        await sorter.close();
      }
    });
    const used = (async function* (): AsyncGenerator<ItemUsage> {
      for await (const usage of count(sorter.sorted(), selection)) {
        if ((metrics ?? METRICS).some((metric) => usage.counts[metric].some(Boolean))) yield usage;
      }
    })();
    const first = await used.next();
    const exceptions = gaps(months, selection.repositories, read);
    // Days that are missing may well have had some.
    if (first.done && exceptions.length === 0) {
      exceptions.push({ Code: 3030, Message: "No Usage Available for Requested Dates" });
    }
    const [only, second] = selection.repositories;
    yield* (format === "json" ? json : tsv)({
      months,
      metrics,
      item,
      platform: options.platform ?? (only && !second ? new URL(only.url).host : "rsmirror"),
      created: formatDatetime(Math.floor(Date.now() / 1000) * 1000),
      createdBy: `rsmirror ${VERSION} (robots excluded by ${describeRobots(robots)})`,
      exceptions: [...exceptions, ...(refinements.exceptions ?? [])],
      items: (async function* (): AsyncGenerator<ItemUsage> {
        if (!first.done) yield first.value;
        yield* used;
      })(),
    });
  } finally {
    await sorter.close();
  }
}

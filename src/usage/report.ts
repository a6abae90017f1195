import { usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import { resolveUrl } from "../core/url.js";
import { VERSION } from "../core/version.js";
import { availability, isAvailable, missingDays, unavailableMonths } from "./availability.js";
import { lastEndedMonth, monthsBetween } from "./calendar.js";
import { count, gather, type ItemUsage, METRICS } from "./count.js";
import { counterException } from "./exceptions.js";
import { itemTest } from "./item-id.js";
import { type Customization, json, tsv } from "./item-report.js";
import { excludesEveryItem } from "./parameters.js";
import { describeRobots, ISBOT, loadRobots, type RobotList, robotTest } from "./robots.js";
import { Sorter } from "./sorter.js";
import { type Repository, UsageStore } from "./store.js";
import type { UsageReportOptions } from "./types.js";

/** A request to the API. COUNTER forbids it to give any usage of a month that is not over and processed. */
export interface ApiRequest extends Customization {
  robots?: RobotList;
}

function select(known: Repository[], wanted: string | undefined): Repository[] {
  if (wanted === undefined) return known;
  const found = known.filter(({ url }) => {
    const { host, hostname } = new URL(url);
    return url === resolveUrl(wanted) || [host, hostname].includes(wanted.toLowerCase());
  });
  if (found.length > 0) return found;
  throw usageError(
    `${quoted(wanted)} has not been harvested. The harvested repositories are:${known.map(({ url }) => `\n  ${url}`).join("")}`,
  );
}

export function checkPlatform(platform: string | undefined): void {
  if (platform !== undefined && platform.trim().length < 2)
    throw usageError("--platform needs at least two characters.");
}

export async function* report(options: UsageReportOptions, api?: ApiRequest): AsyncGenerator<string> {
  const { format = "tsv", from, signal } = options;
  const { filters = {}, attributes = {}, exceptions: ignored = [] } = api ?? {};
  const asked = monthsBetween(from, options.to);
  if (format !== "tsv" && format !== "json") throw usageError('format must be "tsv" or "json".');
  checkPlatform(options.platform);
  const metrics = METRICS.filter((metric) => filters.Metric_Type?.includes(metric) ?? true);
  const ofItem = filters.Item_ID === undefined ? undefined : itemTest(filters.Item_ID);
  const isWanted = excludesEveryItem(filters) ? () => false : ofItem;
  const given =
    api?.robots ?? (options.robots === undefined ? undefined : await loadRobots(options.robots, { signal }));
  let sorter = new Sorter();
  try {
    const { robots, available, selection, read } = await UsageStore.use(options, "read", async (store) => {
      const robots = given ?? store.robots ?? ISBOT;
      const repositories = select([...store.repositories.values()], options.repository);
      const available = availability(store, repositories);
      const months = api ? asked.filter((month) => isAvailable(month, available)) : asked;
      const selection = { months, repositories, isRobot: robotTest(robots), isWanted, signal };
      for (; ; sorter = new Sorter()) {
        const read = months.length > 0 ? await gather(store, selection, sorter) : [];
        if (read) return { robots, available, selection, read };
        await sorter.close();
      }
    });
    const { months, repositories } = selection;
    const used = (async function* (): AsyncGenerator<ItemUsage> {
      for await (const usage of count(sorter.sorted(), selection)) {
        if (metrics.some((metric) => usage.counts[metric].some(Boolean))) yield usage;
      }
    })();
    const first = await used.next();
    const missing = missingDays(months, available, repositories, read);
    // Days that are missing may well have had some.
    const noUsage = first.done && missing.length === 0 && months.some((month) => isAvailable(month, available));
    const exceptions = [
      ...(noUsage ? [counterException(3030)] : []),
      ...unavailableMonths(asked, available),
      ...missing,
    ];
    const [only, second] = repositories;
    yield* (format === "json" ? json : tsv)({
      from,
      to: api && options.to > lastEndedMonth() ? lastEndedMonth() : options.to,
      months,
      metrics,
      filters,
      attributes,
      platform: options.platform ?? (only && !second ? new URL(only.url).host : "rsmirror"),
      created: formatDatetime(Math.floor(Date.now() / 1000) * 1000),
      createdBy: `rsmirror ${VERSION} (robots excluded by ${describeRobots(robots)})`,
      exceptions: [...exceptions, ...ignored],
      items: (async function* (): AsyncGenerator<ItemUsage> {
        if (!first.done) yield first.value;
        yield* used;
      })(),
    });
  } finally {
    await sorter.close();
  }
}

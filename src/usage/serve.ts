// The COUNTER API, Release 5.1, for the Item Report.
import { createHash, timingSafeEqual } from "node:crypto";
import type { ServerResponse } from "node:http";
import { errorMessage, usageError } from "../core/errors.js";
import {
  clientOf,
  type Handler,
  listen,
  parseListenAddress,
  RateLimiter,
  Refusal,
  sendBody,
  sendText,
} from "../http/listen.js";
import { isDay, yesterday } from "./calendar.js";
import { METRICS } from "./count.js";
import type { CounterException } from "./item-report.js";
import { checkPlatform, type Refinements, report } from "./report.js";
import { loadRobots } from "./robots.js";
import { UsageStore } from "./store.js";
import type { ServeUsageOptions, UsageServer } from "./types.js";

const REPORTS_AT_ONCE = 2;
const MAX_YEARS = 10;
const HEADERS = {
  "content-type": "application/json",
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
};
const PARAMETERS = new Set(
  "customer_id requestor_id api_key platform begin_date end_date metric_type item_id".split(" "),
);
const MESSAGES = {
  1000: [503, "Service Not Available"],
  1010: [503, "Service Busy"],
  1020: [429, "Client has made too many requests"],
  1030: [400, "Insufficient Information to Process Request"],
  2020: [401, "APIKey Invalid"],
  3020: [400, "Invalid Date Arguments"],
} as const;

function sendJson(response: ServerResponse, value: unknown): void {
  sendText(response, 200, JSON.stringify(value), HEADERS);
}

function refusal(Code: keyof typeof MESSAGES, Data?: string, headers?: Record<string, string>): Refusal {
  const [status, Message] = MESSAGES[Code];
  return new Refusal(status, JSON.stringify({ Code, Message, Data }), { ...HEADERS, ...headers });
}

function sameKey(given: string, key: string): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(given), digest(key));
}

function periodOf(query: URLSearchParams): { from: string; to: string } {
  const [from = "", to = ""] = ["begin_date", "end_date"].map((name) => {
    const date = query.get(name);
    if (!date) throw refusal(1030, `${name} is missing`);
    if (!isDay(date) && !isDay(`${date}-01`)) throw refusal(3020, `${name} must be like 2024-03 or 2024-03-01`);
    return date.slice(0, 7);
  });
  if (from > to) throw refusal(3020, "begin_date is after end_date");
  if (Number.parseInt(to, 10) - Number.parseInt(from, 10) > MAX_YEARS)
    throw refusal(3020, `Ask for at most ${MAX_YEARS} years`);
  return { from, to };
}

/** What cannot be honoured is ignored and declared, as COUNTER asks. */
function filtersOf(query: URLSearchParams): Refinements {
  const exceptions: CounterException[] = [];
  const unknown = [...new Set(query.keys())].filter((name) => !PARAMETERS.has(name));
  if (unknown.length > 0) {
    exceptions.push({ Code: 3050, Message: "Parameter Not Recognized in this Context", Data: unknown.join(", ") });
  }
  const asked = query.get("metric_type")?.split("|") ?? [];
  const metrics = METRICS.filter((metric) => asked.includes(metric));
  const item = query.get("item_id") || undefined;
  const invalid = asked.filter((name) => !metrics.some((metric) => metric === name));
  if (item?.length === 1) invalid.push(item);
  if (invalid.length > 0)
    exceptions.push({ Code: 3060, Message: "Invalid ReportFilter Value", Data: invalid.join(", ") });
  return { exceptions, metrics: metrics.length > 0 ? metrics : undefined, item: item?.length === 1 ? undefined : item };
}

function reportList(store: UsageStore): object[] {
  const months = new Set<string>();
  for (const [[, day], { stored }] of store.days.entries()) if (stored) months.add(day.slice(0, 7));
  const sorted = months.size > 0 ? [...months].sort() : [yesterday().slice(0, 7)];
  return [
    {
      Report_Name: "Item Report",
      Report_ID: "ir",
      Release: "5.1",
      Report_Description: "Investigations and requests of each item, by month.",
      Path: "/r51/reports/ir",
      First_Month_Available: sorted[0],
      Last_Month_Available: sorted.at(-1),
    },
  ];
}

export async function serve(options: ServeUsageOptions): Promise<UsageServer> {
  const { dir, platform, apiKey, signal, onProgress } = options;
  const address = parseListenAddress(options.listen ?? "8081");
  if (apiKey === "") throw usageError("The API key is empty. Give one, or leave it out to let everyone in.");
  checkPlatform(platform);
  await UsageStore.use(options, "read", (store) => store.repositories.size);
  const robots = options.robots === undefined ? undefined : await loadRobots(options.robots, { signal, onProgress });
  const limiter = new RateLimiter({ perSecond: 2, burst: 60 });
  const onError = (error: unknown): void =>
    onProgress?.({ type: "notice", level: "warning", message: errorMessage(error) });
  let running = 0;

  async function sendReport(query: URLSearchParams, response: ServerResponse): Promise<void> {
    const period = periodOf(query);
    if (running >= REPORTS_AT_ONCE) throw refusal(1010, undefined, { "retry-after": "30" });
    const gone = new AbortController();
    response.once("close", () => gone.abort());
    const parts = report(
      { dir, platform, ...period, format: "json", signal: gone.signal },
      { ...filtersOf(query), robots },
    );
    running++;
    try {
      // The store has been read by the time of the first part, so a failure can still be told as one.
      const first = await parts.next();
      response.writeHead(200, HEADERS).write(first.value);
      await sendBody(response, parts);
    } catch (error) {
      if (!gone.signal.aborted || (error as { code?: string }).code !== "interrupted") throw error;
    } finally {
      running--;
      await parts.return(undefined);
    }
  }

  const route: Handler = async (request, response) => {
    const url = URL.parse(request.url ?? "", "http://localhost");
    const path = url?.pathname.toLowerCase().replace(/\/$/, "") ?? "";
    if (!url || !["/r51/status", "/r51/reports", "/r51/reports/ir"].includes(path)) {
      throw new Refusal(404, "Not found. See /r51/status, /r51/reports and /r51/reports/ir.");
    }
    if (request.method !== "GET" && request.method !== "HEAD")
      throw new Refusal(405, "Use GET.", { allow: "GET, HEAD" });
    const wait = limiter.take(clientOf(request));
    if (wait > 0) throw refusal(1020, undefined, { "retry-after": `${wait}` });
    if (path === "/r51/status") {
      const active = await UsageStore.use({ dir }, "read", (store) => store.repositories.size > 0).catch(onError);
      return sendJson(response, [{ Description: "COUNTER usage reports", Service_Active: active === true }]);
    }
    if (apiKey !== undefined && !sameKey(url.searchParams.get("api_key") ?? "", apiKey)) throw refusal(2020);
    try {
      if (path === "/r51/reports") sendJson(response, await UsageStore.use({ dir }, "read", reportList));
      else await sendReport(url.searchParams, response);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      onError(error);
      throw refusal(1000);
    }
  };
  return listen(address, route, { signal, onError });
}

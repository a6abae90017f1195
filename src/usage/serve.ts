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
import { availability } from "./availability.js";
import { isDay, lastEndedMonth } from "./calendar.js";
import { counterException, type ExceptionCode, httpStatusOf } from "./exceptions.js";
import { THE_WORLD } from "./item-report.js";
import { customizationOf } from "./parameters.js";
import { checkPlatform, report } from "./report.js";
import { loadRobots } from "./robots.js";
import { UsageStore } from "./store.js";
import type { ServeUsageOptions, UsageServer } from "./types.js";

const REPORTS_AT_ONCE = 2;
const RATE = { perSecond: 2, burst: 60 };
const PATHS = ["/r51/status", "/r51/members", "/r51/reports", "/r51/reports/ir"];
const HEADERS = {
  "content-type": "application/json",
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
};

function sendJson(response: ServerResponse, value: unknown): void {
  sendText(response, 200, JSON.stringify(value), HEADERS);
}

function refusal(code: ExceptionCode, data?: string, headers?: Record<string, string>): Refusal {
  return new Refusal(httpStatusOf(code), JSON.stringify(counterException(code, data)), { ...HEADERS, ...headers });
}

function sameKey(given: string, key: string): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(given), digest(key));
}

function periodOf(query: URLSearchParams): { from: string; to: string } {
  const names = ["begin_date", "end_date"];
  for (const name of names) if (!query.get(name)) throw refusal(1030, `${name} is missing`);
  const [begin = "", end = ""] = names.map((name) => {
    const date = query.get(name) ?? "";
    if (!isDay(date) && !isDay(`${date}-01`)) throw refusal(3020, `${name} must be like 2024-03 or 2024-03-01`);
    return date;
  });
  if (begin.slice(0, end.length) > end) throw refusal(3020, "begin_date is after end_date");
  const [from, to] = [begin.slice(0, 7), end.slice(0, 7)];
  if (from > lastEndedMonth()) throw refusal(3020, "begin_date must be in a month that has ended");
  return { from, to };
}

function reportList(store: UsageStore): object[] {
  const { first, last } = availability(store, [...store.repositories.values()]);
  // Both are required, even while no month is available.
  const months = last === undefined ? [lastEndedMonth()] : [first, last];
  return [
    {
      Report_Name: "Item Report",
      Report_ID: "ir",
      Release: "5.1",
      Report_Description: "Investigations and requests of each item, by month.",
      Path: "/r51/reports/ir",
      First_Month_Available: months[0],
      Last_Month_Available: months.at(-1),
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
  const limiter = new RateLimiter(RATE);
  const onError = (error: unknown): void =>
    onProgress?.({ type: "notice", level: "warning", message: `[request-failed] ${errorMessage(error)}` });
  let running = 0;

  async function sendReport(query: URLSearchParams, response: ServerResponse): Promise<void> {
    const period = periodOf(query);
    if (running >= REPORTS_AT_ONCE) throw refusal(1010, undefined, { "retry-after": "30" });
    const gone = new AbortController();
    response.once("close", () => gone.abort());
    const parts = report(
      { dir, platform, ...period, format: "json", signal: gone.signal },
      { ...customizationOf(query), robots },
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
    if (!url || !PATHS.includes(path)) {
      throw new Refusal(404, `Not found. The paths are ${PATHS.join(", ")}.`);
    }
    if (request.method !== "GET" && request.method !== "HEAD")
      throw new Refusal(405, "Use GET.", { allow: "GET, HEAD" });
    const wait = limiter.take(clientOf(request));
    const limit = `A client may make ${RATE.perSecond} requests a second after its first ${RATE.burst}`;
    if (wait > 0) throw refusal(1020, limit, { "retry-after": `${wait}` });
    if (path === "/r51/status") {
      const active = await UsageStore.use({ dir }, "read", (store) => store.repositories.size > 0).catch(onError);
      return sendJson(response, [{ Description: "COUNTER usage reports", Service_Active: active === true }]);
    }
    if (apiKey !== undefined && !sameKey(url.searchParams.get("api_key") ?? "", apiKey)) throw refusal(2020);
    if (path === "/r51/members") return sendJson(response, [THE_WORLD]);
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

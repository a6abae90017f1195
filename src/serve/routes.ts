import { open, readFile } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { classify, errorCode } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { withoutQuery } from "../core/secrets.js";
import { resolveUrl } from "../core/url.js";
import { clientOf, RateLimiter, Refusal, readBody, sendBody, sendText } from "../http/listen.js";
import type { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { sourceAt } from "../sync/sources.js";
import { Catalogue } from "./catalogue/catalogue.js";
import type { PageSizes } from "./catalogue/parts.js";
import { withheldSources } from "./catalogue/withheld.js";
import { reportPath } from "./follow/audits.js";
import type { Scheduler } from "./follow/scheduler.js";
import { serverMetrics } from "./metrics.js";
import { FEED_PATH, sendFeed } from "./publish/feed.js";
import { sendFile } from "./publish/files.js";
import { Publication } from "./publish/publication.js";
import { SITEMAP_PATH, sendSitemap } from "./publish/sitemaps.js";
import { DEFAULT_CLIENT_RATE } from "./runtime/options.js";
import { Reader } from "./runtime/reader.js";
import type { Service } from "./runtime/service.js";
import type { Writer } from "./runtime/writer.js";
import { overviewOf } from "./status/overview.js";
import { sendHome } from "./status/page.js";

const MAX_PING = 8192;
const PINGS = { perSecond: 5, burst: 50 };
const REPORT_TYPES = { html: "text/html; charset=utf-8", json: "application/json" };

function allow(request: IncomingMessage, ...methods: string[]): void {
  if (!methods.includes(request.method ?? ""))
    throw new Refusal(405, `Use ${methods.join(" or ")}.`, { allow: methods.join(", ") });
}

/** For the log. The address of a WebSub callback is a secret. */
export function shownPath({ url = "" }: IncomingMessage): string {
  return withoutQuery(url.replace(/^((?:https?:\/\/[^/]*)?\/websub\/).*/s, "$1"));
}

/** The source that was added with this URL, or was found there, or has it as a set. */
function sourceNamed(state: State, url: string): SourceRecord | undefined {
  const set = [...state.sets.values()].find((candidate) => candidate.url === resolveUrl(url.trim()));
  return sourceAt(state, url) ?? (set && state.sources.get(set.source));
}

export class Routes {
  readonly #service;
  readonly #scheduler;
  readonly #writer;
  readonly #reader;
  readonly #sizes;
  readonly #detail;
  readonly #requests;
  readonly #pings = new RateLimiter(PINGS);
  readonly #responses = new Map<number, number>();

  constructor(service: Service, scheduler: Scheduler, writer: Writer, sizes: PageSizes) {
    const perSecond = service.options.clientRate ?? DEFAULT_CLIENT_RATE;
    this.#service = service;
    this.#scheduler = scheduler;
    this.#writer = writer;
    this.#reader = new Reader(service);
    this.#sizes = sizes;
    this.#detail = new Reporter(service.options.onProgress, service.options.verbose).detail;
    this.#requests = new RateLimiter({ perSecond, burst: 2 * perSecond });
  }

  readonly handle = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    response.on("finish", () => {
      const { statusCode } = response;
      this.#responses.set(statusCode, (this.#responses.get(statusCode) ?? 0) + 1);
      this.#detail?.("request", shownPath(request), `Answered ${request.method} ${shownPath(request)}: ${statusCode}`);
    });
    this.#requests.admit(clientOf(request));
    const [, path = "", query] = /^(?:https?:\/\/[^/]*)?\/([^?]*)(?:\?(.*))?$/s.exec(request.url ?? "") ?? [];
    if (path === "collector") return this.#ping(request, response);
    if (path.startsWith("websub/"))
      return this.#callback(path.slice("websub/".length), new URLSearchParams(query), response);
    allow(request, "GET", "HEAD");
    if (path === "healthz") return this.#health(response);
    return this.#reader.use((mirror) => this.#get(mirror, path, response));
  };

  close(): Promise<void> {
    return this.#reader.close();
  }

  async #get(mirror: Mirror, path: string, response: ServerResponse): Promise<void> {
    const base = this.#baseFor(response.req);
    const publication = (): Publication => new Publication(mirror.state, base, this.#service.options, this.#sizes);
    if (path.startsWith("files/")) return sendFile(publication(), mirror.root, path.slice("files/".length), response);
    if (SITEMAP_PATH.test(path)) return sendSitemap(publication(), path, response);
    if (FEED_PATH.test(path)) return sendFeed(publication(), path, response);
    if (path === "metrics") return this.#metrics(mirror, response);
    if (path === "report" || path === "report.json")
      return this.#report(mirror, path === "report" ? "html" : "json", response);
    if (path !== "") throw new Refusal(404, "There is nothing here.");
    const { options } = this.#service;
    return sendHome(response, { base, links: options.publicUrl === undefined ? "" : base }, () =>
      overviewOf(mirror, { followers: this.#scheduler.followers, withheld: this.#withheld(mirror.state), options }),
    );
  }

  /** Without a public URL, documents name the host by which the client has reached us. */
  #baseFor({ headers: { host = "" } }: IncomingMessage): string {
    const asked = /^([\w.-]{1,255}|\[[\da-f:.]+\])(:\d+)?$/i.test(host) ? resolveUrl(`http://${host}/`) : undefined;
    return this.#service.options.publicUrl === undefined && asked ? asked : this.#service.base;
  }

  async #ping(request: IncomingMessage, response: ServerResponse): Promise<void> {
    allow(request, "POST");
    this.#pings.admit(clientOf(request));
    const feed = new URLSearchParams((await readBody(request, MAX_PING)).toString()).get("feed");
    if (!feed) throw new Refusal(400, "Send a form with feed=URL.");
    const follower = await this.#service.read(({ state }) => {
      const source = sourceNamed(state, feed);
      return source && this.#scheduler.follow(source, state);
    });
    if (!follower) throw new Refusal(403, "The mirror does not follow that source.");
    follower.askForPull();
    sendText(response, 202, "A sync is queued.\n");
  }

  #callback(id: string, query: URLSearchParams, response: ServerResponse): Promise<void> {
    const { req: request } = response;
    allow(request, "GET", "POST");
    for (const { websub } of this.#scheduler.followers.values()) {
      const subscription = websub.find(id);
      if (subscription) return websub.answer(subscription, query, request, response);
    }
    // 410 lets the hub end a subscription from before a restart.
    throw new Refusal(request.method === "POST" ? 410 : 404, "There is no such subscription.");
  }

  /** About this process and its disk. A source that is down is no reason to restart it. */
  async #health(response: ServerResponse): Promise<void> {
    const fault = await this.#service.read(({ state }) => void state.counter("journal")).catch(classify);
    const code = (fault ?? this.#writer.fault)?.code;
    const body = JSON.stringify(code ? { ok: false, error: { code } } : { ok: true });
    sendText(response, code ? 503 : 200, `${body}\n`, {
      "content-type": "application/json",
      "cache-control": "no-store",
    });
  }

  #withheld(state: State): Set<number> {
    return withheldSources(state, new Catalogue(state).head(), this.#service.options.republish);
  }

  async #metrics({ root, state }: Mirror, response: ServerResponse): Promise<void> {
    const withheld = this.#withheld(state);
    const own = serverMetrics(state, this.#scheduler.followers, withheld, this.#responses);
    const audit = await readFile(reportPath(root, "prom"), "utf8").catch(() => "");
    // last_in_sync_timestamp_seconds gives the lag, and stays current.
    const current = audit.replace(/^(# \w+ )?rsmirror_lag_seconds\b.*\n/gm, "");
    // Any sample by source could name one that is withheld.
    const text = own + (withheld.size > 0 ? current.replace(/^\w+\{.*\bsource=".*\n/gm, "") : current);
    sendText(response, 200, text, { "content-type": "text/plain; version=0.0.4; charset=utf-8" });
  }

  async #report({ root, state }: Mirror, format: "html" | "json", response: ServerResponse): Promise<void> {
    if (this.#withheld(state).size > 0)
      throw new Refusal(403, "The report is not served, as it names a source that is not republished.");
    const handle = await open(reportPath(root, format)).catch((error) => {
      throw errorCode(error) === "ENOENT"
        ? new Refusal(404, "There is no report yet. --audit-every makes them.")
        : error;
    });
    try {
      const headers = { "content-type": REPORT_TYPES[format], "content-length": (await handle.stat()).size };
      response.writeHead(200, { ...headers, "cache-control": "no-cache", "x-content-type-options": "nosniff" });
      await sendBody(response, handle.createReadStream({ autoClose: false }));
    } finally {
      await handle.close();
    }
  }
}

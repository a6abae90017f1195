import { isUtf8 } from "node:buffer";
import { addAbortListener, setMaxListeners } from "node:events";
import { isIP } from "node:net";
import type { Dispatcher } from "undici";
import { errorMessage, interruption, throwIfAborted } from "../core/errors.js";
import { InFlight } from "../core/in-flight.js";
import { Reporter, type WatchOptions } from "../core/reporter.js";
import { withoutQuery } from "../core/secrets.js";
import { formatBytes, formatDuration, quoted } from "../core/text.js";
import { sleep } from "../core/time.js";
import { isHttp, resolveUrl } from "../core/url.js";
import { VERSION } from "../core/version.js";
import { AddressPolicy, withoutBrackets } from "./address-policy.js";
import { NO_CACHE } from "./caches.js";
import { Cookies } from "./cookies.js";
import { FetchError, isRefusal, MAX_HEADER_BYTES, statusError } from "./errors.js";
import { Exchange, type Receiver, type Response, type Target } from "./exchange.js";
import { checkFraming } from "./framing.js";
import { Host } from "./host.js";
import { DEFAULT_CONCURRENCY, DEFAULT_RETRIES, DEFAULT_TIMEOUT, type NetworkOptions, splitHeaders } from "./options.js";
import { proxyFor } from "./proxy.js";
import { Spacing } from "./spacing.js";
import { Attempts } from "./throttle.js";
import type { Traffic } from "./traffic.js";
import { directAgent, proxyAgent } from "./undici.js";
import { Waits } from "./waits.js";

export const MAX_REDIRECTS = 10;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const FIRST_BACKOFF = 250;
const MAX_BACKOFF = 30_000;
/** A Source may name any number of hosts; idle ones are forgotten beyond this. */
const MAX_ORIGINS = 1000;

export interface RequestOptions {
  /** Makes it a POST. It is repeated at each redirect, except that 303 leads to a GET. */
  body?: string | Buffer;
  /** Whether a 4xx or 5xx is an answer, such as a SOAP fault: its body goes to the receiver, and it is not retried. */
  acceptError?(response: Response): boolean;
  /** Lets the next request to the host begin once this body is in, while the caller is still checking it. */
  yieldTurn?: boolean;
  /** Whether caches must check their copy with the origin. */
  fresh?: boolean;
  /** Headers that hold for one URL only, such as conditions. Asked for the first URL and for each redirect. */
  headersFor?(url: string): Record<string, string> | undefined;
  /** Calls off this request alone. */
  signal?: AbortSignal;
}

/**
 * Makes the request of one attempt. Resolves on 2xx and 304, once the body has gone to the receiver.
 * Names of `headers` are in lower case. They follow redirects to any origin, so they must hold no secret.
 */
export type Get = (receiver: Receiver, headers?: Record<string, string>, options?: RequestOptions) => Promise<Response>;

/** Servers send raw UTF-8 here, which undici reads as Latin-1. */
function readLocation(header: string): string {
  const bytes = Buffer.from(header, "latin1");
  return isUtf8(bytes)
    ? bytes.toString()
    : header.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

function unsupported(url: string): FetchError {
  return new FetchError("unsupported-url", `${quoted(url)} is not an http or https URL, so it is not read`);
}

/** Logs an exchange when it is over. */
function logExchange(log: NonNullable<Reporter["detail"]>, method: string, exchange: Exchange): void {
  const started = performance.now();
  const { shownUrl, done } = exchange;
  const write = (outcome: string): void =>
    log("request", shownUrl, `${method} ${shownUrl}: ${outcome} (${Math.round(performance.now() - started)} ms)`);
  done.then(
    ({ status }) => write(`${status}, ${formatBytes(exchange.received)}`),
    (error) => write(errorMessage(error)),
  );
}

interface Route {
  origin: string;
  host: Host;
  headers: Record<string, string>;
  dispatcher: Dispatcher;
  /** Pending while the address of a proxied host is being checked. */
  check?: Promise<void>;
}

interface Request extends Target {
  headers: Record<string, string>;
  body?: string | Buffer;
  signal?: AbortSignal;
}

/** What one fetch carries through its redirects and retries. */
interface Trail {
  /** The one that was asked last, and whose failure it therefore is. */
  host: Host;
  attempts: Attempts;
  /** False where the caller has retries of its own in place of the run's: it has another way, or no time to wait. */
  patient: boolean;
  /** Leaves its turn to others for some milliseconds. */
  standAside(wait: number): Promise<void>;
}

/** The only code that makes requests: address policy, credentials, redirects, pacing and retries for one source. */
export class HttpClient {
  readonly concurrency: number;
  readonly #options;
  readonly #typedOrigin;
  readonly #headers;
  readonly #policy;
  readonly #agentOptions;
  readonly #connectOptions;
  readonly #cookies;
  readonly #direct;
  readonly #proxies = new Map<string, Dispatcher>();
  readonly #routes = new Map<string, Route>();
  /** By host, those that have a crawl delay. They outlive their routes. */
  readonly #delayed = new Map<string, Spacing>();
  readonly #active = new InFlight<Exchange>();
  readonly #stop = new AbortController();
  readonly #closed = new AbortController();
  readonly #signal;
  readonly #detail;
  readonly #waits;
  readonly #onAbort = (): void => this.abort(this.#signal && interruption(this.#signal));

  /** `typedUrl` is the user's own: its host may be private, and its origin alone gets credentials. */
  constructor(typedUrl: string, options: NetworkOptions & WatchOptions & { traffic?: Traffic }, signal?: AbortSignal) {
    const typed = new URL(typedUrl);
    const timeout = Math.ceil(Math.min(options.timeout ?? DEFAULT_TIMEOUT, 2 ** 31 - 1));
    this.concurrency = options.concurrency ?? DEFAULT_CONCURRENCY;
    this.#options = options;
    this.#typedOrigin = typed.origin;
    this.#headers = splitHeaders(options, typedUrl);
    this.#policy = new AddressPolicy([typed.origin, ...(options.allowHosts ?? [])]);
    this.#agentOptions = {
      connections: this.concurrency,
      headersTimeout: timeout,
      bodyTimeout: timeout,
      maxHeaderSize: MAX_HEADER_BYTES,
    };
    this.#connectOptions = { timeout, lookup: this.#policy.lookup, signal: this.#closed.signal };
    this.#cookies = new Cookies(Object.keys(this.#headers.secret).length > 0 ? typed.origin : undefined);
    this.#direct = directAgent(this.#agentOptions, this.#connectOptions);
    this.#signal = signal;
    const reporter = new Reporter(options.onProgress, options.verbose);
    this.#detail = reporter.detail;
    this.#waits = options.onProgress && new Waits(reporter, this.#active, timeout);
    setMaxListeners(0, this.#stop.signal, this.#closed.signal);
    if (signal?.aborted) this.#onAbort();
    signal?.addEventListener("abort", this.#onAbort);
  }

  /**
   * Runs `attempt` until it succeeds, fails for good or has used its retries. The attempt spans the request, the body
   * and the caller's check of it, so that a damaged body is tried again like a broken connection.
   */
  async fetch<T>(url: string, attempt: (get: Get) => Promise<T>, retries = this.#options.retries): Promise<T> {
    const { host } = this.#route(url);
    if (host.down) throw host.down;
    // The turn is kept through a back-off, so that a host in trouble gets no other requests in the meantime.
    let endTurn: (() => void) | undefined = await host.turn();
    const standAside = async (wait: number): Promise<void> => {
      endTurn?.();
      await sleep(wait, this.#stop.signal);
      endTurn = await host.turn();
    };
    const trail: Trail = { host, attempts: new Attempts(), patient: retries === this.#options.retries, standAside };
    const get: Get = async (receiver, headers, options) => {
      endTurn ??= await host.turn();
      const response = await this.#follow(url, trail, receiver, headers, options);
      if (options?.yieldTurn) {
        endTurn?.();
        endTurn = undefined;
      }
      return response;
    };
    try {
      for (let failures = 0; ; failures++) {
        try {
          const result = await attempt(get);
          host.answered();
          if (trail.host !== host) trail.host.answered();
          return result;
        } catch (error) {
          if (!(error instanceof FetchError) || error.code === "host-down") throw error;
          const { transient, symptom } = error.details;
          const last = !transient || failures >= (retries ?? DEFAULT_RETRIES) || (!!symptom && trail.host.failing);
          trail.host.failed(error, last);
          if (last || trail.host.down) throw error;
          const backoff = Math.min(FIRST_BACKOFF * 2 ** failures, MAX_BACKOFF);
          const wait = backoff * (0.75 + Math.random() / 2);
          const retry = `retry ${failures + 1} of ${retries ?? DEFAULT_RETRIES}`;
          this.#detail?.("retry", url, `${url}: ${retry} in ${formatDuration(wait)}, after: ${error.message}`);
          this.#waits?.backingOff(trail.host, wait, url, error.message);
          await sleep(wait, this.#stop.signal);
        }
      }
    } finally {
      endTurn?.();
    }
  }

  /** Whether one more request to the host of `url` would begin at once, at nobody's expense. */
  hasRoom(url: string): boolean {
    return this.#route(url).host.hasRoom;
  }

  /** For a request that the caller can do without. It is made once, and its failure never counts as the host's last. */
  async getOnce(url: string, ...request: Parameters<Get>): Promise<Response> {
    const { host } = this.#route(url);
    const endTurn = await host.turn();
    const trail: Trail = { host, attempts: new Attempts(), patient: false, standAside: async () => {} };
    try {
      return await this.#follow(url, trail, ...request);
    } catch (error) {
      if (error instanceof FetchError) trail.host.failed(error, false);
      throw error;
    } finally {
      endTurn();
    }
  }

  /** From now on, at most one request in `milliseconds` goes to the host of `url`. False if the user's `rate` overrides that. */
  setCrawlDelay(url: string, milliseconds: number): boolean {
    if (this.#options.rate !== undefined) return false;
    const { host } = new URL(url);
    const spacing = this.#spacing(host);
    spacing.interval = milliseconds;
    this.#delayed.set(host, spacing);
    return true;
  }

  /** Fails every request, running or to come. */
  abort(reason: unknown): void {
    this.#stop.abort(reason);
    for (const exchange of this.#active) exchange.abort(interruption(this.#stop.signal));
    for (const { host } of this.#routes.values()) host.spacing.traffic.wake();
  }

  async close(): Promise<void> {
    this.#signal?.removeEventListener("abort", this.#onAbort);
    this.#closed.abort();
    this.#waits?.close();
    await Promise.all([this.#direct, ...this.#proxies.values()].map((dispatcher) => dispatcher.destroy()));
  }

  async #follow(
    start: string,
    trail: Trail,
    receiver: Receiver,
    own?: Record<string, string>,
    options?: RequestOptions,
  ): Promise<Response> {
    let body = options?.body;
    let extra = own;
    let url = start;
    let shownUrl = start;
    let movedTo: string | undefined;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; ) {
      const route = this.#route(url);
      trail.host = route.host;
      const conditions = options?.headersFor?.(url);
      let accepted = false;
      const wanted: Receiver = (response) => {
        accepted = response.status < 300 || (response.status >= 400 && options?.acceptError?.(response) === true);
        if (!accepted) return undefined;
        checkFraming(response, conditions?.range !== undefined);
        return receiver(response);
      };
      const plain = !options?.fresh && !extra && !conditions;
      const headers = plain
        ? route.headers
        : { ...(options?.fresh && NO_CACHE), ...route.headers, ...extra, ...conditions };
      const request = { url, shownUrl, headers, body, signal: options?.signal };
      const response = await this.#send(route, request, trail.attempts, wanted);
      const { status } = response;
      response.movedTo = movedTo;
      if (accepted || (status === 304 && (conditions?.["if-none-match"] || conditions?.["if-modified-since"])))
        return response;
      const { location } = response.headers;
      if (!REDIRECTS.has(status) || location === undefined) {
        const error = statusError(status, response.headers);
        // A 503 does not show that a POST had no effect.
        const waitOut = trail.patient && isRefusal(status) && (status === 429 || options?.body === undefined);
        const wait = waitOut ? route.host.refused(error, trail.attempts) : undefined;
        if (wait === undefined) throw error;
        this.#detail?.("retry", start, `${start}: to be asked again when the host allows, after: ${error.message}`);
        this.#waits?.backingOff(route.host, wait, start, error.message);
        if (wait > 0) await trail.standAside(wait);
        continue;
      }
      redirects++;
      const permanent = (status === 301 || status === 308) && url === (movedTo ?? start);
      url = resolveUrl(readLocation(location), url) ?? location;
      this.#detail?.("redirect", shownUrl, `${shownUrl} redirects to ${withoutQuery(url)}`);
      shownUrl = withoutQuery(url);
      if (!isHttp(url) || !URL.canParse(url)) throw unsupported(shownUrl);
      if (permanent) movedTo = url;
      if (status === 303 && body !== undefined) {
        body = undefined;
        extra = Object.fromEntries(Object.entries(own ?? {}).filter(([name]) => !name.startsWith("content-")));
      }
    }
    throw new FetchError("too-many-redirects", `more than ${MAX_REDIRECTS} redirects, probably in a loop`);
  }

  /** One exchange, as soon as the host may be asked. */
  async #send(route: Route, request: Request, attempts: Attempts, receiver: Receiver): Promise<Response> {
    const { origin, host, dispatcher, check } = route;
    const { url, headers, body, signal } = request;
    const { traffic } = host.spacing;
    if (check) await check;
    for (;;) {
      throwIfAborted(this.#stop.signal);
      throwIfAborted(signal);
      if (host.down) throw host.down;
      const crowded = traffic.crowded(this, this.concurrency);
      if (crowded) {
        await crowded;
        continue;
      }
      const wait = host.admit(attempts);
      if (wait === 0) break;
      this.#waits?.heldBack(host);
      await sleep(wait, this.#stop.signal);
    }
    const onResponse: Receiver = (response) => {
      this.#cookies.take(origin, url, exchange.cookies);
      if (!isRefusal(response.status)) host.throttle.accepted(attempts);
      return receiver(response);
    };
    const exchange = new Exchange(
      request,
      host,
      onResponse,
      this.#agentOptions.bodyTimeout,
      dispatcher !== this.#direct,
    );
    const slot = this.#active.add(exchange);
    const callOff = signal && addAbortListener(signal, () => exchange.abort(interruption(signal)));
    traffic.begin(this);
    try {
      // Servers answer 400 to a "%" that begins no escape, as in a file name that was listed raw.
      const path = url.slice(origin.length).replace(/%(?![0-9a-f]{2})/gi, "%25");
      const cookie = this.#cookies.headerFor(origin, url, headers.cookie);
      const method = body === undefined ? "GET" : "POST";
      if (this.#detail) logExchange(this.#detail, method, exchange);
      const sent = cookie ? { ...headers, cookie } : headers;
      // Nothing is pipelined, so undici need not look for more to send when the headers have come.
      dispatcher.dispatch({ origin, path, method, body, headers: sent, blocking: false }, exchange);
      return await exchange.done;
    } finally {
      callOff?.[Symbol.dispose]();
      this.#active.remove(slot);
      traffic.end(this);
      host.throttle.ended(attempts, performance.now());
    }
  }

  #route(url: string): Route {
    return this.#routes.get(url.slice(0, url.indexOf("/", 8))) ?? this.#newRoute(url);
  }

  #newRoute(text: string): Route {
    const url = isHttp(text) ? URL.parse(text) : null;
    if (!url) throw unsupported(text);
    const known = this.#routes.get(url.origin);
    if (known) return known;
    const hostname = withoutBrackets(url.hostname);
    const refusal = isIP(hostname) ? this.#policy.refusal(hostname, hostname) : undefined;
    if (refusal) throw refusal;
    if (this.#routes.size >= MAX_ORIGINS) {
      for (const [origin, { host }] of this.#routes) if (host.idle) this.#routes.delete(origin);
    }
    const proxy = proxyFor(url);
    const route: Route = {
      origin: url.origin,
      host: new Host(url.host, { ...this.#options, concurrency: this.concurrency }, this.#spacing(url.host)),
      headers: {
        "user-agent": `rsmirror/${VERSION}`,
        accept: "*/*",
        "accept-encoding": "identity",
        ...this.#headers.common,
        ...(url.origin === this.#typedOrigin ? this.#headers.secret : undefined),
      },
      dispatcher: proxy ? this.#proxy(proxy) : this.#direct,
      check: proxy ? this.#policy.checkForProxy(hostname) : undefined,
    };
    // Each request awaits the check, but it may fail before the first one does.
    route.check?.catch(() => {});
    this.#routes.set(url.origin, route);
    return route;
  }

  #spacing(host: string): Spacing {
    const { rate, traffic } = this.#options;
    const route = this.#routes.get(`https://${host}`) ?? this.#routes.get(`http://${host}`);
    return this.#delayed.get(host) ?? route?.host.spacing ?? new Spacing(rate ? 1000 / rate : 0, traffic?.to(host));
  }

  #proxy(uri: string): Dispatcher {
    const agent = this.#proxies.get(uri) ?? proxyAgent(uri, this.#agentOptions, this.#connectOptions);
    this.#proxies.set(uri, agent);
    return agent;
  }
}

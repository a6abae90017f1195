import { isUtf8 } from "node:buffer";
import { addAbortListener, setMaxListeners } from "node:events";
import { errorMessage, interruption, throwIfAborted } from "../core/errors.js";
import { InFlight } from "../core/in-flight.js";
import { Reporter, type WatchOptions } from "../core/reporter.js";
import { withoutQuery } from "../core/secrets.js";
import { formatBytes, formatDuration } from "../core/text.js";
import { sleep } from "../core/time.js";
import { isHttp, resolveUrl } from "../core/url.js";
import { Backpressure } from "./backpressure.js";
import { NO_CACHE } from "./caches.js";
import { Cookies } from "./cookies.js";
import { FetchError, isRefusal, statusError } from "./errors.js";
import { Exchange, type Receiver, type Response, type Target } from "./exchange.js";
import { checkFraming } from "./framing.js";
import type { Host } from "./host.js";
import { DEFAULT_CONCURRENCY, DEFAULT_RETRIES, DEFAULT_TIMEOUT, type NetworkOptions } from "./options.js";
import { type Route, Routes, unsupported } from "./routes.js";
import { Attempts } from "./throttle.js";
import type { Traffic } from "./traffic.js";
import { Waits } from "./waits.js";

export const MAX_REDIRECTS = 10;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const FIRST_BACKOFF = 250;
const MAX_BACKOFF = 30_000;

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

/** One call of `Get`, as far as its redirects have led. */
interface Request extends Target {
  receiver: Receiver;
  /** Those that the caller has given. */
  headers: Record<string, string> | undefined;
  body: string | Buffer | undefined;
  options: RequestOptions;
  redirects: number;
  movedTo: string | undefined;
  /** Those that hold for the present URL only. */
  conditions: Record<string, string> | undefined;
  /** Whether the last response has gone to the receiver. */
  accepted: boolean;
}

/** What one fetch carries through its redirects and retries. */
class Trail {
  readonly url;
  /** The one that was asked last, and whose failure it therefore is. */
  host: Host;
  readonly attempts = new Attempts();
  /** Whether it waits until a host that refuses will serve it. */
  readonly patient;
  /** Also while it waits for one. Its requests never overlap, so none is made meanwhile. */
  hasTurn = false;
  readonly #turns;

  constructor(url: string, host: Host, patient: boolean) {
    this.url = url;
    this.host = host;
    this.patient = patient;
    this.#turns = host.limit;
  }

  takeTurn(): Promise<void> {
    this.hasTurn = true;
    return this.#turns.acquire();
  }

  endTurn(): void {
    if (this.hasTurn) this.#turns.release();
    this.hasTurn = false;
  }
}

/** The only code that makes requests: redirects, pacing and retries for one source. */
export class HttpClient {
  readonly concurrency: number;
  /** For a caller that has many fetches to begin. */
  readonly backpressure = new Backpressure();
  readonly #options;
  readonly #timeout;
  readonly #routes;
  readonly #cookies;
  readonly #active = new InFlight<Exchange>();
  readonly #stop = new AbortController();
  readonly #signal;
  readonly #detail;
  readonly #waits;
  readonly #onAbort = (): void => this.abort(this.#signal && interruption(this.#signal));

  /** `typedUrl` is the user's own: its host may be private, and its origin alone gets credentials. */
  constructor(typedUrl: string, options: NetworkOptions & WatchOptions & { traffic?: Traffic }, signal?: AbortSignal) {
    const timeout = Math.ceil(Math.min(options.timeout ?? DEFAULT_TIMEOUT, 2 ** 31 - 1));
    this.concurrency = options.concurrency ?? DEFAULT_CONCURRENCY;
    this.#options = options;
    this.#timeout = timeout;
    this.#routes = new Routes(typedUrl, { ...options, concurrency: this.concurrency, timeout });
    this.#cookies = new Cookies(this.#routes.secretOrigin);
    this.#signal = signal;
    const reporter = new Reporter(options.onProgress, options.verbose);
    this.#detail = reporter.detail;
    this.#waits = options.onProgress && new Waits(reporter, this.#active, timeout);
    setMaxListeners(0, this.#stop.signal);
    if (signal?.aborted) this.#onAbort();
    signal?.addEventListener("abort", this.#onAbort);
  }

  /**
   * Runs `attempt` until it succeeds, fails for good or has used its retries. The attempt spans the request, the body
   * and the caller's check of it, so that a damaged body is tried again like a broken connection.
   * A caller that gives `retries` of its own has another way, or no time to wait, so it does not wait out a refusal.
   */
  async fetch<T>(url: string, attempt: (get: Get) => Promise<T>, retries?: number): Promise<T> {
    const { host } = this.#routes.to(url);
    if (host.down) throw host.down;
    const trail = new Trail(url, host, retries === undefined);
    const get: Get = (receiver, headers, options) => this.#get(trail, receiver, headers, options);
    try {
      const turn = trail.takeTurn();
      this.backpressure.add(turn);
      await turn;
      for (let failures = 0; ; failures++) {
        try {
          const result = await attempt(get);
          host.answered();
          if (trail.host !== host) trail.host.answered();
          return result;
        } catch (error) {
          // The turn is kept through a back-off, so that a host in trouble gets no other requests in the meantime.
          await this.#backOff(trail, error, failures, retries ?? this.#options.retries ?? DEFAULT_RETRIES);
        }
      }
    } finally {
      trail.endTurn();
    }
  }

  /** Whether one more request to the host of `url` would begin at once, at nobody's expense. */
  hasRoom(url: string): boolean {
    return this.#routes.to(url).host.hasRoom;
  }

  /** For a request that the caller can do without. It is made once, and its failure never counts as the host's last. */
  async getOnce(url: string, ...request: Parameters<Get>): Promise<Response> {
    const trail = new Trail(url, this.#routes.to(url).host, false);
    try {
      return await this.#get(trail, ...request);
    } catch (error) {
      if (error instanceof FetchError) trail.host.failed(error, false);
      throw error;
    } finally {
      trail.endTurn();
    }
  }

  /** From now on, at most one request in `milliseconds` goes to the host of `url`. False if the user's `rate` overrides that. */
  setCrawlDelay(url: string, milliseconds: number): boolean {
    if (this.#options.rate !== undefined) return false;
    this.#routes.setCrawlDelay(url, milliseconds);
    return true;
  }

  /** Fails every request, running or to come. */
  abort(reason: unknown): void {
    this.#stop.abort(reason);
    for (const exchange of this.#active) exchange.abort(interruption(this.#stop.signal));
    for (const { host } of this.#routes) host.spacing.traffic.wake();
  }

  async close(): Promise<void> {
    this.#signal?.removeEventListener("abort", this.#onAbort);
    this.#waits?.close();
    await this.#routes.close();
  }

  /** The error with which a fetch of `url` ends. */
  protected explained(_url: string, error: FetchError): FetchError {
    return error;
  }

  /** Waits for the next attempt, or throws if there is to be none. */
  #backOff({ url, host }: Trail, error: unknown, failures: number, retries: number): Promise<void> {
    if (!(error instanceof FetchError) || error.code === "host-down") throw error;
    const { transient, symptom } = error.details;
    const last = !transient || failures >= retries || (!!symptom && host.failing);
    host.failed(error, last);
    if (last || host.down) throw this.explained(url, error);
    const wait = Math.min(FIRST_BACKOFF * 2 ** failures, MAX_BACKOFF) * (0.75 + Math.random() / 2);
    const retry = `retry ${failures + 1} of ${retries}`;
    this.#detail?.("retry", url, `${url}: ${retry} in ${formatDuration(wait)}, after: ${error.message}`);
    this.#waits?.backingOff(host, wait, url, error.message);
    return sleep(wait, this.#stop.signal);
  }

  /** Each async function on this path costs every request a frame and a promise, so the usual request meets no other. */
  async #get(
    trail: Trail,
    receiver: Receiver,
    headers?: Record<string, string>,
    options: RequestOptions = {},
  ): Promise<Response> {
    const { url } = trail;
    const request: Request = {
      url,
      shownUrl: url,
      receiver,
      headers,
      body: options.body,
      options,
      redirects: 0,
      movedTo: undefined,
      conditions: undefined,
      accepted: false,
    };
    if (!trail.hasTurn) await trail.takeTurn();
    for (;;) {
      const route = this.#routes.to(request.url);
      trail.host = route.host;
      request.conditions = options.headersFor?.(request.url);
      if (route.check) await route.check;
      for (let wait = this.#admit(trail, options); wait; wait = this.#admit(trail, options)) await wait;
      const response = await this.#send(route, request, trail.attempts);
      response.movedTo = request.movedTo;
      if (request.accepted || isNotModified(request, response)) {
        if (options.yieldTurn) trail.endTurn();
        return response;
      }
      const { location } = response.headers;
      if (REDIRECTS.has(response.status) && location !== undefined) this.#redirect(trail, request, response, location);
      else await this.#waitOut(trail, request, response);
    }
  }

  /** Books a request with the host, or else returns what to wait for before asking again. */
  #admit({ host, attempts }: Trail, { signal }: RequestOptions): Promise<void> | undefined {
    throwIfAborted(this.#stop.signal);
    throwIfAborted(signal);
    if (host.down) throw host.down;
    const crowded = host.spacing.traffic.crowded(this, this.concurrency);
    if (crowded) return crowded;
    const wait = host.admit(attempts);
    if (wait === 0) return undefined;
    this.#waits?.heldBack(host);
    return sleep(wait, this.#stop.signal);
  }

  /** One exchange, which has been admitted. */
  #send(route: Route, request: Request, attempts: Attempts): Promise<Response> {
    const { origin, host, dispatcher } = route;
    const { url, body, conditions, options } = request;
    const { signal, fresh } = options;
    const onResponse: Receiver = (response) => {
      const { status } = response;
      this.#cookies.take(origin, url, exchange.cookies);
      if (!isRefusal(status)) host.throttle.accepted(attempts);
      request.accepted = status < 300 || (status >= 400 && options.acceptError?.(response) === true);
      if (!request.accepted) return undefined;
      checkFraming(response, conditions?.range !== undefined);
      return request.receiver(response);
    };
    const onEnd = (): void => {
      callOff?.[Symbol.dispose]();
      this.#active.remove(slot);
      host.spacing.traffic.end(this);
      host.throttle.ended(attempts, performance.now());
    };
    const exchange = new Exchange(request, route, this.#timeout, onResponse, onEnd);
    const slot = this.#active.add(exchange);
    const callOff = signal && addAbortListener(signal, () => exchange.abort(interruption(signal)));
    host.spacing.traffic.begin(this);
    try {
      // Servers answer 400 to a "%" that begins no escape, as in a file name that was listed raw.
      const path = url.slice(origin.length).replace(/%(?![0-9a-f]{2})/gi, "%25");
      const plain = !fresh && !request.headers && !conditions;
      const headers = plain
        ? route.headers
        : { ...(fresh && NO_CACHE), ...route.headers, ...request.headers, ...conditions };
      const cookie = this.#cookies.headerFor(origin, url, headers.cookie);
      const method = body === undefined ? "GET" : "POST";
      if (this.#detail) logExchange(this.#detail, method, exchange);
      const sent = cookie ? { ...headers, cookie } : headers;
      // Nothing is pipelined, so undici need not look for more to send when the headers have come.
      dispatcher.dispatch({ origin, path, method, body, headers: sent, blocking: false }, exchange);
    } catch (error) {
      exchange.abort(error);
    }
    return exchange.done;
  }

  /** Points the request at `location`. */
  #redirect(trail: Trail, request: Request, { status }: Response, location: string): void {
    const permanent = (status === 301 || status === 308) && request.url === (request.movedTo ?? trail.url);
    const url = resolveUrl(readLocation(location), request.url) ?? location;
    this.#detail?.("redirect", request.shownUrl, `${request.shownUrl} redirects to ${withoutQuery(url)}`);
    request.url = url;
    request.shownUrl = withoutQuery(url);
    if (!isHttp(url) || !URL.canParse(url)) throw unsupported(request.shownUrl);
    if (++request.redirects > MAX_REDIRECTS)
      throw new FetchError("too-many-redirects", `more than ${MAX_REDIRECTS} redirects, probably in a loop`);
    if (permanent) request.movedTo = url;
    if (status === 303 && request.body !== undefined) {
      const headers = Object.entries(request.headers ?? {});
      request.body = undefined;
      request.headers = Object.fromEntries(headers.filter(([name]) => !name.startsWith("content-")));
    }
  }

  /** Resolves when a refused request may be made again, and leaves its turn to others meanwhile. Other statuses throw. */
  async #waitOut(trail: Trail, { options }: Request, { status, headers }: Response): Promise<void> {
    const { url, host } = trail;
    const error = statusError(status, headers);
    // A 503 does not show that a POST had no effect.
    const worthWaiting = trail.patient && isRefusal(status) && (status === 429 || options.body === undefined);
    const wait = worthWaiting ? host.refused(error, trail.attempts) : undefined;
    if (wait === undefined) throw error;
    this.#detail?.("retry", url, `${url}: to be asked again when the host allows, after: ${error.message}`);
    this.#waits?.backingOff(host, wait, url, error.message);
    if (wait <= 0) return;
    trail.endTurn();
    await sleep(wait, this.#stop.signal);
    await trail.takeTurn();
  }
}

function isNotModified({ conditions }: Request, { status }: Response): boolean {
  return status === 304 && Boolean(conditions?.["if-none-match"] || conditions?.["if-modified-since"]);
}

// For each origin: whether it may be reached, by which connections, with which headers, and at which pace.
import { setMaxListeners } from "node:events";
import type { Dispatcher } from "undici";
import { quoted } from "../core/text.js";
import { isHttp } from "../core/url.js";
import { VERSION } from "../core/version.js";
import { AddressPolicy, ipFamily, withoutBrackets } from "./address-policy.js";
import { FetchError, MAX_HEADER_BYTES } from "./errors.js";
import { Host } from "./host.js";
import { type NetworkOptions, splitHeaders } from "./options.js";
import { proxyFor } from "./proxy.js";
import { Spacing } from "./spacing.js";
import type { Traffic } from "./traffic.js";
import { directAgent, proxyAgent } from "./undici.js";

/** A Source may name any number of hosts; idle ones are forgotten beyond this. */
const MAX_ORIGINS = 1000;

export interface Route {
  origin: string;
  host: Host;
  headers: Record<string, string>;
  dispatcher: Dispatcher;
  proxied: boolean;
  /** Pending while the address of a proxied host is being checked. */
  check?: Promise<void>;
}

type RouteOptions = NetworkOptions & { concurrency: number; timeout: number; traffic?: Traffic };

export function unsupported(url: string): FetchError {
  return new FetchError("unsupported-url", `${quoted(url)} is not an http or https URL, so it is not read`);
}

export class Routes {
  /** The origin that gets credentials, if there are any. */
  readonly secretOrigin: string | undefined;
  readonly #options;
  readonly #headers;
  readonly #policy;
  readonly #agentOptions;
  readonly #connectOptions;
  readonly #direct;
  readonly #proxies = new Map<string, Dispatcher>();
  readonly #routes = new Map<string, Route>();
  /** By host, those that have a crawl delay. They outlive their routes. */
  readonly #delayed = new Map<string, Spacing>();
  readonly #closed = new AbortController();

  /** `typedUrl` is the user's own: its host may be private, and its origin alone gets credentials. */
  constructor(typedUrl: string, options: RouteOptions) {
    const { origin } = new URL(typedUrl);
    const { concurrency, timeout } = options;
    this.#options = options;
    this.#headers = splitHeaders(options, typedUrl);
    this.secretOrigin = Object.keys(this.#headers.secret).length > 0 ? origin : undefined;
    this.#policy = new AddressPolicy([origin, ...(options.allowHosts ?? [])]);
    this.#agentOptions = {
      connections: concurrency,
      headersTimeout: timeout,
      bodyTimeout: timeout,
      maxHeaderSize: MAX_HEADER_BYTES,
    };
    this.#connectOptions = { timeout, lookup: this.#policy.lookup, signal: this.#closed.signal };
    this.#direct = directAgent(this.#agentOptions, this.#connectOptions);
    setMaxListeners(0, this.#closed.signal);
  }

  /** Throws if `url` may not be asked. */
  to(url: string): Route {
    return this.#routes.get(url.slice(0, url.indexOf("/", 8))) ?? this.#add(url);
  }

  [Symbol.iterator](): Iterator<Route> {
    return this.#routes.values();
  }

  setCrawlDelay(url: string, milliseconds: number): void {
    const { host } = new URL(url);
    const spacing = this.#spacing(host);
    spacing.interval = milliseconds;
    this.#delayed.set(host, spacing);
  }

  async close(): Promise<void> {
    this.#closed.abort();
    await Promise.all([this.#direct, ...this.#proxies.values()].map((dispatcher) => dispatcher.destroy()));
  }

  #add(text: string): Route {
    const url = isHttp(text) ? URL.parse(text) : null;
    if (!url) throw unsupported(text);
    const known = this.#routes.get(url.origin);
    if (known) return known;
    const hostname = withoutBrackets(url.hostname);
    const refusal = ipFamily(hostname) ? this.#policy.refusal(hostname, hostname) : undefined;
    if (refusal) throw refusal;
    if (this.#routes.size >= MAX_ORIGINS) {
      for (const [origin, { host }] of this.#routes) if (host.idle) this.#routes.delete(origin);
    }
    const proxy = proxyFor(url);
    const route: Route = {
      origin: url.origin,
      host: new Host(url.host, this.#options, this.#spacing(url.host)),
      headers: {
        "user-agent": `rsmirror/${VERSION}`,
        accept: "*/*",
        "accept-encoding": "identity",
        ...this.#headers.common,
        ...(url.origin === this.secretOrigin ? this.#headers.secret : undefined),
      },
      dispatcher: proxy ? this.#proxy(proxy) : this.#direct,
      proxied: Boolean(proxy),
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

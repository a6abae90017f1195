import { validateHeaderName, validateHeaderValue } from "node:http";
import { checkNumber, usageError } from "../core/errors.js";
import { decodeLeniently } from "../core/url.js";
import { hostnameOf } from "./address-policy.js";

/** How requests are made. */
export interface NetworkOptions {
  /** Requests at once, per host. Default 8. */
  concurrency?: number;
  /** Requests a second, per host. Default: no limit. */
  rate?: number;
  /** Bytes a second, per host. Default: no limit. */
  bandwidth?: number;
  /** Further attempts after a failed request. Default 3. */
  retries?: number;
  /** Milliseconds without progress after which a request fails. Default 60,000. */
  timeout?: number;
  /** Extra headers. All but Accept, Accept-Language, From and User-Agent go only to the origin of the source's URL. */
  headers?: Record<string, string>;
  /** A bearer token for the origin of the source's URL. */
  token?: string;
  /** Private, loopback or link-local hosts that may be reached, besides the one in the source's URL. */
  allowHosts?: string[];
}

export const DEFAULT_CONCURRENCY = 8;
export const DEFAULT_RETRIES = 3;
export const DEFAULT_TIMEOUT = 60_000;

const PUBLIC_HEADERS = new Set(["accept", "accept-language", "from", "user-agent"]);
const TRANSPORT_HEADERS = /^(connection|content-length|expect|keep-alive|transfer-encoding|upgrade)$/;

export function checkNetworkOptions(options: NetworkOptions): void {
  checkNumber("concurrency", options.concurrency, 1, true);
  checkNumber("rate", options.rate, 0.001);
  checkNumber("bandwidth", options.bandwidth, 1);
  checkNumber("retries", options.retries, 0, true);
  checkNumber("timeout", options.timeout, 1);
  for (const host of options.allowHosts ?? []) {
    if (!hostnameOf(host)) throw usageError(`"${host}" is not a host name or address that could be allowed.`);
  }
  const { common, secret } = splitHeaders(options);
  for (const [name, value] of Object.entries({ ...common, ...secret })) {
    if (TRANSPORT_HEADERS.test(name)) throw usageError(`The header ${name} is set by rsmirror itself. Leave it out.`);
    try {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    } catch {
      // Neither part is shown, as either may be a secret.
      throw usageError("A header or the token has a character that HTTP does not allow, such as a line break.");
    }
  }
}

/** For a user and a password as a URL has them. */
export function basicAuthorization(username: string, password: string): string {
  return `Basic ${Buffer.from(`${decodeLeniently(username)}:${decodeLeniently(password)}`).toString("base64")}`;
}

/** Sorts headers into those for any host and those for the typed origin alone. `url` may hold a user and password. */
export function splitHeaders(
  options: NetworkOptions,
  url?: string,
): { common: Record<string, string>; secret: Record<string, string> } {
  const common: Record<string, string> = {};
  const secret: Record<string, string> = {};
  if (options.token?.trim()) secret.authorization = `Bearer ${options.token.trim()}`;
  const { username = "", password = "" } = URL.parse(url?.trim() ?? "") ?? {};
  if (username || password) secret.authorization = basicAuthorization(username, password);
  for (const [name, value] of Object.entries(options.headers ?? {})) {
    const key = name.toLowerCase();
    (PUBLIC_HEADERS.has(key) ? common : secret)[key] = value;
  }
  return { common, secret };
}

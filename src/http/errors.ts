import { STATUS_CODES } from "node:http";
import type { Code } from "../core/codes.js";
import { errorCode, errorMessage, RAISE_OPEN_FILES, RsmirrorError } from "../core/errors.js";
import { formatBytes, formatDuration, printable } from "../core/text.js";

const CHECK_PROXY = "Check http_proxy, https_proxy and no_proxy";

/** For all the headers of a response together. DSpace sends a Link for each file of an item. */
export const MAX_HEADER_BYTES = 1_000_000;

export interface FetchErrorDetails {
  status?: number;
  /** Whether another attempt may help. */
  transient?: boolean;
  /** Milliseconds that the server asked us to wait. */
  retryAfter?: number;
  /** What it says about the host: that it cannot be reached at all, has more work than it can do, or may be broken. */
  symptom?: "unreachable" | "overloaded" | "broken";
}

/** An attempt to get a URL went wrong. The message does not repeat the URL. */
export class FetchError extends RsmirrorError {
  readonly details: FetchErrorDetails;

  constructor(code: Code, message: string, details: FetchErrorDetails = {}) {
    super(code, message);
    this.details = details;
  }
}

/** Whether the server said that there is no such resource. */
export function isGone(error: { code: string }): boolean {
  return error.code === "http-404" || error.code === "http-410";
}

function parseRetryAfter(headers: Record<string, string | undefined>): number | undefined {
  const value = headers["retry-after"]?.trim();
  if (value === undefined) return undefined;
  if (/^\d+(\.\d+)?$/.test(value)) return Number(value) * 1000;
  // Against the server's own clock, which may differ from ours.
  // The oldest form of an HTTP date names no zone, and is in GMT like the others.
  const wait =
    Date.parse(/ \d{4}$/.test(value) ? `${value} GMT` : value) - (Date.parse(headers.date ?? "") || Date.now());
  return Number.isNaN(wait) ? undefined : Math.max(wait, 0);
}

/** Whether a status may come from a rate limit. nginx's answers 503 unless it is told otherwise. */
export function isRefusal(status: number): boolean {
  return status === 429 || status === 503;
}

export function statusError(status: number, headers: Record<string, string | undefined>): FetchError {
  const transient = [408, 425, 429].includes(status) || (status >= 500 && status !== 501);
  const retryAfter = transient ? parseRetryAfter(headers) : undefined;
  let message = `HTTP ${status} ${STATUS_CODES[status] ?? ""}`.trim();
  if (status === 401 || status === 403) message += ". Give valid credentials with RSMIRROR_TOKEN or --header";
  else if (retryAfter) message += `, asking for a pause of ${formatDuration(retryAfter)}`;
  const busy = [429, 502, 503, 504].includes(status);
  const symptom = busy ? "overloaded" : transient && status >= 500 ? "broken" : undefined;
  return new FetchError(`http-${status}`, message, { status, transient, retryAfter, symptom });
}

export function tooSlow(habit: string): FetchError {
  const text = `the server ${habit}. If it is just slow, raise --timeout`;
  return new FetchError("timeout", text, { transient: true, symptom: "overloaded" });
}

export function proxyRefusal(cause: string, transient: boolean): FetchError {
  return new FetchError("proxy", `the proxy refused (${cause}). ${CHECK_PROXY}`, { transient, symptom: "unreachable" });
}

/** The rule of HTTP that an error of undici's parser names; such errors have no code. An early end breaks none. */
export function parserFault(message: string): string | undefined {
  return /^Response does not match the HTTP\/1.1 protocol \((?!Invalid EOF|Paused)(.+)\)$/.exec(message)?.[1];
}

/** An answer that undici will not read. It says nothing about how busy the host is. */
function unreadable(code: string, message: string): FetchError | undefined {
  if (code === "UND_ERR_HEADERS_OVERFLOW") {
    const text = `its headers are larger than the limit of ${formatBytes(MAX_HEADER_BYTES)}. Tell the server's operator`;
    return new FetchError("headers-too-large", text);
  }
  const unasked = /^bad (response|upgrade)$/.test(message);
  const reason = unasked ? "a status of 100 or 101 that was not asked for" : parserFault(message);
  if (reason === undefined) return undefined;
  // What is left over from the answer before looks the same, and is gone on a new connection.
  if (reason.startsWith("Expected HTTP/"))
    return new FetchError("connection", "the answer is not HTTP. Check the port and the scheme", { transient: true });
  const inBody = /chunk (size|data|ext)/i.test(reason);
  const text = `the answer has ${inBody ? "a malformed chunk" : "a malformed header"} (${reason}). Tell the server's operator`;
  return new FetchError("connection", text, { transient: inBody || unasked });
}

/** A `proxied` request connects only to its proxy, which is then what cannot be reached. */
export function networkError(error: unknown, proxied: boolean): RsmirrorError {
  if (error instanceof RsmirrorError) return error;
  // One for each address that was tried, and no message of its own.
  const causes: unknown[] = error instanceof AggregateError ? error.errors.slice(0, 4) : [error];
  const code = errorCode(causes[0]) ?? "";
  const message = printable(causes.map((cause) => errorMessage(cause).trim() || errorCode(cause)).join("; "));
  const malformed = unreadable(code, message);
  if (malformed) return malformed;
  if (/^UND_ERR_(HEADERS|BODY)_TIMEOUT$/.test(code)) return tooSlow("stopped sending");
  // Not the host's fault, but fewer requests at once are the cure here too.
  if (/^E[MN]FILE$/.test(code)) {
    const text = `too many files are open to make a connection (${code}). ${RAISE_OPEN_FILES}`;
    return new FetchError("unreachable", text, { transient: true, symptom: "overloaded" });
  }
  if (/^Proxy (response|Authentication)/.test(message)) return proxyRefusal(message, /\(5\d\d\)/.test(message));
  if (/^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)$/.test(code)) {
    const text = "the server does not speak TLS. Check the port, and whether the URL should begin with http://";
    return new FetchError("tls", text, { symptom: "unreachable" });
  }
  if (/CERT|^ERR_(TLS|SSL)|^UNABLE_TO/.test(code)) {
    const text = `TLS failed (${message}). For a private CA, set NODE_EXTRA_CA_CERTS`;
    return new FetchError("tls", text, { symptom: "unreachable" });
  }
  if (
    error instanceof AggregateError ||
    /^(ENOTFOUND|EAI_\w+|EHOSTUNREACH|ENETUNREACH|ETIMEDOUT|UND_ERR_CONNECT_TIMEOUT)$/.test(code)
  ) {
    const text = proxied
      ? `cannot connect to the proxy (${message}). ${CHECK_PROXY}`
      : `cannot connect (${message.replaceAll("connect ECONNREFUSED", "refused by").replace("getaddrinfo ENOTFOUND", "unknown host")}). Check the URL and the network, and that the server is running`;
    return new FetchError("unreachable", text, { transient: true, symptom: "unreachable" });
  }
  return new FetchError(
    "connection",
    `the connection broke (${message}). Run again. If it lasts, check the port, and whether the URL needs https://`,
    { transient: true, symptom: "overloaded" },
  );
}

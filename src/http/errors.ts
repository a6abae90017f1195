import { STATUS_CODES } from "node:http";
import { errorCode, errorMessage, RsmirrorError } from "../core/errors.js";
import { formatDuration, printable } from "../core/text.js";

const CHECK_PROXY = "Check http_proxy, https_proxy and no_proxy";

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

  constructor(code: string, message: string, details: FetchErrorDetails = {}) {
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

/** A `proxied` request connects only to its proxy, which is then what cannot be reached. */
export function networkError(error: unknown, proxied: boolean): RsmirrorError {
  if (error instanceof RsmirrorError) return error;
  const code = errorCode(error) ?? "";
  const message = printable(errorMessage(error).trim() || code);
  if (/^UND_ERR_(HEADERS|BODY)_TIMEOUT$/.test(code)) return tooSlow("stopped sending");
  if (/^Proxy (response|Authentication)/.test(message)) {
    const text = `the proxy refused (${message}). ${CHECK_PROXY}`;
    return new FetchError("proxy", text, { transient: /\(5\d\d\)/.test(message), symptom: "unreachable" });
  }
  if (/^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)$/.test(code)) {
    const text = "the server does not speak TLS. Check the port, and whether the URL should begin with http://";
    return new FetchError("tls", text, { symptom: "unreachable" });
  }
  if (/CERT|^ERR_(TLS|SSL)|^UNABLE_TO/.test(code)) {
    const text = `TLS failed (${message}). For a private CA, set NODE_EXTRA_CA_CERTS`;
    return new FetchError("tls", text, { symptom: "unreachable" });
  }
  if (/^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|ETIMEDOUT|UND_ERR_CONNECT_TIMEOUT)$/.test(code)) {
    const text = proxied
      ? `cannot connect to the proxy (${message}). ${CHECK_PROXY}`
      : `cannot connect (${message}). Check the address and the network`;
    return new FetchError("unreachable", text, { transient: true, symptom: "unreachable" });
  }
  return new FetchError("connection", `the connection broke (${message})`, { transient: true, symptom: "overloaded" });
}

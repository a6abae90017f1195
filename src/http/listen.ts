// What every server of ours needs: an address, timeouts, a clean stop, and limits on what a client may ask.
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import { pipeline } from "node:stream/promises";
import { errorCode, errorMessage, RsmirrorError, usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";

const LOOPBACK = "127.0.0.1";
const MAX_CONNECTIONS = 1024;
/** In milliseconds: to send the headers, to send the whole request, to stay silent, and to finish after a stop. */
const TIMEOUTS = { headers: 10_000, request: 60_000, idle: 120_000, grace: 2000 };
const CHUNK = 64 * 1024;

export interface ListenAddress {
  host: string;
  /** 0 asks the system for a free port. */
  port: number;
}

/** Reads `HOST:PORT`, `[IPV6]:PORT`, `:PORT` or `PORT`. Without a host it is loopback. */
export function parseListenAddress(text: string): ListenAddress {
  const [, ipv6, name, port] = /^(?:(?:\[([^\]]+)\]|([\w.-]*)):)?(\d{1,5})$/.exec(text.trim()) ?? [];
  if (port === undefined || Number(port) > 65_535 || (ipv6 !== undefined && !isIPv6(ipv6))) {
    throw usageError(`Cannot listen on ${quoted(text)}. Give HOST:PORT or PORT, such as 0.0.0.0:8080 or [::1]:8080.`);
  }
  return { host: ipv6 ?? (name || LOOPBACK), port: Number(port) };
}

function authority({ host, port }: ListenAddress): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

/** Thrown by a handler to answer with this status, and the message as plain text. */
export class Refusal extends Error {
  readonly status: number;
  readonly headers: Record<string, string>;

  constructor(status: number, message: string, headers: Record<string, string> = {}) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}

export type Handler = (request: IncomingMessage, response: ServerResponse) => void | Promise<void>;

export interface Listener {
  /** Where this machine reaches the server, with the real port and a final slash. */
  url: string;
  /** Settles when the server has stopped and every handler has returned. */
  closed: Promise<void>;
  /** Takes no more requests, and gives those under way two seconds. */
  close(): Promise<void>;
}

export interface ListenOptions {
  signal?: AbortSignal;
  /** Hears of what a handler throws, other than a `Refusal`. The client gets 500, or a broken connection. */
  onError?: (error: unknown, request: IncomingMessage) => void;
}

export function sendText(
  response: ServerResponse,
  status: number,
  text: string,
  headers: Record<string, string> = {},
): void {
  response.writeHead(status, {
    "content-type": "text/plain; charset=utf-8",
    "content-length": Buffer.byteLength(text),
    "x-content-type-options": "nosniff",
    ...headers,
  });
  response.end(text);
}

function sendFailure(response: ServerResponse, error: unknown): void {
  // A document that breaks off must not look whole.
  if (response.headersSent) return void response.destroy();
  for (const name of response.getHeaderNames()) response.removeHeader(name);
  if (error instanceof Refusal) sendText(response, error.status, `${error.message}\n`, error.headers);
  else sendText(response, 500, "The request failed. The server's log says why.\n");
}

async function bind(server: Server, address: ListenAddress): Promise<void> {
  try {
    await once(server.listen(address), "listening");
  } catch (error) {
    const causes: Record<string, string> = {
      EADDRINUSE: "the port is in use",
      EACCES: "this user may not open the port",
      EADDRNOTAVAIL: "this machine has no such address",
    };
    const cause = causes[errorCode(error) ?? ""] ?? errorMessage(error);
    const message = `Cannot listen on ${authority(address)}: ${cause}. Give another address with --listen.`;
    throw new RsmirrorError("cannot-listen", message, { cause: error });
  }
}

export async function listen(address: ListenAddress, handler: Handler, options: ListenOptions = {}): Promise<Listener> {
  const { signal, onError } = options;
  const running = new Set<Promise<void>>();
  const answer: Handler = async (request, response) => {
    try {
      await handler(request, response);
    } catch (error) {
      if (!(error instanceof Refusal)) onError?.(error, request);
      sendFailure(response, error);
    }
  };
  const server = createServer(
    { headersTimeout: TIMEOUTS.headers, requestTimeout: TIMEOUTS.request, connectionsCheckingInterval: 5000 },
    async (request, response) => {
      const answered = Promise.resolve(answer(request, response));
      running.add(answered);
      await answered;
      running.delete(answered);
    },
  );
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = TIMEOUTS.idle;
  await bind(server, address);
  // A connection that cannot be accepted, as when descriptors run out, is no reason to stop.
  server.on("error", () => {});

  const closed = new Promise((resolve) => server.once("close", resolve)).then(async () => {
    await Promise.all(running);
  });
  const close = (): Promise<void> => {
    if (!server.listening) return closed;
    signal?.removeEventListener("abort", close);
    server.close();
    const idle = setInterval(() => server.closeIdleConnections(), 20);
    const late = setTimeout(() => server.closeAllConnections(), TIMEOUTS.grace);
    return closed.finally(() => {
      clearInterval(idle);
      clearTimeout(late);
    });
  };
  const { address: bound, port } = server.address() as AddressInfo;
  const host = bound === "0.0.0.0" || bound === "::" ? LOOPBACK : address.host;
  signal?.addEventListener("abort", close);
  if (signal?.aborted) void close();
  return { url: `http://${authority({ host, port })}/`, closed, close };
}

/** The body of a request. One of more than `limit` bytes is a `Refusal` with 413, and is not kept. */
export function readBody(request: IncomingMessage, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const refuse = (): void => {
      reject(new Refusal(413, `The request body is over the limit of ${limit} bytes.`, { connection: "close" }));
    };
    if (Number(request.headers["content-length"]) > limit) return refuse();
    const chunks: Buffer[] = [];
    let length = 0;
    request.on("data", (chunk: Buffer) => {
      length += chunk.length;
      if (length > limit) refuse();
      else chunks.push(chunk);
    });
    request.on("end", () => resolve(Buffer.concat(chunks)));
    request.on("close", () => reject(new Refusal(400, "The request body broke off.")));
  });
}

type Body = Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>;

/** Joins small strings, as each write costs a system call. */
async function* chunked(body: Body): AsyncGenerator<string | Uint8Array> {
  let text = "";
  for await (const part of body) {
    if (typeof part === "string") text += part;
    if (text && (typeof part !== "string" || text.length >= CHUNK)) {
      yield text;
      text = "";
    }
    if (typeof part !== "string") yield part;
  }
  if (text) yield text;
}

/**
 * Writes the body no faster than the client reads, and ends the response. A client that leaves ends the iteration
 * quietly. An error of the body breaks the connection and is thrown. For HEAD the body is not started.
 */
export async function sendBody(response: ServerResponse, body: Body): Promise<void> {
  if (response.req.method === "HEAD") return void response.end();
  try {
    await pipeline(chunked(body), response);
  } catch (error) {
    if (!/^ERR_STREAM_(PREMATURE_CLOSE|UNABLE_TO_PIPE|DESTROYED)$/.test(errorCode(error) ?? "")) throw error;
  }
}

/** Who is asking. An IPv6 client has a whole /64 to choose addresses from. */
export function clientOf(request: IncomingMessage): string {
  const address = (request.socket.remoteAddress ?? "").replace(/^::ffff:(?=\d+\.)|%.*/g, "");
  return isIPv6(address) ? ipv6Groups(address).slice(0, 4).join(":") : address;
}

/** All eight, with `::` written out. */
export function ipv6Groups(address: string): string[] {
  const [head = [], tail = []] = address.split("::").map((part) => part.split(":").filter(Boolean));
  return [...head, ...Array<string>(8 - head.length - tail.length).fill("0"), ...tail];
}

/** A token bucket for each client. Past `clients` of them, the one that was silent longest is forgotten. */
export class RateLimiter {
  readonly #buckets = new Map<string, { tokens: number; at: number }>();
  readonly #perSecond;
  readonly #burst;
  readonly #clients;

  constructor({ perSecond, burst, clients = 10_000 }: { perSecond: number; burst: number; clients?: number }) {
    this.#perSecond = perSecond;
    this.#burst = burst;
    this.#clients = clients;
  }

  /** Counts a request. Returns 0 if it may go ahead, or else the whole seconds to wait. */
  take(client: string, now = performance.now()): number {
    const bucket = this.#buckets.get(client) ?? { tokens: this.#burst, at: now };
    bucket.tokens = Math.min(this.#burst, bucket.tokens + ((now - bucket.at) / 1000) * this.#perSecond);
    bucket.at = now;
    this.#buckets.delete(client);
    this.#buckets.set(client, bucket);
    if (this.#buckets.size > this.#clients) this.#buckets.delete(this.#buckets.keys().next().value as string);
    if (bucket.tokens < 1) return Math.ceil((1 - bucket.tokens) / this.#perSecond);
    bucket.tokens--;
    return 0;
  }

  /** Counts a request, and throws a `Refusal` with 429 if it is one too many. */
  admit(client: string): void {
    const wait = this.take(client);
    if (wait > 0) throw new Refusal(429, `Too many requests. Try again in ${wait} s.`, { "retry-after": `${wait}` });
  }
}

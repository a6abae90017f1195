import { lookup } from "node:dns";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import type * as undici from "undici";
import { errorCode } from "../core/errors.js";
import { withoutBrackets } from "./address-policy.js";
import { type ConnectOptions, connectTo } from "./connect.js";
import { parserFault } from "./errors.js";
import { strictAboutResets } from "./framing.js";
import { basicAuthorization } from "./options.js";
import { connectThrough, SOCKS_SCHEMES } from "./socks.js";

type Connector = undici.buildConnector.connector;

const require = createRequire(import.meta.url);

// The package's index also loads fetch, WebSocket and caches, which triples the time that this takes.
const Agent: typeof undici.Agent = require("undici/lib/dispatcher/agent.js");
const buildConnector: typeof undici.buildConnector = require("undici/lib/core/connect.js");
const { kParser }: { kParser: symbol } = require("undici/lib/core/symbols.js");

interface Parser {
  ptr: number | null;
  llhttp: { llhttp_get_errno(ptr: number): number };
  createError(errno: number): Error;
}

/** Once undici has seen a Content-Length, it calls any fault in the headers a body of the wrong length. */
function withParserErrors(connect: Connector): Connector {
  return (options, done) =>
    connect(options, (...outcome) => {
      outcome[1]?.on("error", (error) => {
        const parser = (outcome[1] as unknown as Record<symbol, Parser | undefined>)[kParser];
        if (errorCode(error) !== "UND_ERR_RES_CONTENT_LENGTH_MISMATCH" || !parser?.ptr) return;
        const { ptr, llhttp } = parser;
        const errno = llhttp.llhttp_get_errno(ptr);
        const { message } = parser.createError.call({ ptr, llhttp }, errno);
        if (errno !== 0 && parserFault(message)) error.message = message;
      });
      done(...outcome);
    });
}

/** Has `open` make the connection, and undici add TLS. */
function connector(open: (hostname: string, port: number) => Promise<Socket>, timeout: number): Connector {
  const secure = buildConnector({ timeout });
  return (options, done) => {
    const https = options.protocol === "https:";
    open(withoutBrackets(options.hostname), Number(options.port) || (https ? 443 : 80))
      .then((socket) => (https ? secure({ ...options, httpSocket: socket }, done) : done(null, socket)))
      .catch((error) => done(error, null));
  };
}

function agent(limits: undici.Pool.Options, connect: Connector): undici.Dispatcher {
  return new Agent({ ...limits, connect: withParserErrors(strictAboutResets(connect)) });
}

function directConnector(options: ConnectOptions): Connector {
  return connector((hostname, port) => connectTo(hostname, port, options), options.timeout);
}

export function directAgent(limits: undici.Pool.Options, options: ConnectOptions): undici.Dispatcher {
  return agent(limits, directConnector(options));
}

export function proxyAgent(uri: string, limits: undici.Pool.Options, options: ConnectOptions): undici.Dispatcher {
  const proxy = new URL(uri);
  const { timeout } = options;
  if (SOCKS_SCHEMES.has(proxy.protocol))
    return agent(
      limits,
      connector((hostname, port) => connectThrough(proxy, hostname, port, options), timeout),
    );
  const { Pool, ProxyAgent }: typeof undici = require("undici");
  const { origin, username, password } = proxy;
  // The proxy is the user's own, so the address policy is not for it.
  const toProxy = directConnector({ ...options, lookup });
  return new ProxyAgent({
    uri: origin,
    token: username || password ? basicAuthorization(username, password) : undefined,
    proxyTunnel: false,
    requestTls: { timeout },
    factory(target, given) {
      // A pool of tunnels is given the agent's options, and a pool of plain connections to the proxy none.
      const connect = "uri" in given ? (given as unknown as { connect: Connector }).connect : toProxy;
      return new Pool(target, { ...given, ...limits, connect: withParserErrors(strictAboutResets(connect)) });
    },
    clientFactory: (target) => new Pool(target, { connect: toProxy, headersTimeout: timeout }),
  });
}

import { createRequire } from "node:module";
import type { LookupFunction } from "node:net";
import type * as undici from "undici";
import { strictAboutResets } from "./framing.js";
import { basicAuthorization } from "./options.js";

const require = createRequire(import.meta.url);

// The package's index also loads fetch, WebSocket and caches, which triples the time that this takes.
const Agent: typeof undici.Agent = require("undici/lib/dispatcher/agent.js");
const buildConnector: typeof undici.buildConnector = require("undici/lib/core/connect.js");

export function directAgent(limits: undici.Pool.Options, timeout: number, lookup: LookupFunction): undici.Dispatcher {
  return new Agent({ ...limits, connect: strictAboutResets(buildConnector({ timeout, lookup })) });
}

export function proxyAgent(proxy: string, limits: undici.Pool.Options, timeout: number): undici.Dispatcher {
  const { Pool, ProxyAgent }: typeof undici = require("undici");
  const { origin, username, password } = new URL(proxy);
  const login = username || password ? basicAuthorization(username, password) : undefined;
  // ProxyAgent passes no timeout on to its connections with the proxy itself.
  return new ProxyAgent({
    uri: origin,
    token: login,
    proxyTunnel: false,
    proxyTls: { timeout },
    requestTls: { timeout },
    factory(target, options) {
      const { connect } = options as { connect: undici.buildConnector.connector };
      return new Pool(target, { ...options, ...limits, connect: strictAboutResets(connect) });
    },
    clientFactory: (target, options) => new Pool(target, { ...options, headersTimeout: timeout }),
  });
}

import { createRequire } from "node:module";
import type * as undici from "undici";

const require = createRequire(import.meta.url);

/** The package's index also loads fetch, WebSocket and caches, which triples the time that this takes. */
export const Agent: typeof undici.Agent = require("undici/lib/dispatcher/agent.js");

export function proxyAgent(options: undici.ProxyAgent.Options): undici.Dispatcher {
  const { ProxyAgent }: typeof undici = require("undici");
  return new ProxyAgent(options);
}

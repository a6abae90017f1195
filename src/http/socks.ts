import { lookup } from "node:dns";
import { isIPv4, type Socket } from "node:net";
import { errorMessage } from "../core/errors.js";
import { decodeLeniently } from "../core/url.js";
import { withoutBrackets } from "./address-policy.js";
import { addressesOf, type ConnectOptions, connectTo } from "./connect.js";
import { networkError, proxyRefusal } from "./errors.js";

/** curl's schemes: the version of the protocol, and whether the proxy resolves names. */
export const SOCKS_SCHEMES = new Map<string, [version: 4 | 5, resolves: boolean]>([
  ["socks:", [4, false]],
  ["socks4:", [4, false]],
  ["socks4a:", [4, true]],
  ["socks5:", [5, false]],
  ["socks5h:", [5, true]],
]);

/** A connection through a SOCKS proxy. The `lookup` of `options` is for the host, and not for the user's own proxy. */
export async function connectThrough(
  proxy: URL,
  hostname: string,
  port: number,
  options: ConnectOptions,
): Promise<Socket> {
  const { SocksClient } = await import("socks");
  const [type, resolves] = SOCKS_SCHEMES.get(proxy.protocol) ?? [5, true];
  const found = resolves
    ? [hostname]
    : await addressesOf(hostname, options.lookup).catch((error) => Promise.reject(networkError(error, false)));
  const server = { host: withoutBrackets(proxy.hostname), port: Number(proxy.port) };
  const login = { userId: decodeLeniently(proxy.username), password: decodeLeniently(proxy.password) };
  let cause = "SOCKS 4 needs an IPv4 address";
  for (const host of found.filter((address) => resolves || type === 5 || isIPv4(address))) {
    const socket = await connectTo(server.host, server.port, { ...options, lookup });
    const onAbort = (): void => void socket.destroy();
    options.signal.addEventListener("abort", onAbort);
    try {
      await SocksClient.createConnection({
        command: "connect",
        proxy: { ...server, ...login, type },
        destination: { host, port },
        existing_socket: socket,
        timeout: options.timeout,
      });
      return socket;
    } catch (error) {
      socket.destroy();
      // The error itself holds the password.
      cause = errorMessage(error);
    } finally {
      options.signal.removeEventListener("abort", onAbort);
    }
  }
  throw proxyRefusal(cause, !/auth|NotAllowed|IPv4/i.test(cause));
}

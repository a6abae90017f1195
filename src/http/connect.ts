// TCP connections to a host with several addresses (RFC 8305). Node's own way drops each attempt when it begins the
// next, so it must either lose a slow address that works or wait long for one that does not.
import { ADDRCONFIG, type LookupAddress } from "node:dns";
import { connect, type LookupFunction, type Socket } from "node:net";
import { ipFamily } from "./address-policy.js";

/** The head start of each address over the next. */
const ATTEMPT_DELAY = 250;
const SOCKET_OPTIONS = { highWaterMark: 65_536, noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };

export interface ConnectOptions {
  lookup: LookupFunction;
  /** For the look-up and all attempts together. */
  timeout: number;
  signal: AbortSignal;
}

/** In the resolver's order, but with the families taking turns. */
export function addressesOf(hostname: string, lookup: LookupFunction): Promise<string[]> {
  if (ipFamily(hostname)) return Promise.resolve([hostname]);
  return new Promise((resolve, reject) => {
    lookup(hostname, { all: true, hints: ADDRCONFIG }, (error, found) => {
      if (error) return reject(error);
      const seen: number[] = [];
      const ranked = (found as LookupAddress[]).map(({ address, family }) => {
        seen[family] = (seen[family] ?? 0) + 1;
        return { address, rank: seen[family] };
      });
      resolve(ranked.sort((a, b) => a.rank - b.rank).map(({ address }) => address));
    });
  });
}

/** Resolves to the first connection that succeeds. */
export function connectTo(hostname: string, port: number, options: ConnectOptions): Promise<Socket> {
  const { lookup, timeout, signal } = options;
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const pending = new Set<Socket>();
    const errors: Error[] = [];
    let next: NodeJS.Timeout | undefined;
    let settled = false;
    const settle = (): void => {
      settled = true;
      clearTimeout(next);
      clearTimeout(deadline);
      signal.removeEventListener("abort", onAbort);
      for (const socket of pending) socket.destroy();
    };
    const fail = (error: unknown): void => {
      settle();
      reject(error);
    };
    const onAbort = (): void => fail(signal.reason);
    const deadline = setTimeout(() => {
      const silence = new Error(`no answer from ${hostname}, port ${port}, within the timeout`);
      fail(new AggregateError([Object.assign(silence, { code: "ETIMEDOUT" }), ...errors]));
    }, timeout);
    const attempt = (addresses: string[]): void => {
      clearTimeout(next);
      const host = addresses.shift();
      if (settled || host === undefined) return;
      const socket = connect({ ...SOCKET_OPTIONS, host, port });
      pending.add(socket);
      socket.on("error", (error) => {
        if (!pending.delete(socket)) return;
        errors.push(error);
        if (pending.size + addresses.length > 0) attempt(addresses);
        else fail(new AggregateError(errors));
      });
      socket.once("connect", () => {
        pending.delete(socket);
        settle();
        resolve(socket);
      });
      if (addresses.length > 0) next = setTimeout(attempt, ATTEMPT_DELAY, addresses);
    };
    signal.addEventListener("abort", onAbort);
    addressesOf(hostname, lookup).then(attempt).catch(fail);
  });
}

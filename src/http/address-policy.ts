import { lookup as dnsLookup } from "node:dns";
import { BlockList, isIP, isIPv4, type LookupFunction } from "node:net";
import { RsmirrorError } from "../core/errors.js";

const RESTRICTED = new BlockList();
for (const range of [
  ...["0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12"],
  ...["192.0.0.0/24", "192.168.0.0/16", "198.18.0.0/15", "224.0.0.0/3"],
]) {
  const [network = "", bits] = range.split("/");
  RESTRICTED.addSubnet(network, Number(bits), "ipv4");
  // The same addresses behind NAT64 and 6to4. BlockList itself sees through the IPv4-mapped form.
  RESTRICTED.addSubnet(`64:ff9b::${network}`, 96 + Number(bits), "ipv6");
  const hex = Buffer.from(network.split(".").map(Number)).toString("hex");
  RESTRICTED.addSubnet(`2002:${hex.slice(0, 4)}:${hex.slice(4)}::`, 16 + Number(bits), "ipv6");
}
for (const range of ["::/96", "64:ff9b:1::/48", "fc00::/7", "fe80::/10", "fec0::/10", "ff00::/8"]) {
  const [network = "", bits] = range.split("/");
  RESTRICTED.addSubnet(network, Number(bits), "ipv6");
}

/** 4, 6, or 0 for no IP address. Node's pattern for IPv6 takes 10 ms to compile, so it is tried only where it may match. */
export function ipFamily(text: string): number {
  return /^[\da-f.]*:/i.test(text) ? isIP(text) : isIPv4(text) ? 4 : 0;
}

/** Whether an IP address is private, loopback, link-local or otherwise not a public host. */
export function isRestricted(address: string): boolean {
  return RESTRICTED.check(address.replace(/%.*/, ""), ipFamily(address) === 6 ? "ipv6" : "ipv4");
}

export function withoutBrackets(hostname: string): string {
  return hostname.replace(/^\[|\]$/g, "");
}

/** The host name in what a user gave: a name, an address, either with a port, or a URL. */
export function hostnameOf(text: string): string | undefined {
  const authority = ipFamily(text) === 6 ? `[${text}]` : text;
  const url = URL.parse(text.includes("://") ? text : `http://${authority}`);
  return url ? withoutBrackets(url.hostname) : undefined;
}

/** Keeps a Source from pointing us at the network that we run in. */
export class AddressPolicy {
  readonly #allowed;

  constructor(allowedHosts: readonly string[]) {
    this.#allowed = new Set(allowedHosts.map(hostnameOf));
  }

  /** Why `hostname` may not be reached at `address`, if it may not. */
  refusal(hostname: string, address: string): RsmirrorError | undefined {
    if (this.#allowed.has(hostname) || this.#allowed.has(address) || !isRestricted(address)) return undefined;
    const subject = hostname === address ? `${address} is` : `${hostname} resolves to ${address},`;
    return new RsmirrorError(
      "address-refused",
      `${subject} a private or local address. If you trust it, add --allow-host ${hostname}`,
    );
  }

  /** For sockets: the addresses that are checked are the very ones that are connected to. */
  readonly lookup: LookupFunction = (hostname, options, callback) => {
    dnsLookup(hostname, { ...options, all: true }, (error, addresses) => {
      if (error) return callback(error, "");
      const permitted = addresses.filter(({ address }) => !this.refusal(hostname, address));
      const first = permitted[0];
      if (!first) callback(this.refusal(hostname, addresses[0]?.address ?? "0.0.0.0") ?? null, "");
      else if (options.all) callback(null, permitted);
      else callback(null, first.address, first.family);
    });
  };

  /** A proxy resolves names itself. The most we can do is refuse a name that is private as seen from here. */
  checkForProxy(hostname: string): Promise<void> {
    if (this.#allowed.has(hostname)) return Promise.resolve();
    return new Promise((resolve, reject) => {
      this.lookup(hostname, {}, (error) => (error instanceof RsmirrorError ? reject(error) : resolve()));
    });
  }
}

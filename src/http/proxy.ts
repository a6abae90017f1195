import { BlockList, isIP } from "node:net";
import { usageError } from "../core/errors.js";
import { withoutBrackets } from "./address-policy.js";
import { SOCKS_SCHEMES } from "./socks.js";

/** curl's, for every kind of proxy but https. */
const DEFAULT_PORT = "1080";

function exempts(pattern: string, hostname: string): boolean {
  const family = isIP(hostname);
  const [name = "", bits] = withoutBrackets(pattern.toLowerCase()).split("/");
  if (family === 0) {
    const domain = name.replace(/^\.|\.$/g, "");
    return domain !== "" && `.${hostname.replace(/\.$/, "")}`.endsWith(`.${domain}`);
  }
  const width = family === 6 ? 128 : 32;
  const prefix = bits === undefined ? width : Number(bits);
  if (isIP(name) !== family || !/^\d+$/.test(bits ?? "0") || prefix > width) return false;
  const type = family === 6 ? "ipv6" : "ipv4";
  const range = new BlockList();
  range.addSubnet(name, prefix, type);
  return range.check(hostname, type);
}

/** The proxy for a URL by curl's rules, under which `http_proxy` alone has no upper-case form. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv = process.env): string | undefined {
  const specific = url.protocol === "https:" ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy;
  const proxy = specific || env.all_proxy || env.ALL_PROXY;
  if (!proxy) return undefined;
  const exemptions = (env.no_proxy || env.NO_PROXY || "").trim();
  const hostname = withoutBrackets(url.hostname);
  if (exemptions === "*" || exemptions.split(/[\s,]+/).some((pattern) => exempts(pattern, hostname))) return undefined;
  const [, scheme = "http", rest] = /^(?:([^:/]+):\/\/)?(.*)$/s.exec(proxy.trim()) ?? [];
  const parsed = URL.parse(`${scheme}://${rest}`);
  if (!parsed?.hostname || !(/^https?:$/.test(parsed.protocol) || SOCKS_SCHEMES.has(parsed.protocol))) {
    throw usageError(
      "The proxy in http_proxy, https_proxy or all_proxy is not an http, https, socks4, socks4a, socks5 or socks5h URL.",
    );
  }
  // Under its own scheme, a URL forgets that port 80 was written out.
  if (parsed.protocol !== "https:") parsed.port = URL.parse(`proxy://${rest}`)?.port || DEFAULT_PORT;
  return parsed.href;
}

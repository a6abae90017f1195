// Cookies for one run (RFC 6265). They live in memory only, and no message shows them.
import { createRequire } from "node:module";
import type * as tough from "tough-cookie";

const require = createRequire(import.meta.url);

const MAX_COOKIE_BYTES = 4096;
const MAX_DOMAINS = 300;
/** Common servers refuse a header line of more than 8 KiB. */
const PER_DOMAIN = { cookies: 50, bytes: 8000 };

/** The library decodes the path of a URL, but a cookie's Path is matched against it as it was sent. */
function escapedAgain(url: string): string {
  return url.replaceAll("%", "%25");
}

/** A jar that drops its oldest cookies when it is full. */
class BoundedJar {
  #jar: tough.CookieJar | undefined;
  /** By domain and then by path and name, the last to be set coming last. */
  readonly #domains = new Map<string, Map<string, tough.Cookie>>();

  set(line: string, url: string): void {
    if (line.length > MAX_COOKIE_BYTES) return;
    this.#jar ??= new (require("tough-cookie") as typeof tough).CookieJar(undefined, { looseMode: true });
    const cookie = this.#jar.setCookieSync(line, escapedAgain(url), { ignoreError: true });
    if (!cookie?.domain) return;
    // The library counts Max-Age from each use, where the standard counts it from now.
    if (typeof cookie.maxAge === "number") {
      cookie.expires = new Date(Date.now() + Math.min(Math.max(cookie.maxAge, -1), 2 ** 31) * 1000);
      cookie.maxAge = null;
    }
    const cookies = this.#domains.get(cookie.domain) ?? new Map<string, tough.Cookie>();
    const key = `${cookie.path};${cookie.key}`;
    cookies.delete(key);
    cookies.set(key, cookie);
    this.#domains.delete(cookie.domain);
    this.#domains.set(cookie.domain, cookies);
    if (cookie.TTL() <= 0) this.#drop(cookies, key);
    let bytes = 0;
    for (const [index, [name, kept]] of [...cookies].reverse().entries()) {
      bytes += `${kept.cookieString()}; `.length;
      if (index >= PER_DOMAIN.cookies || bytes > PER_DOMAIN.bytes) this.#drop(cookies, name);
    }
    for (const [domain, oldest] of this.#domains) {
      if (this.#domains.size <= MAX_DOMAINS) break;
      for (const name of oldest.keys()) this.#drop(oldest, name);
      this.#domains.delete(domain);
    }
  }

  /** Each as `name=value`. */
  pairsFor(url: string): string[] {
    return this.#jar?.getCookiesSync(escapedAgain(url), { sort: true }).map((cookie) => cookie.cookieString()) ?? [];
  }

  #drop(cookies: Map<string, tough.Cookie>, name: string): void {
    const { domain, path, key } = cookies.get(name) as tough.Cookie;
    cookies.delete(name);
    const store = this.#jar?.store as tough.MemoryCookieStore;
    store.removeCookie(domain as string, path as string, key, () => {});
    // The store keeps an empty table for each path and domain that it has seen.
    const paths = store.idx[domain as string] ?? {};
    if (Object.keys(paths[path as string] ?? {}).length === 0) delete paths[path as string];
    if (Object.keys(paths).length === 0) delete store.idx[domain as string];
  }
}

/** `pairs`, and those of `others` that have another name. */
function overriding(pairs: string[], others: string[]): string[] {
  const nameOf = (pair: string): string | undefined => pair.split("=", 1)[0]?.trim();
  const names = new Set(pairs.map(nameOf));
  return [...pairs, ...others.filter((pair) => !names.has(nameOf(pair)))];
}

export class Cookies {
  readonly #shared = new BoundedJar();
  /** What a server gives in return for credentials is as secret as they are, so it goes only where they go. */
  readonly #secret = new BoundedJar();
  readonly #secretOrigin;

  /** `secretOrigin` is the one that gets credentials, if any does. */
  constructor(secretOrigin: string | undefined) {
    this.#secretOrigin = secretOrigin;
  }

  take(origin: string, url: string, lines: readonly string[]): void {
    for (const line of lines) (origin === this.#secretOrigin ? this.#secret : this.#shared).set(line, url);
  }

  /** The Cookie header of a request. `given` is the user's, whose values only their own server may renew. */
  headerFor(origin: string, url: string, given: string | undefined): string | undefined {
    const secret = origin === this.#secretOrigin ? this.#secret.pairsFor(url) : [];
    const shared = this.#shared.pairsFor(url);
    if (secret.length + shared.length === 0) return given;
    return overriding(overriding(secret, given?.split(/\s*;\s*/).filter(Boolean) ?? []), shared).join("; ");
  }
}

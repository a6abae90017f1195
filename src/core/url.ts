import { usageError } from "./errors.js";

/** URLs that the URL parser would leave as they are. Most are like this, and a list has millions. */
const CANONICAL =
  /^https?:\/\/(?:(?:[a-z][a-z0-9]*(?:-[a-z0-9]+)*\.)*[a-z]+|127\.0\.0\.1)(?::(?!80\/|443\/)(?:[1-9]\d{0,3}|[1-5]\d{4}))?(?=\/)(?:\/[\w~-][\w.~%+,;=:@()-]*)+$/;

/** The identity of a resource: absolute, escaped, without fragment or credentials. Undefined if it is no URL. */
export function resolveUrl(reference: string, base?: string): string | undefined {
  if (CANONICAL.test(reference)) return reference;
  const url = URL.parse(reference, base);
  if (!url) return undefined;
  if (url.username || url.password) url.username = url.password = "";
  const fragment = url.href.indexOf("#");
  return fragment < 0 ? url.href : url.href.slice(0, fragment);
}

export function isHttp(url: string): boolean {
  return url.startsWith("http://") || url.startsWith("https://");
}

/** Checks a URL that the user typed, and returns it without its credentials. */
export function typedUrl(text: string): string {
  const url = resolveUrl(text.trim());
  if (url !== undefined && isHttp(url)) return url;
  const shown = text.replace(/^((?:\w+:\/\/)?).*@/, "$1");
  throw usageError(`"${shown}" is not an http:// or https:// URL. Give the whole address, as in https://example.org/.`);
}

/** Decodes percent escapes, or returns the text as it is when they are not UTF-8. */
export function decodeLeniently(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export function secureUrl(url: string): string {
  return url.replace(/^http:/, "https:");
}

// Which requests to a site are uses of an item.
import { isIP } from "node:net";
import { hostname } from "node:os";
import { errorMessage, usageError } from "../core/errors.js";
import { decodeLeniently, isHttp, typedUrl } from "../core/url.js";
import type { LogLine } from "./logs.js";
import type { ProvideUsageOptions } from "./types.js";

function compile(pattern: string): RegExp {
  try {
    return new RegExp(pattern);
  } catch (error) {
    throw usageError(`${errorMessage(error)}. Give a regular expression for paths, such as '^/pdf/(.+)\\.pdf$'.`);
  }
}

/** Only the referring site: the rest may identify the visitor, and so may a bare address. */
export function referringSite(referrer: string): string | undefined {
  const url = isHttp(referrer) ? URL.parse(referrer) : null;
  return url && !isIP(url.hostname) && !url.hostname.startsWith("[") ? `${url.origin}/` : undefined;
}

export class Site {
  readonly url: string;
  readonly #origin;
  readonly #prefix;
  readonly #rules;

  constructor({ baseUrl, itemPrefix, downloads = [], records = [] }: ProvideUsageOptions) {
    this.url = typedUrl(baseUrl ?? `http://${hostname()}/`);
    const url = new URL(this.url);
    this.#origin = url.origin;
    this.#prefix = itemPrefix ?? `oai:${url.hostname}:`;
    this.#rules = [
      ...(downloads.length + records.length > 0 ? downloads : ["^/"]).map((text) => ({
        pattern: compile(text),
        download: true,
      })),
      ...records.map((text) => ({ pattern: compile(text), download: false })),
    ];
  }

  use({ request, status }: LogLine): { url: string; item: string; download: boolean } | undefined {
    if (status !== 200 && status !== 304) return undefined;
    const [, path, query = ""] = /^GET (?:https?:\/\/[^/ ]+)?(\/[^ ?]*)(\?\S*)?/.exec(request) ?? [];
    if (path === undefined) return undefined;
    // The query counts only where a pattern needs it, so that `?download=1` makes no other URL.
    for (const target of query ? [path, path + query] : [path]) {
      const decoded = decodeLeniently(target);
      for (const { pattern, download } of this.#rules) {
        const match = pattern.exec(decoded);
        if (!match) continue;
        const url = new URL(this.#origin + target).href;
        return { url, item: match[1] ? this.#prefix + match[1] : url, download };
      }
    }
    return undefined;
  }
}

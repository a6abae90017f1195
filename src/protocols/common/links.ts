// The pointers to a Source that are not ResourceSync documents themselves: Link headers and HTML pages.
import { RsmirrorError, survivable } from "../../core/errors.js";
import { withoutQuery } from "../../core/secrets.js";
import { formatCount } from "../../core/text.js";
import { resolveUrl } from "../../core/url.js";
import { decodeText } from "../../formats/xml/decode.js";
import { MAX_LINK_TEXT } from "../../formats/xml/parser.js";
import type { Download } from "../../http/download.js";
import { parseLinks } from "./link-header.js";

/** How much of a page, or of a line of robots.txt, is looked at. */
export const MAX_TEXT = 2_000_000;

async function beginningOf(download: Download): Promise<string> {
  let text = "";
  try {
    for await (const chunk of decodeText(download.bytes(), { charset: download.charset, lenient: true })) {
      text += chunk;
      if (text.length >= MAX_TEXT) break;
    }
  } catch (error) {
    // It may be any resource at all. What could be read is enough.
    survivable(error);
  }
  return text;
}

/** A long base is repeated in each URL, so that they may be far longer than the text that they came from. */
export function resolveAll(references: string[], url: string, base = url): string[] {
  let length = 0;
  const urls = references.flatMap((reference) => {
    length += reference.length + (URL.canParse(reference) ? 0 : base.length);
    if (length > MAX_LINK_TEXT) throw tooManyLinks(url);
    return resolveUrl(reference.trim(), base) ?? [];
  });
  return [...new Set(urls)];
}

export function tooManyLinks(url: string): RsmirrorError {
  return new RsmirrorError(
    "limit-exceeded",
    `${withoutQuery(url)} has more than ${formatCount(MAX_LINK_TEXT)} characters of links`,
  );
}

export async function headerLinks({ response }: Download, rel: string): Promise<string[]> {
  if (!response.headers.link) return [];
  const references = (await parseLinks(response.headers.link)).filter((link) => link.rel === rel);
  return resolveAll(
    references.map((link) => link.href),
    response.url,
  );
}

/** The targets of a page's `link` elements of one relation, and if given, one media type. */
export async function pageLinks(download: Download, rel: string, type?: string): Promise<string[]> {
  const text = await beginningOf(download);
  if (!/<link/i.test(text)) return [];
  const { Parser } = await import("htmlparser2");
  const references: string[] = [];
  let base: string | undefined;
  new Parser({
    onopentag(name, attributes) {
      const { href } = attributes;
      if (name === "base" && href) base ??= resolveUrl(href, download.response.url);
      if (name !== "link" || !href || !attributes.rel?.toLowerCase().split(/\s+/).includes(rel)) return;
      if (type === undefined || attributes.type?.toLowerCase().startsWith(type)) references.push(href);
    },
  }).end(text);
  return resolveAll(references, download.response.url, base);
}

// What a robots.txt says of a site's sitemaps, and of the pace at which it may be read.

import { createRequire } from "node:module";
import type { Code } from "../../core/codes.js";
import { formatCount } from "../../core/text.js";
import type { CrawlDelay } from "../../core/vocabulary.js";
import { decodeText } from "../../formats/xml/decode.js";
import { MAX_LINK_TEXT } from "../../formats/xml/parser.js";
import type { HttpClient } from "../../http/client.js";
import type { Download } from "../../http/download.js";
import { MAX_TEXT, resolveAll, tooManyLinks } from "../common/links.js";

/** How much is searched for rules: what RFC 9309, 2.5 asks for. */
const MAX_RULES = 512_000;

export interface Robots {
  sitemaps: string[];
  crawlDelay?: CrawlDelay;
}

function delayIn(rules: string, urls: string[]): CrawlDelay | undefined {
  if (!/crawl-delay/i.test(rules)) return undefined;
  // Its types declare a default export that it does not have.
  const parse: (url: string, text: string) => { getCrawlDelay(agent: string): number | undefined } = createRequire(
    import.meta.url,
  )("robots-parser");
  const seconds = parse(urls[0] ?? "", rules).getCrawlDelay("rsmirror") ?? 0;
  const origins = [...new Set(urls.map((url) => new URL(url).origin))];
  return seconds > 0 && Number.isFinite(seconds) ? { origins, seconds } : undefined;
}

/** All of it is read, or else nothing counts: a sitemap that is missed would be taken for withdrawn. */
export async function readRobots(asked: string, download: Download): Promise<Robots> {
  const { url } = download.response;
  const references: string[] = [];
  let length = 0;
  let rules = "";
  const read = (line: string): void => {
    if (rules.length < MAX_RULES) rules += `${line}\n`;
    const reference = /^\s*sitemap[ \t]*:[ \t]*([^\s#]+)/i.exec(line)?.[1];
    if (reference === undefined) return;
    length += reference.length;
    if (length > MAX_LINK_TEXT) throw tooManyLinks(url);
    // A copy, as a slice would keep all of its text alive.
    references.push(Buffer.from(reference).toString());
  };
  let rest = "";
  for await (const text of decodeText(download.bytes(), { charset: download.charset, lenient: true })) {
    const lines = text.split(/[\r\n]/);
    lines[0] = rest.length < MAX_TEXT ? rest + lines[0] : rest;
    rest = lines.pop() ?? "";
    for (const line of lines) read(line);
  }
  read(rest);
  return { sitemaps: resolveAll(references, url), crawlDelay: delayIn(rules, [asked, url]) };
}

/** Paces the client and says so, unless the user has given a rate. */
export function keepCrawlDelay(
  client: HttpClient,
  { origins, seconds }: CrawlDelay,
  warn: (code: Code, message: string) => void,
): void {
  const paced = origins.filter((origin) => client.setCrawlDelay(origin, seconds * 1000));
  if (paced.length === 0) return;
  const pace = `${seconds} s between requests, at most ${formatCount(Math.ceil(3600 / seconds))} an hour`;
  warn("crawl-delay", `Keeping to the Crawl-delay in the robots.txt of ${paced[0]}: ${pace}. --rate overrides it.`);
}

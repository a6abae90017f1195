// From whatever URL a user has to the documents that describe a Source.

import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import type { CrawlDelay } from "../../core/vocabulary.js";
import { FetchError } from "../../http/errors.js";
import { failureOf } from "../common/documents.js";
import { headerLinks, pageLinks } from "../common/links.js";
import { isHomePage, type TypedAnswer } from "../common/protocol.js";
import { kindOf } from "./document.js";
import { BrokenSitemap, type Documents, MAX_INDEX_DEPTH, SourceDocument } from "./documents.js";
import { isIndex } from "./entries.js";
import { located, NotASitemap } from "./reader.js";
import { keepCrawlDelay, readRobots } from "./robots.js";

const UPWARD = ["up", "resourcesync", "top", "index"];
/** How many documents are asked for on the way up from one. */
const MAX_CLIMB = 20;
const USUAL_NAMES = ["capabilitylist.xml", "resourcelist.xml", "sitemap.xml"];
/** The name of something that is not meant to be a page. */
const DOCUMENT_NAME = /\.(xml|txt|gz|rss|atom)$/i;

export interface Discovery {
  /** The highest documents reached, at least one. */
  tops: SourceDocument[];
  /** How they were found, in words. */
  route: string;
  /** Whether the one top can stand in for the search from now on. */
  lasting: boolean;
  /** What was named but could not be read, or may be readable another time. */
  failures: Failure<Code>[];
  /** The HTML pages that a robots.txt names beside its sitemaps. Each is a sitemap for people, or an error page. */
  pages: Failure<Code>[];
  crawlDelay?: CrawlDelay;
  /** Whether they are plain sitemaps that the URL did not lead to by itself. */
  guessed?: boolean;
}

/** Sets are described by these two kinds; everything else belongs to one set. */
export function describesSets(document: SourceDocument): boolean {
  return ["description", "capabilitylist"].includes(kindOf(document.head));
}

/** A directory's own and the root. */
function nearest(directories: string[]): string[] {
  return [...directories.slice(0, 1), ...directories.slice(-1)];
}

/** The directories from a URL's own up to the root. A last name without a slash may be a directory too. */
function directoriesOf(url: string): string[] {
  const { origin } = new URL(url);
  const pathname = new URL(url).pathname.replace(/\/\.well-known\/.*/, "/");
  const names = pathname.split("/").filter(Boolean);
  if (!pathname.endsWith("/") && /\.[a-z]\w{1,4}$/i.test(pathname)) names.pop();
  const directories = names.map((_, end) => `${origin}/${names.slice(0, end + 1).join("/")}/`).reverse();
  return [...directories.slice(0, MAX_INDEX_DEPTH), `${origin}/`];
}

class Search {
  readonly #documents;
  readonly #url;
  readonly #warn;
  readonly #tried: Failure<Code>[];
  readonly #typed;
  readonly #failures: Failure<Code>[] = [];
  readonly #climbed = new Map<string, SourceDocument>();
  readonly #deadLinks = new Set<string>();
  /** The URLs that gave an HTML page. */
  readonly #gavePage = new Set<string>();
  readonly #pages: Failure<Code>[] = [];
  #crawlDelay: CrawlDelay | undefined;
  /** The guess or the robots.txt that led to the tops. */
  #foundAt = "";
  /** Set when the URL itself gave nothing, or a page in place of the document that it names. */
  #miss: Failure<Code> | undefined;
  #requestsLeft = 0;
  #lasting = true;

  constructor(documents: Documents, typed: TypedAnswer) {
    this.#documents = documents;
    this.#typed = typed;
    this.#url = typed.url;
    this.#tried = typed.tried;
    this.#miss = typed.failure;
    this.#warn = typed.context.warn;
  }

  async run(strict: boolean): Promise<Discovery | undefined> {
    const { download } = this.#typed;
    const { document, links } = await this.#openTyped();
    const home = isHomePage(this.#url);
    const directories = directoriesOf(this.#url);
    const moved = directoriesOf(download?.response.url ?? this.#url);
    const places = [...new Set([...directories, ...moved])];
    const near = [...new Set([...nearest(directories), ...nearest(moved)])];
    const wellKnown = (): Promise<SourceDocument[]> =>
      this.#first(places.map((place) => `${place}.well-known/resourcesync`));
    const routes: [string, () => Promise<SourceDocument[]>][] = [
      ["the URL itself", async () => (document ? [await this.#climb(document, links)] : [])],
      // A home page's link names one set, where the user means the whole site.
      ["the well-known URI", async () => (home ? wellKnown() : [])],
      ["robots.txt", async () => (download && this.#url.endsWith("/robots.txt") ? this.#named(this.#url) : [])],
      ["a resourcesync link", () => this.#all(links)],
      ["the well-known URI", wellKnown],
      ["robots.txt", () => this.#fromRobots(near)],
      ["a usual file name", () => this.#first(near.flatMap((place) => USUAL_NAMES.map((name) => place + name)))],
    ];
    for (const [route, find] of routes) {
      const tops = [...new Map((await find()).map((top) => [top.url, top])).values()];
      const [top] = tops;
      if (!top) continue;
      if (strict && !home) this.#refuseSubstitute(tops, route);
      if (this.#miss && !home) {
        this.#warn("url-unreadable", `${this.#url}: ${this.#miss.message}. Using ${top.url}, found by ${route}.`);
      }
      const alone = tops.length === 1 && (describesSets(top) || document !== undefined);
      const lasting = alone && this.#lasting && this.#failures.length === 0;
      const guessed = !document && tops.every(({ head }) => head.capability === undefined);
      const [failures, pages, crawlDelay] = [this.#failures, this.#pages, this.#crawlDelay];
      return { tops, route, lasting, failures, pages, crawlDelay, guessed };
    }
    return undefined;
  }

  /** A directory need have no page of its own. Any other URL that gives nothing may be mistyped. */
  #refuseSubstitute(tops: SourceDocument[], route: string): void {
    const miss = this.#miss;
    if (!miss) return;
    const { origin, pathname } = new URL(this.#url);
    const below = (url: string): boolean => url.startsWith(origin + pathname.replace(/\/?$/, "/"));
    const unlisted = miss.code === "http-403" && pathname.endsWith("/");
    if (unlisted || below(this.#foundAt) || tops.every(({ url }) => below(url))) return;
    const found = tops.slice(0, 10).map(({ url }) => `\n  ${url}`);
    const advice = `Check the URL. To mirror all that was found, give ${tops.length > 1 && this.#foundAt ? this.#foundAt : "its URL"} instead.`;
    throw new RsmirrorError(
      "not-found",
      `${this.#url}: ${miss.message}. Nothing was mirrored. Found instead, by ${route}:${found.join("")}\n${advice}`,
    );
  }

  async #openTyped(): Promise<{ document?: SourceDocument; links: string[] }> {
    const { url, download } = this.#typed;
    if (!download) return { links: [] };
    const links = await headerLinks(download, "resourcesync");
    try {
      const document = await SourceDocument.open(this.#documents.context, url, download);
      // A resource that happens to hold URLs is no text sitemap if it says where its Source is.
      if (document.head.root !== "text" || links.length === 0) return { document, links };
    } catch (error) {
      const fault = survivable(error);
      if (error instanceof BrokenSitemap) {
        const { code, message } = located(error, url);
        throw new RsmirrorError(code, `${message}. Run again later, or tell the Source's operator.`, { cause: error });
      }
      links.push(...(await pageLinks(download, "resourcesync")));
      const { message } = failureOf(url, error);
      const linkless = links.length > 0 ? "" : "; it has no resourcesync link";
      this.#tried.push({ url, code: fault.code, message: message + linkless });
      // Many sites answer every path with a page, or send it to their home page.
      const { pathname } = new URL(url);
      const sentHome = isHomePage(download.response.url) && !pathname.endsWith("/") && /\.\w+$/.test(pathname);
      if (fault instanceof NotASitemap && fault.isPage && (sentHome || DOCUMENT_NAME.test(pathname)))
        this.#miss = failureOf(url, error);
    }
    return { links };
  }

  /** `named` says that the Source itself pointed here, so that its absence is a failure and no mere wrong guess. */
  async #try<T>(url: string, named: boolean, open: () => Promise<T>): Promise<T | undefined> {
    if (url === this.#url || this.#tried.some((failure) => failure.url === url)) return undefined;
    try {
      return await open();
    } catch (error) {
      const failure = failureOf(url, error);
      const passing = error instanceof FetchError && error.details.transient;
      this.#tried.push(failure);
      if (error instanceof NotASitemap && error.isPage) this.#gavePage.add(url);
      if (named || passing || error instanceof BrokenSitemap) this.#failures.push(failure);
      return undefined;
    }
  }

  async #first(guesses: string[]): Promise<SourceDocument[]> {
    for (const url of guesses) {
      const document = await this.#try(url, false, () => this.#documents.open(url));
      if (!document) continue;
      this.#foundAt = url;
      return [await this.#climb(document)];
    }
    return [];
  }

  async #all(urls: string[]): Promise<SourceDocument[]> {
    const tops: SourceDocument[] = [];
    for (const url of urls) {
      const climbed = this.#climbed.get(url);
      if (climbed) tops.push(climbed);
      const document = climbed ? undefined : await this.#try(url, true, () => this.#documents.open(url));
      if (document) tops.push(await this.#climb(document));
    }
    return tops;
  }

  async #fromRobots(directories: string[]): Promise<SourceDocument[]> {
    for (const url of directories.map((directory) => `${directory}robots.txt`)) {
      const tops = (await this.#try(url, false, () => this.#named(url))) ?? [];
      if (tops.length > 0) return tops;
    }
    return [];
  }

  /** What one robots.txt leads to. */
  async #named(url: string): Promise<SourceDocument[]> {
    const { sitemaps, crawlDelay } = await readRobots(url, await this.#documents.download(url));
    if (crawlDelay && sitemaps.length > 0) {
      this.#crawlDelay = crawlDelay;
      keepCrawlDelay(this.#documents.context.client, crawlDelay, this.#warn);
    }
    if (sitemaps.length === 0) this.#tried.push({ url, code: "no-sitemap", message: "it has no Sitemap line" });
    // It may name more sitemaps another day.
    this.#lasting &&= sitemaps.length <= 1;
    const before = this.#failures.length;
    const tops = await this.#all(sitemaps);
    if (tops.length === 0) return tops;
    this.#foundAt = url;
    for (const failure of this.#failures.splice(before)) {
      const mayBeMeant = this.#gavePage.has(failure.url) && !DOCUMENT_NAME.test(new URL(failure.url).pathname);
      (mayBeMeant ? this.#pages : this.#failures).push(failure);
    }
    return tops;
  }

  /** Goes up to the document's Capability List, or as far as its links lead. */
  async #climb(document: SourceDocument, extra: string[] = [], depth = 0): Promise<SourceDocument> {
    let top = document;
    if (depth === 0) this.#requestsLeft = MAX_CLIMB;
    this.#climbed.set(document.url, top);
    const links = UPWARD.flatMap((rel) => document.head.links.filter((link) => link.rel === rel));
    for (const url of new Set([...links.map((link) => link.href), ...extra])) {
      if (describesSets(top) || depth >= MAX_INDEX_DEPTH) break;
      if (this.#deadLinks.has(url) || (!this.#climbed.has(url) && this.#requestsLeft-- <= 0)) continue;
      try {
        const above = this.#climbed.get(url) ?? (await this.#climb(await this.#documents.open(url), [], depth + 1));
        const isItsIndex = kindOf(above.head) === kindOf(document.head) && isIndex(above, kindOf(document.head));
        if (describesSets(above) || isItsIndex) top = above;
      } catch (error) {
        this.#lasting = false;
        this.#deadLinks.add(url);
        const { message } = failureOf(url, error);
        this.#warn("link-unreadable", `${document.url} links up to ${url}, which cannot be read: ${message}`);
      }
    }
    if (!describesSets(top)) this.#documents.keep(document);
    else if (top !== document) document.close();
    this.#climbed.set(document.url, top);
    return top;
  }
}

/** With `strict`, a Source that is found elsewhere on the site is refused when the URL itself gives nothing. */
export function findTops(documents: Documents, typed: TypedAnswer, strict: boolean): Promise<Discovery | undefined> {
  return new Search(documents, typed).run(strict);
}

// From whatever URL a user has to the documents that describe a Source.
import { RsmirrorError, survivable } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import type { Download } from "../http/download.js";
import { FetchError } from "../http/errors.js";
import { kindOf } from "./document.js";
import { BrokenSitemap, type Documents, failureOf, MAX_INDEX_DEPTH, SourceDocument } from "./documents.js";
import { headerLinks, pageLinks, robotsSitemaps } from "./hints.js";
import { located } from "./reader.js";

const UPWARD = ["up", "resourcesync", "top", "index"];
const USUAL_NAMES = ["capabilitylist.xml", "resourcelist.xml", "sitemap.xml"];

export interface Discovery {
  /** The highest documents reached, at least one. */
  tops: SourceDocument[];
  /** How they were found, in words. */
  route: string;
  /** Whether the one top can stand in for the search from now on. */
  lasting: boolean;
  /** What was named but could not be read, or may be readable another time. */
  failures: Failure[];
}

/** Sets are described by these two kinds; everything else belongs to one set. */
export function describesSets(document: SourceDocument): boolean {
  return ["description", "capabilitylist"].includes(kindOf(document.head));
}

/** Text or gzip. The URL may as well be that of a 5 GB resource, of which only the headers matter. */
function mayBeDocument(start: Buffer): boolean {
  const text = start.toString("latin1", 0, 200).replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\0/g, "");
  return (start[0] === 0x1f && start[1] === 0x8b) || start.length < 16 || /^\s*(<|http|$)/i.test(text);
}

/** The directories from a URL's own up to the root. A last name without a slash may be a directory too. */
function directoriesOf(url: string): string[] {
  const { origin, pathname } = new URL(url);
  const names = pathname.split("/").filter(Boolean);
  if (!pathname.endsWith("/") && /\.[a-z]\w{1,4}$/i.test(pathname)) names.pop();
  const directories = names.map((_, end) => `${origin}/${names.slice(0, end + 1).join("/")}/`).reverse();
  return [...directories.slice(0, MAX_INDEX_DEPTH), `${origin}/`];
}

class Search {
  readonly #documents;
  readonly #url;
  readonly #warn;
  readonly #tried: Failure[] = [];
  readonly #failures: Failure[] = [];
  readonly #climbed = new Map<string, SourceDocument>();
  #lasting = true;

  constructor(documents: Documents, url: string, warn: (code: string, message: string) => void) {
    this.#documents = documents;
    this.#url = url;
    this.#warn = warn;
  }

  async run(): Promise<Discovery> {
    const { document, links, download } = await this.#openTyped();
    const directories = directoriesOf(this.#url);
    const moved = download?.response.url ?? this.#url;
    const places = [...new Set([...directories, ...directoriesOf(moved)])];
    const near = [...new Set([...directories.slice(0, 1), ...directories.slice(-1)])];
    const wellKnown = (): Promise<SourceDocument[]> =>
      this.#first(places.map((place) => `${place}.well-known/resourcesync`));
    const routes: [string, () => Promise<SourceDocument[]>][] = [
      ["the URL itself", async () => (document ? [await this.#climb(document, links)] : [])],
      // A home page's link names one set, where the user means the whole site.
      ["the well-known URI", async () => (directories.length === 1 ? wellKnown() : [])],
      ["a resourcesync link", () => this.#all(links)],
      ["the well-known URI", wellKnown],
      ["robots.txt", () => this.#fromRobots(near)],
      ["a usual file name", () => this.#first(near.flatMap((place) => USUAL_NAMES.map((name) => place + name)))],
    ];
    for (const [route, find] of routes) {
      const tops = [...new Map((await find()).map((top) => [top.url, top])).values()];
      const [top] = tops;
      if (!top) continue;
      const typedFailure = download ? undefined : this.#tried[0];
      if (typedFailure && directories.length > 1) {
        this.#warn("url-unreadable", `${this.#url}: ${typedFailure.message}. Using ${top.url}, found by ${route}.`);
      }
      const alone = tops.length === 1 && (describesSets(top) || document !== undefined);
      return { tops, route, lasting: alone && this.#lasting && this.#failures.length === 0, failures: this.#failures };
    }
    const list = this.#tried.map(({ url, message }) => `\n  ${url}: ${message}`).join("");
    const advice = "If you know the URL of its Source Description, Capability List or Resource List, give that.";
    throw new RsmirrorError(
      "not-found",
      `Found no ResourceSync Source or sitemap at ${this.#url}. Tried:${list}\n${advice}`,
    );
  }

  async #openTyped(): Promise<{ document?: SourceDocument; links: string[]; download?: Download }> {
    const url = this.#url;
    let download: Download;
    try {
      download = await this.#documents.download(url, { worthReading: mayBeDocument });
    } catch (error) {
      if (!(error instanceof FetchError) || error.details.status === undefined) throw located(survivable(error), url);
      // A site's home page may be broken while its Source works, but a document that is down must not be replaced.
      if (error.details.transient && new URL(url).pathname !== "/") throw located(error, url);
      this.#tried.push(failureOf(url, error));
      return { links: [] };
    }
    const links = await headerLinks(download, "resourcesync");
    try {
      const document = await SourceDocument.open(this.#documents.context, url, download);
      // A resource that happens to hold URLs is no text sitemap if it says where its Source is.
      if (document.head.root !== "text" || links.length === 0) return { document, links, download };
    } catch (error) {
      if (error instanceof BrokenSitemap) throw located(error, url);
      const { code } = survivable(error);
      links.push(...(await pageLinks(download, "resourcesync")));
      const message = "not a ResourceSync document or sitemap";
      this.#tried.push({ url, code, message: links.length > 0 ? message : `${message}, and has no resourcesync link` });
    }
    return { links, download };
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
      if (named || passing || error instanceof BrokenSitemap) this.#failures.push(failure);
      return undefined;
    }
  }

  async #first(guesses: string[]): Promise<SourceDocument[]> {
    for (const url of guesses) {
      const document = await this.#try(url, false, () => this.#documents.open(url));
      if (document) return [await this.#climb(document)];
    }
    return [];
  }

  async #all(urls: string[]): Promise<SourceDocument[]> {
    const tops: SourceDocument[] = [];
    for (const url of urls) {
      const document = await this.#try(url, true, () => this.#documents.open(url));
      if (document) tops.push(await this.#climb(document));
    }
    return tops;
  }

  async #fromRobots(directories: string[]): Promise<SourceDocument[]> {
    const fromDownload = async (url: string): Promise<string[]> => robotsSitemaps(await this.#documents.download(url));
    for (const url of directories.map((directory) => `${directory}robots.txt`)) {
      const sitemaps = await (url === this.#url ? fromDownload(url) : this.#try(url, false, () => fromDownload(url)));
      if (sitemaps?.length === 0) this.#tried.push({ url, code: "no-sitemap", message: "has no Sitemap line" });
      if (!sitemaps?.length) continue;
      // It may name more sitemaps another day.
      this.#lasting &&= sitemaps.length === 1;
      return this.#all(sitemaps);
    }
    return [];
  }

  /** Goes up to the document's Capability List, or as far as its links lead. */
  async #climb(document: SourceDocument, extra: string[] = [], depth = 0): Promise<SourceDocument> {
    let top = document;
    this.#climbed.set(document.url, top);
    const links = UPWARD.flatMap((rel) => document.head.links.filter((link) => link.rel === rel));
    for (const url of new Set([...links.map((link) => link.href), ...extra])) {
      if (describesSets(top) || depth >= MAX_INDEX_DEPTH) break;
      try {
        const above = this.#climbed.get(url) ?? (await this.#climb(await this.#documents.open(url), [], depth + 1));
        const isItsIndex = above.head.root === "sitemapindex" && kindOf(above.head) === kindOf(document.head);
        if (describesSets(above) || isItsIndex) top = above;
      } catch (error) {
        this.#lasting = false;
        const { message } = failureOf(url, error);
        this.#warn("link-unreadable", `${document.url} links up to ${url}, which cannot be read: ${message}`);
      }
    }
    if (!describesSets(top)) this.#documents.keep(document);
    this.#climbed.set(document.url, top);
    return top;
  }
}

/** Throws `not-found`, with all that was tried, if there is no Source. */
export function discover(
  documents: Documents,
  url: string,
  warn: (code: string, message: string) => void,
): Promise<Discovery> {
  return new Search(documents, url, warn).run();
}

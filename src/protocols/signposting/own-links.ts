import { formatCount } from "../../core/text.js";
import { decodeLeniently, resolveUrl } from "../../core/url.js";
import type { Link } from "../../core/vocabulary.js";
import { MAX_LINK_TEXT } from "../../formats/xml/parser.js";
import type { WrittenLink } from "../common/link-header.js";
import { checkLinkCount, overLimit } from "./limits.js";

export type PageLink = Link & Pick<WrittenLink, "profile">;

/** Java servers put this into each link until they see a cookie. */
const SESSION_ID = /;jsessionid=[^/?;]*/i;

/** Sites are careless about the scheme, a last slash and escapes in the names that they give their own pages. */
function loosely(url: string): string {
  return decodeLeniently(url.replace(/^https?:/, "").replace(/\/$/, ""));
}

/** Gathers the links whose context is one page, resolved and within the limits. */
export class OwnLinks {
  readonly #all: PageLink[] = [];
  readonly #names;
  #characters = 0;

  /** `urls` are those that the page goes by. */
  constructor(urls: string[]) {
    this.#names = new Set(urls.map(loosely));
  }

  /** Returns those of `links` that are the page's own. One without an anchor is. */
  add(links: readonly (WrittenLink | Link)[], base: string): PageLink[] {
    const before = this.#all.length;
    for (const link of links) {
      const { anchor, ...rest } = link as WrittenLink;
      if (anchor !== undefined && !this.#names.has(loosely(resolveUrl(anchor, base) ?? ""))) continue;
      const written = link.href.trim().replace(SESSION_ID, "");
      // An identifier may end in a fragment.
      const href = link.rel === "cite-as" ? URL.parse(written, base)?.href : resolveUrl(written, base);
      if (href === undefined) continue;
      checkLinkCount(this.#all.push({ ...rest, href }));
      this.#characters += href.length;
      if (this.#characters > 2 * MAX_LINK_TEXT)
        throw overLimit(`${formatCount(2 * MAX_LINK_TEXT)} characters of links`);
    }
    return this.#all.slice(before);
  }

  /** In a linkset, the page may also go by its identifier, its canonical URL, or any anchor with that identifier. */
  addLinkset(links: readonly WrittenLink[], base: string): PageLink[] {
    for (const { href } of this.of("cite-as", "canonical")) this.#names.add(loosely(href));
    const identifier = this.of("cite-as")[0]?.href;
    const namesakes = links.filter(({ rel, href }) => rel === "cite-as" && href === identifier);
    // Files often have their page's identifier, and name that page as their collection.
    const files = new Set(links.filter(({ rel }) => rel === "collection").map(({ anchor }) => anchor));
    const isNamed = links.some(({ anchor = "" }) => this.#names.has(loosely(resolveUrl(anchor, base) ?? "")));
    for (const { anchor } of isNamed ? [] : namesakes)
      if (anchor !== undefined && !files.has(anchor)) this.#names.add(loosely(resolveUrl(anchor, base) ?? anchor));
    return this.add(links, base);
  }

  of(...relations: string[]): PageLink[] {
    return this.#all.filter(({ rel }) => relations.includes(rel));
  }
}

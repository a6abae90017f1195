// Signposting: the typed links of a landing page, from wherever they are written.
import { RsmirrorError, survivable } from "../../core/errors.js";
import { formatCount } from "../../core/text.js";
import { decodeLeniently, resolveUrl } from "../../core/url.js";
import type { Appearance, FetchedPage, Link, LinkReader, PageLinks } from "../../core/vocabulary.js";
import { MAX_LINK_TEXT } from "../../formats/xml/parser.js";
import { type DocumentContext, downloadDocument } from "../common/documents.js";
import { parseLinks, type WrittenLink } from "../common/link-header.js";
import { mayBeDocument } from "../common/sniff.js";
import { filesOf } from "./files.js";
import { type Html, readHtml } from "./html.js";
import { checkLinkCount, MAX_LINKSETS } from "./limits.js";
import { readLinkset } from "./linkset.js";

const SIGNPOSTS = ["item", "describedby", "cite-as", "linkset"];

/** Sites are careless about the scheme, a last slash and escapes in the names that they give their own pages. */
function loosely(url: string): string {
  return decodeLeniently(url.replace(/^https?:/, "").replace(/\/$/, ""));
}

/** Gathers the links whose context is one page, resolved and within the limits. */
class OwnLinks {
  readonly all: Link[] = [];
  readonly #names;
  #characters = 0;

  constructor(urls: string[]) {
    this.#names = new Set(urls.map(loosely));
  }

  /** Returns how many of `links` are the page's own. One without an anchor is. */
  add(links: readonly (WrittenLink | Link)[], base: string): number {
    const before = this.all.length;
    for (const link of links) {
      const { anchor, ...rest } = link as WrittenLink;
      if (anchor !== undefined && !this.#names.has(loosely(resolveUrl(anchor, base) ?? ""))) continue;
      // An identifier may end in a fragment.
      const href =
        link.rel === "cite-as" ? URL.parse(link.href.trim(), base)?.href : resolveUrl(link.href.trim(), base);
      if (href === undefined) continue;
      checkLinkCount(this.all.push({ ...rest, href }));
      this.#characters += href.length;
      if (this.#characters > 2 * MAX_LINK_TEXT)
        throw new RsmirrorError(
          "limit-exceeded",
          `it has more than ${formatCount(2 * MAX_LINK_TEXT)} characters of links`,
        );
    }
    return this.all.length - before;
  }

  of(...relations: string[]): Link[] {
    return this.all.filter(({ rel }) => relations.includes(rel));
  }

  /** The page also goes by its identifier and its canonical URL. */
  learnNames(): void {
    for (const { href } of this.of("cite-as", "canonical")) this.#names.add(loosely(href));
  }
}

async function isHtml(page: FetchedPage): Promise<boolean> {
  const type = page.headers["content-type"];
  if (type !== undefined) return /html/i.test(type);
  for await (const chunk of page.bytes())
    return /<(!doctype html|html|head|link|meta)\b/i.test(Buffer.from(chunk).toString("latin1", 0, 1024));
  return false;
}

function appearanceOf({ title, hasPasswordField, metadata, text }: Partial<Html> = {}): Appearance {
  return { title, hasPasswordField, metadata, text };
}

async function writtenOn(url: string, page: FetchedPage, listed: readonly Link[]): Promise<[OwnLinks, Html?]> {
  const links = new OwnLinks([url, page.url]);
  links.add(listed, url);
  if (page.headers.link) links.add(await parseLinks(page.headers.link), page.url);
  if (!(await isHtml(page))) return [links];
  const html = await readHtml(page);
  const base = resolveUrl(html.base ?? page.url, page.url) ?? page.url;
  links.add(html.links, base);
  links.add(
    html.pdfs.map((href) => ({ href, rel: "citation_pdf_url", type: "application/pdf" })),
    base,
  );
  return [links, html];
}

async function addLinksets(context: DocumentContext, links: OwnLinks): Promise<void> {
  const named = [...new Map(links.of("linkset").map((link) => [`${link.href} ${link.type}`, link])).values()];
  if (named.length > MAX_LINKSETS)
    throw new RsmirrorError("limit-exceeded", `it names more than ${MAX_LINKSETS} linksets`);
  const isJson = ({ type }: Link): boolean => /json/i.test(type ?? "");
  // One in each form is the same linkset twice, so the second is needed only if the first fails.
  const alternatives = named.length === 2 && named.filter(isJson).length === 1;
  links.learnNames();
  let fault: RsmirrorError | undefined;
  for (const link of named.toSorted((a, b) => Number(isJson(b)) - Number(isJson(a)))) {
    try {
      const linkset = await readLinkset(context, link);
      if (links.add(linkset.links, linkset.url) === 0 && linkset.links.length > 0 && links.of("item").length === 0)
        context.onProblem(link.href, {
          severity: "warning",
          code: "linkset-anchor",
          message: "none of its links has the landing page for its anchor",
        });
      if (alternatives) return;
    } catch (error) {
      const { code, message } = survivable(error);
      // A 404 here says nothing about the page itself.
      fault ??= new RsmirrorError(
        code === "limit-exceeded" ? code : "linkset-unreadable",
        `its linkset ${link.href} cannot be read: ${message}`,
      );
      if (!alternatives) break;
    }
  }
  if (fault) throw fault;
}

export function signposting(context: DocumentContext, relations: readonly string[]): LinkReader {
  return {
    async fetch(url) {
      const download = await downloadDocument(context, url, { worthReading: mayBeDocument });
      const { url: final, headers } = download.response;
      return { url: final, headers, bytes: () => download.bytes(), close: () => download.remove() };
    },

    async read(url, page, listed): Promise<PageLinks> {
      const [links, html] = await writtenOn(url, page, listed);
      await addLinksets(context, links);
      const standIns = relations.includes("item") && links.of("item").length === 0 ? links.of("citation_pdf_url") : [];
      const followed = [...links.of(...relations), ...standIns.map((link) => ({ ...link, rel: "item" }))];
      return {
        files: filesOf(followed, url),
        citeAs: links.of("cite-as")[0]?.href,
        signposted: links.of(...SIGNPOSTS, "citation_pdf_url").length > 0,
        appearance: appearanceOf(html),
      };
    },

    appearanceOf: async (page) => appearanceOf(await readHtml(page)),

    async firstFileLink(url, page, listed) {
      const [links] = await writtenOn(url, page, listed);
      return (links.of("item", "citation_pdf_url")[0] ?? links.of("linkset")[0])?.href;
    },
  };
}

// Signposting: the typed links of a landing page, from wherever they are written.
import { RsmirrorError, survivable } from "../../core/errors.js";
import type { FetchedPage, LinkReader, PageFacts, PageLinks } from "../../core/landing-pages.js";
import { formatBytes } from "../../core/text.js";
import { resolveUrl } from "../../core/url.js";
import type { Link } from "../../core/vocabulary.js";
import { type DocumentContext, downloadDocument } from "../common/documents.js";
import { parseLinks } from "../common/link-header.js";
import { mayBeDocument } from "../common/sniff.js";
import { EditDetector } from "./edits.js";
import { filesOf } from "./files.js";
import { readHtml } from "./html.js";
import { MAX_LINKSET_BYTES, MAX_LINKSETS, overLimit } from "./limits.js";
import { readLinkset } from "./linkset.js";
import { OwnLinks } from "./own-links.js";

const SIGNPOSTS = ["item", "describedby", "cite-as", "linkset"];

type Fault = PageLinks["fault"];

function mayBePage(type: string | undefined): boolean {
  return !type || /^\s*text\/|html|[/+](xml|json)\b|octet-stream/i.test(type);
}

async function isHtml(page: FetchedPage): Promise<boolean> {
  const type = page.headers["content-type"];
  if (type && !/octet-stream/i.test(type)) return /html/i.test(type);
  for await (const chunk of page.bytes()) {
    const start = Buffer.from(chunk).toString("latin1", 0, 1024).replaceAll("\0", "");
    return /^[^<]{0,200}</.test(start) && /<(!doctype html|html|head|link|meta)\b/i.test(start);
  }
  return false;
}

/** What can be read without another request. */
async function writtenOn(
  url: string,
  page: FetchedPage,
  listed: readonly Link[],
): Promise<{ links: OwnLinks } & Omit<PageLinks, "files">> {
  const links = new OwnLinks([url, page.url]);
  links.add(listed, url);
  let fault: Fault;
  const onFault = (text: string): void => {
    if (!/rel\s*=\s*("[^"]*"|\w)/i.test(text) || SIGNPOSTS.some((rel) => text.includes(rel)))
      fault = { code: "malformed", message: "a link in its Link header is broken or cut short" };
  };
  const { link: header, "content-type": type } = page.headers;
  const inHeader = header && mayBePage(type) ? links.add(await parseLinks(header, onFault), page.url) : [];
  const html = (await isHtml(page)) ? await readHtml(page) : undefined;
  const base = resolveUrl(html?.base ?? page.url, page.url) ?? page.url;
  const inHtml = links.add(html?.links ?? [], base);
  links.add(html?.pdfs.map((href) => ({ href, rel: "citation_pdf_url", type: "application/pdf" })) ?? [], base);
  const signposted = html?.cited === true || [...inHeader, ...inHtml].some(({ rel }) => SIGNPOSTS.includes(rel));
  return { links, signposted, appearance: html?.appearance ?? {}, fault };
}

async function addLinksets(context: DocumentContext, links: OwnLinks): Promise<Fault> {
  const named = [...new Map(links.of("linkset").map((link) => [`${link.href} ${link.type}`, link])).values()];
  if (named.length > MAX_LINKSETS) throw overLimit(`${MAX_LINKSETS} linksets`);
  const isJson = ({ type }: Link): boolean => /json/i.test(type ?? "");
  // One in each form is the same linkset twice, so the second is needed only if the first fails.
  const alternatives = named.length === 2 && named.filter(isJson).length === 1;
  let fault: Fault;
  for (const link of named.toSorted((a, b) => Number(isJson(b)) - Number(isJson(a)))) {
    const linkset = await readLinkset(context, link).catch(survivable);
    let cause: string | undefined;
    if (linkset instanceof Error) {
      if (/^(limit-exceeded|too-large)$/.test(linkset.code))
        throw overLimit(`${formatBytes(MAX_LINKSET_BYTES)} in its linkset ${link.href}`);
      cause = linkset.message;
    } else if (links.addLinkset(linkset.links, linkset.url).length === 0 && links.of("item").length === 0) {
      if (linkset.links.some(({ rel }) => rel === "item")) cause = "no link in it has the page for its anchor";
    }
    if (cause === undefined && alternatives) return undefined;
    // Its own code would mislead: a 404 here says nothing about the page.
    if (cause) fault ??= { code: "linkset-unreadable", message: `its linkset ${link.href} cannot be read: ${cause}` };
  }
  return fault;
}

/** Whether a page that had links has none, and is no longer like itself. */
function isAnotherPage(now: PageFacts, before: PageFacts): boolean {
  if (now.signposted || !before.signposted) return false;
  return JSON.stringify([now.appearance, now.citeAs]) !== JSON.stringify([before.appearance, before.citeAs]);
}

export function signposting(context: DocumentContext, relations: readonly string[]): LinkReader {
  const fetch: LinkReader["fetch"] = async (url) => {
    const download = await downloadDocument(context, url, { worthReading: mayBeDocument });
    const { url: final, headers } = download.response;
    return { url: final, headers, bytes: () => download.bytes(), close: () => download.remove() };
  };
  const edits = new EditDetector(fetch);
  return {
    fetch,
    mayBePage,
    isEdited: (url, held, page) => edits.isEdited(url, held, page),

    async read(url, page, listed, before): Promise<PageLinks> {
      const { links, fault: headerFault, ...facts } = await writtenOn(url, page, listed);
      const fault = (await addLinksets(context, links)) ?? headerFault;
      const needsStandIn = relations.includes("item") && links.of("item").length === 0 && !fault;
      const standIns = needsStandIn ? links.of("citation_pdf_url").map((link) => ({ ...link, rel: "item" })) : [];
      const files = filesOf([...links.of(...relations), ...standIns], [url, page.url]);
      const found = { ...facts, files, citeAs: links.of("cite-as")[0]?.href, fault };
      if (!before || !isAnotherPage(found, before)) return found;
      const advice = "Its files are kept. If the page is really like that now, take it with --keep-mismatched";
      throw new RsmirrorError(
        "wrong-type",
        `the server sent another page without any links, perhaps a login or error page. ${advice}`,
      );
    },

    async firstFileLink(url, page, listed) {
      const { links } = await writtenOn(url, page, listed);
      return (links.of("item", "citation_pdf_url")[0] ?? links.of("linkset")[0])?.href;
    },
  };
}

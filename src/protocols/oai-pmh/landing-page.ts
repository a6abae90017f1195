// The landing page of the item that a record describes. No format says which of its URLs that is, so they are ranked.
import { isHttp, resolveUrl } from "../../core/url.js";
import type { XmlElement } from "../../formats/xml/parser.js";

/** A URL that a record gives for its item, or only as `related` to it. */
export interface Mention {
  url: string;
  related: boolean;
}

const HANDLE = /^hdl\.handle\.net$/;
const DOI = /^(dx\.)?doi\.org$/;
const FILE =
  /\.(pdf|docx?|xlsx?|pptx?|zip|gz|tar|csv|txt|xml|epub|jpe?g|png|gif|tiff?|mp[34])$|\/(bitstreams?|download)\b/i;

/**
 * What an element holds, in Dublin Core, DataCite, MODS, MARCXML and DSpace's dim and xoai.
 * EPrints has the file as its identifier, and the page as a relation.
 */
export function roleOf({ name, attributes }: XmlElement, parents: XmlElement[]): "own" | "related" | undefined {
  switch (name) {
    case "identifier":
    case "alternateIdentifier":
    case "url":
      return parents.some((parent) => /^related|^(license|rights)/.test(parent.name)) ? undefined : "own";
    case "relation":
      return "related";
    case "subfield":
      return attributes.code === "u" && parents.at(-1)?.attributes.tag === "856" ? "own" : undefined;
    case "field":
      return attributes.element === "identifier" || parents.some((parent) => parent.attributes.name === "identifier")
        ? "own"
        : undefined;
    default:
      return undefined;
  }
}

/** The URL in such an element. A bare DOI or handle counts where it is marked as one. */
export function urlIn(text: string, { attributes }: XmlElement): string | undefined {
  if (isHttp(text)) return /\s/.test(text) ? undefined : text;
  const type = (attributes.identifierType ?? attributes.type)?.toLowerCase();
  const [, scheme = type, name] = /^(?:(doi|hdl):)?(\d[\d.]*\/\S+)$/i.exec(text) ?? [];
  const host = /^doi$/i.test(scheme ?? "") ? "doi.org" : /^(hdl|handle)$/i.test(scheme ?? "") && "hdl.handle.net";
  return name && host ? `https://${host}/${name.replace(/[%#?]/g, encodeURIComponent)}` : undefined;
}

/** The endpoint may have a name of its own, as `oai.example.org` has beside `example.org` and `www.example.org`. */
function isSameSite(a: string, b: string): boolean {
  const parent = (host: string): string => host.replace(/^[a-z][^.]*\.(?=.+\.)/, "");
  return a === parent(b) || b === parent(a) || (parent(a) === parent(b) && /^(www|oai|api|export)/.test(b));
}

/** `host` is the repository's. */
export function landingPage(mentions: readonly Mention[], host: string): string | undefined {
  let best: { url: string; rank: number } | undefined;
  for (const { url, related } of mentions) {
    const parsed = URL.parse(url);
    if (!parsed) continue;
    const { hostname, pathname } = parsed;
    const own = hostname === host || isSameSite(hostname, host);
    const resolver = HANDLE.test(hostname) ? 2 : DOI.test(hostname) ? 3 : undefined;
    const isFile = resolver === undefined && FILE.test(pathname);
    if (related && (!own || isFile)) continue;
    // What is related may be another item, such as a series, so the item's own handle comes first.
    const rank = isFile ? (own ? 5 : 6) : related ? 2.5 : (resolver ?? (own ? Number(hostname !== host) : 4));
    if (!best || rank < best.rank) best = { url, rank };
  }
  return best && resolveUrl(best.url);
}

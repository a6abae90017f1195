// How a report names an item, and how a client asks for it by that name.
import { printable } from "../core/text.js";

export const NAMESPACE = "rsmirror";
const DOI = /^(?:doi:|info:doi\/|https?:\/\/(?:dx\.)?doi\.org\/)?(10\.[1-9]\d{3}[\d.]*\/.+)$/i;
/** The URLs that RFC 3986 allows as they stand. Others are given as proprietary ids. */
const URI = /^https?:\/\/[a-z\d.-]+(?::\d+)?(?:[/?](?:[\w.~!$&'()*+,;=:@/?-]|%[\da-f]{2})*)?$/i;

export function itemId(raw: string): { DOI?: string; Proprietary?: string; URI?: string } {
  const item = printable(raw);
  const doi = DOI.exec(item)?.[1];
  if (doi) return { DOI: doi };
  if (URI.test(item)) return { URI: item };
  return { Proprietary: /^[a-z][\w./]{1,17}:(?!\/\/)./i.test(item) ? item : `${NAMESPACE}:${item}` };
}

/** One spelling of a DOI, so that repositories which write it with different prefixes count for one item. */
export function canonicalItem(raw: string): string {
  return DOI.exec(raw)?.[1] ?? raw;
}

/** `wanted` is an identifier as a report shows it or as an event gave it, or several with `|` between them. */
export function itemTest(wanted: string): (item: string) => boolean {
  const keyOf = (item: string): string | undefined => {
    const { DOI: doi, URI: uri, Proprietary } = itemId(item);
    return doi?.toLowerCase() ?? uri ?? Proprietary;
  };
  const keys = new Set([wanted, ...wanted.split("|")].map((item) => keyOf(item.trim())));
  return (item) => keys.has(keyOf(item));
}

// From a page's links to the files that are to be fetched.

import type { LinkedFile } from "../../core/landing-pages.js";
import { isHttp } from "../../core/url.js";
import type { PageLink } from "./own-links.js";

/** `application/vnd.datacite.datacite+json` gives `datacite.json`. */
function extensionOf(type: string): string {
  const subtype = type.replace(/;.*/s, "").replace(/^.*[/.](x-)?/, "");
  return (
    subtype
      .toLowerCase()
      .replace(/[^a-z0-9-]+/g, ".")
      .replace(/^\.|\.$/g, "")
      .slice(0, 40) || "bin"
  );
}

/** Undefined for anything that could not be sent in a header. */
function typeOf({ type = "" }: PageLink): string | undefined {
  return /^[\w.+-]+\/[ -~]{1,200}$/.test(type.trim()) ? type.trim() : undefined;
}

/** The links to one URL, one for each representation. Profiles tell apart those of one type, where there are several. */
function representations(links: readonly PageLink[]): PageLink[] {
  const byType = new Map<string, Map<string, PageLink>>();
  for (const link of links) {
    const type = typeOf(link);
    const key = type?.replace(/\s/g, "").toLowerCase() ?? "";
    const profile = type && /^[ !#-[\]-~]{1,300}$/.test(link.profile ?? "") ? (link.profile ?? "") : "";
    const profiles = byType.get(key) ?? new Map<string, PageLink>();
    if (!profiles.has(profile)) profiles.set(profile, { ...link, type });
    byType.set(key, profiles);
  }
  if (byType.size > 1) byType.delete("");
  return [...byType.values()].flatMap((profiles) => {
    const named = [...profiles].filter(([profile]) => profile !== "");
    if (named.length < 2) return [...profiles.values()].slice(0, 1);
    return named.map(([profile, link]) => ({ ...link, type: `${link.type};profile="${profile}"` }));
  });
}

/** One URL that is linked in several types is several files. Of links that repeat each other, the first counts. */
export function filesOf(links: readonly PageLink[], pageUrls: readonly string[]): LinkedFile[] {
  const byUrl = new Map<string, PageLink[]>();
  for (const link of links) {
    // A link to the page itself is another file only in another type.
    if (!isHttp(link.href) || (pageUrls.includes(link.href) && /html/i.test(typeOf(link) ?? "html"))) continue;
    if (!byUrl.get(link.href)?.push(link)) byUrl.set(link.href, [link]);
  }
  return [...byUrl].flatMap(([url, same]) => {
    const all = representations(same);
    const variant = all.length > 1 || pageUrls.includes(url);
    return all.map(({ rel, type, hashes = {}, length }): LinkedFile => {
      // The type of a content file is often a guess, which a strict server would refuse.
      const accept = type && !variant && rel === "item" ? `${type}, */*;q=0.1` : type;
      const name = variant ? `${url}.${extensionOf(type ?? "")}` : undefined;
      return { url, rel, variant: variant || undefined, version: { hashes, length, type, accept, name } };
    });
  });
}

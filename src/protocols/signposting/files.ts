// From a page's links to the files that are to be fetched.
import { isHttp } from "../../core/url.js";
import type { Link, LinkedFile } from "../../core/vocabulary.js";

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

/** One URL that is linked in several types is several files. Of links that repeat each other, the first counts. */
export function filesOf(links: readonly Link[], page: string): LinkedFile[] {
  const byUrl = new Map<string, Map<string, Link>>();
  for (const link of links.filter(({ href }) => isHttp(href))) {
    const written = link.type?.trim().replace(/\s*;\s*/g, ";") ?? "";
    // Anything else could not be sent in a header.
    const type = /^[\w.+-]+\/[ -~]{1,200}$/.test(written) ? written : "";
    const types = byUrl.get(link.href) ?? new Map<string, Link>();
    if (!types.has(type.toLowerCase()))
      types.set(type.toLowerCase(), { ...link, type: type ? link.type?.trim() : undefined });
    byUrl.set(link.href, types);
  }
  return [...byUrl].flatMap(([url, types]) => {
    // A link to the page itself is another file only in another type.
    for (const type of types.keys())
      if (url === page ? /^$|html/.test(type) : type === "" && types.size > 1) types.delete(type);
    const variant = types.size > 1 || url === page;
    return [...types.values()].map(({ rel, type, hashes = {}, length }): LinkedFile => {
      // The type of a content file is often a guess, which a strict server would refuse.
      const accept = type && !variant && rel === "item" ? `${type}, */*;q=0.1` : type;
      const name = variant ? `${url}.${extensionOf(type ?? "")}` : undefined;
      return { url, rel, variant: variant || undefined, version: { hashes, length, type, accept, name } };
    });
  });
}

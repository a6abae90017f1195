/** A link as RFC 8288 writes it, with one relation. `href` and `anchor` are not resolved yet. */
export interface WrittenLink {
  href: string;
  rel: string;
  type?: string;
  profile?: string;
  anchor?: string;
}

/** Only a relation that is a URI has letter case. */
export function relationsIn(text: string): string[] {
  const names = text.replaceAll("http://www.iana.org/assignments/relation/", "").split(/\s+/).filter(Boolean);
  return names.map((rel) => (rel.includes(":") ? rel : rel.toLowerCase()));
}

/** A target, a quoted string, or a parameter without a value, which the library would join to the next one's name. */
const TOKENS = /<[^<>]*>|"[^"\\]*(?:\\.[^"\\]*)*"|;\s*[\w*-]+\s*(?=;|$)/g;

/** Reads a Link header or an `application/linkset`. A faulty link goes to `onFault`, and does not cost the others. */
export async function parseLinks(text: string, onFault?: (link: string) => void): Promise<WrittenLink[]> {
  const { default: LinkHeader } = await import("http-link-header");
  const first = (value: unknown): string | undefined => [value].flat().find((item) => typeof item === "string");
  const parse = (value: string): WrittenLink[] => {
    if (value.replace(TOKENS, "").includes('"')) return [];
    const { refs } = LinkHeader.parse(value.replace(TOKENS, (token) => (token.startsWith(";") ? "" : token)));
    return refs.flatMap(({ uri: href, rel, type, profile, formats, anchor }) => {
      const link = { href, type: first(type), profile: first(profile ?? formats), anchor: first(anchor) };
      return relationsIn(first(rel) ?? "").map((name) => ({ ...link, rel: name }));
    });
  };
  return text
    .replace(/\s+/g, " ")
    .replace(/,[ ,]+/g, (commas, at, all) => (/^<?$/.test(all.charAt(at + commas.length)) ? "," : commas))
    .split(/,(?= ?(?:<[^<>"]*> ?(?:[;,]|$)|<[^<>"]*$|$))/)
    .flatMap((value) => {
      if (value.trim() === "") return [];
      let links: WrittenLink[] = [];
      try {
        links = parse(value.trim());
      } catch {
        // Like a link without a relation, it is reported below.
      }
      if (links.length === 0) onFault?.(value);
      return links;
    });
}

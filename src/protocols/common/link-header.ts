/** A link as RFC 8288 writes it, with one relation. `href` and `anchor` are not resolved yet. */
export interface WrittenLink {
  href: string;
  rel: string;
  type?: string;
  anchor?: string;
}

/** Only a relation that is a URI has letter case. */
export function relationsIn(text: string): string[] {
  const names = text.replaceAll("http://www.iana.org/assignments/relation/", "").split(/\s+/).filter(Boolean);
  return names.map((rel) => (rel.includes(":") ? rel : rel.toLowerCase()));
}

/** Reads a Link header or an `application/linkset`. A faulty link goes to `onFault`, and does not cost the others. */
export async function parseLinks(text: string, onFault?: () => void): Promise<WrittenLink[]> {
  const { default: LinkHeader } = await import("http-link-header");
  const first = (value: unknown): string | undefined => [value].flat().find((item) => typeof item === "string");
  return text
    .replace(/[\r\n\t]+/g, " ")
    .split(/,(?=[\s,]*<[^<>"]*>)/)
    .flatMap((value) => {
      const trimmed = value.replace(/^[\s,]+/, "").trimEnd();
      if (trimmed === "") return [];
      try {
        return LinkHeader.parse(trimmed).refs.flatMap(({ uri, rel, type, anchor }) =>
          relationsIn(first(rel) ?? "").map((name) => ({
            href: uri,
            rel: name,
            type: first(type),
            anchor: first(anchor),
          })),
        );
      } catch {
        onFault?.();
        return [];
      }
    });
}

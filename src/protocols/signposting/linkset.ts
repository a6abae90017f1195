// Linksets (RFC 9264), as JSON or as text.
import { RsmirrorError } from "../../core/errors.js";
import { decodeText } from "../../formats/xml/decode.js";
import { type DocumentContext, downloadDocument } from "../common/documents.js";
import { parseLinks, relationsIn, type WrittenLink } from "../common/link-header.js";
import { MAX_LINKSET_BYTES } from "./limits.js";

const ACCEPT = "application/linkset+json, application/linkset;q=0.9";

function malformed(cause: string): RsmirrorError {
  return new RsmirrorError("malformed", `it is not a linkset, as ${cause}`);
}

function fromJson(text: string): WrittenLink[] {
  let contexts: unknown;
  try {
    contexts = JSON.parse(text)?.linkset;
  } catch {
    throw malformed("its JSON is broken or cut short");
  }
  if (typeof contexts !== "object" || contexts === null) throw malformed('it has no "linkset" member');
  const string = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined);
  return [contexts].flat().flatMap((context) => {
    const { anchor, ...relations } = (context ?? {}) as Record<string, unknown>;
    // Early Dataverse writes a lone target without an array around it.
    return Object.entries(relations).flatMap(([name, targets]) =>
      [targets].flat().flatMap((target) => {
        const { href, type, profile, formats } = (target ?? {}) as Record<string, unknown>;
        const link = {
          href: string(href) ?? string(target) ?? "",
          type: string(type),
          anchor: string(anchor),
          profile:
            [profile ?? formats]
              .flat()
              .flatMap((one) => string(one) ?? [])
              .join(" ") || undefined,
        };
        return link.href === "" ? [] : relationsIn(name).map((rel) => ({ ...link, rel }));
      }),
    );
  });
}

/** Throws unless it could be read whole. `url` is where it was found, after redirects. */
export async function readLinkset(
  context: DocumentContext,
  { href, type }: Pick<WrittenLink, "href" | "type">,
): Promise<{ url: string; links: WrittenLink[] }> {
  const accept = type && /^application\/[\w.+-]+$/.test(type) ? type : ACCEPT;
  const download = await downloadDocument(context, href, { headers: { accept }, maxBytes: MAX_LINKSET_BYTES });
  let text = "";
  try {
    const options = { charset: download.charset, maxBytes: MAX_LINKSET_BYTES };
    for await (const chunk of decodeText(download.bytes(), options)) text += chunk;
  } finally {
    download.remove();
  }
  const { url } = download.response;
  if (/^\s*[{[]/.test(text)) return { url, links: fromJson(text) };
  if (!/^\s*<[^<>\s]*>\s*;/.test(text)) throw malformed(text.trim() ? "it is a page or other text" : "it is empty");
  const links = await parseLinks(text, () => {
    throw malformed("one of its links is broken or cut short");
  });
  return { url, links };
}

// The mirror as a ResourceSync 1.1 Source. Parts are cut by numbers that a resource or an event keeps for good, so
// nothing can slip between two parts while a sync runs.
import type { ServerResponse } from "node:http";
import { formatHashes } from "../core/hashes.js";
import { Refusal } from "../http/listen.js";
import { WHOLE_MIRROR } from "../mirror/state/state.js";
import { type Copy, isEntryEvent } from "./catalogue.js";
import { originalUrl } from "./entries.js";
import { mediaTypeOf } from "./files.js";
import { DECLARATION, datetime, element, leaf } from "./markup.js";
import type { Publication } from "./publication.js";

export const DESCRIPTION = ".well-known/resourcesync";
export const CAPABILITY_LIST = "capabilitylist.xml";

const NAMESPACES =
  'xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="http://www.openarchives.org/rs/terms/"';

type Kind = "resourcelist" | "changelist";
type Metadata = Record<string, string | undefined>;

function* sitemap(
  root: string,
  links: Record<string, string>,
  metadata: Metadata,
  entries: Iterable<string>,
): Generator<string> {
  yield `${DECLARATION}<${root} ${NAMESPACES}>\n`;
  for (const [rel, href] of Object.entries(links)) yield `${element("rs:ln", { rel, href })}\n`;
  yield `${element("rs:md", metadata)}\n`;
  yield* entries;
  yield `</${root}>\n`;
}

function pointer(name: "url" | "sitemap", loc: string, metadata: Metadata): string {
  return `<${name}>${leaf("loc", loc)}${element("rs:md", metadata)}</${name}>\n`;
}

class Source {
  readonly #publication;
  readonly #base;
  readonly #up;

  constructor(publication: Publication) {
    this.#publication = publication;
    this.#base = publication.base;
    this.#up = { up: this.#base + CAPABILITY_LIST };
  }

  description(): Iterable<string> {
    const entry = pointer("url", this.#up.up, { capability: "capabilitylist" });
    return sitemap("urlset", {}, { capability: "description" }, [entry]);
  }

  capabilityList(): Iterable<string> {
    const lists = ["resourcelist", "changelist"].map((capability) =>
      pointer("url", `${this.#base}${capability}.xml`, { capability }),
    );
    return sitemap("urlset", { up: this.#base + DESCRIPTION }, { capability: "capabilitylist" }, lists);
  }

  /** It reflects every event up to `at`, and may reflect later ones. */
  resourceList(part: number | undefined): Iterable<string> {
    const { catalogue, head, sizes } = this.#publication;
    const metadata = { capability: "resourcelist", at: datetime(head.time) };
    const last = catalogue.state.counter("resource");
    if (part !== undefined) {
      if (part * sizes.part > last) throw new Refusal(404, "There is no such part of the Resource List.");
      const entries = this.#resources(part * sizes.part, (part + 1) * sizes.part);
      return sitemap("urlset", this.#linksOfPart("resourcelist"), metadata, entries);
    }
    if (catalogue.state.totalsOf(WHOLE_MIRROR).files <= sizes.list)
      return sitemap("urlset", this.#up, metadata, this.#resources(0, last + 1));
    const parts = [...catalogue.files.pages(sizes.part, 0, last)].map((page) =>
      pointer("sitemap", this.#partUrl("resourcelist", page), { at: metadata.at }),
    );
    return sitemap("sitemapindex", this.#up, metadata, parts);
  }

  changeList(part: number | undefined): Iterable<string> {
    const { catalogue, head, sizes } = this.#publication;
    const capability = "changelist";
    if (part !== undefined) {
      if (part * sizes.part > head.last) throw new Refusal(404, "There is no such part of the Change List.");
      const entries = this.#changes(part * sizes.part, (part + 1) * sizes.part);
      return sitemap("urlset", this.#linksOfPart(capability), { capability, ...this.#window(part) }, entries);
    }
    const metadata = { capability, from: datetime(head.opening.time) };
    if (Math.min(catalogue.events.size, head.last - head.opening.number) <= sizes.list)
      return sitemap("urlset", this.#up, metadata, this.#changes(0, head.last + 1));
    const parts = [...catalogue.events.pages(sizes.part, head.opening.number + 1, head.last)].map((page) =>
      pointer("sitemap", this.#partUrl(capability, page), this.#window(page)),
    );
    return sitemap("sitemapindex", this.#up, metadata, parts);
  }

  #window(part: number): Metadata {
    const { catalogue, head, sizes } = this.#publication;
    const end = (part + 1) * sizes.part;
    const before = (number: number): string | undefined =>
      datetime(Math.max(catalogue.timeBefore(number, head), head.opening.time));
    return { from: before(part * sizes.part), until: end <= head.last ? before(end) : undefined };
  }

  *#resources(start: number, end: number): Generator<string> {
    const publication = this.#publication;
    for (const [id, [url]] of publication.catalogue.files.entries({ start, end })) {
      const resource = publication.catalogue.held(id, url);
      yield resource && publication.shows(resource) ? this.#entry(resource, resource.lastmod ?? resource.mtime) : "";
    }
  }

  *#changes(start: number, end: number): Generator<string> {
    const publication = this.#publication;
    for (const event of publication.events(Math.max(start, publication.head.opening.number + 1), end)) {
      if (!isEntryEvent(event))
        yield this.#entry(event, event.lastmod, { change: event.change, datetime: datetime(event.time) });
    }
  }

  #entry(copy: Copy, lastmod: number | undefined, change?: Metadata): string {
    const { url, path, hashes, length } = copy;
    const fixity = hashes && { hash: formatHashes(hashes), length, type: mediaTypeOf(copy) };
    const names = leaf("loc", this.#publication.urlOf(path)) + leaf("lastmod", datetime(lastmod));
    return `<url>${names}${element("rs:md", { ...change, ...fixity })}${element("rs:ln", { rel: "via", href: originalUrl(url) })}</url>\n`;
  }

  #linksOfPart(kind: Kind): Record<string, string> {
    return { ...this.#up, index: `${this.#base}${kind}.xml` };
  }

  /** Padded, as the Python client reads parts in the order of their names. */
  #partUrl(kind: Kind, part: number): string {
    return `${this.#base}${kind}-${String(part).padStart(8, "0")}.xml`;
  }
}

export const SITEMAP_PATH =
  /^(?:\.well-known\/resourcesync|capabilitylist\.xml|(resourcelist|changelist)(?:-(\d{1,12}))?\.xml)$/;

/** `path` matches `SITEMAP_PATH`. */
export function sendSitemap(publication: Publication, path: string, response: ServerResponse): Promise<void> {
  const source = new Source(publication);
  const [, kind, digits] = SITEMAP_PATH.exec(path) ?? [];
  const part = digits === undefined ? undefined : Number(digits);
  const send = (version: number, body: Iterable<string>): Promise<void> =>
    publication.send(response, "application/xml", version, body);
  const { head, sizes } = publication;
  if (kind === "resourcelist") return send(head.last, source.resourceList(part));
  if (kind === "changelist")
    return send(part === undefined ? head.last : Math.min(head.last, (part + 1) * sizes.part), source.changeList(part));
  return send(0, path === DESCRIPTION ? source.description() : source.capabilityList());
}

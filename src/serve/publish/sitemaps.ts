// The mirror as a ResourceSync 1.1 Source. Parts are cut by numbers that a resource or an event keeps for good, so
// nothing can slip between two parts while a sync runs.
import type { ServerResponse } from "node:http";
import { formatHashes } from "../../core/hashes.js";
import { Refusal } from "../../http/listen.js";
import type { Resource } from "../../mirror/state/records.js";
import { WHOLE_MIRROR } from "../../mirror/state/state.js";
import { type Copy, type Event, isEntryEvent } from "../catalogue/catalogue.js";
import { originalUrl } from "../catalogue/entries.js";
import { MAX_BYTES, type Part } from "../catalogue/parts.js";
import { mediaTypeOf } from "./files.js";
import { DECLARATION, datetime, element, leaf } from "./markup.js";
import { fileUrl, type Publication } from "./publication.js";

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

function entryXml(base: string, copy: Copy, lastmod: number | undefined, change?: Metadata): string {
  const { url, path, hashes, length } = copy;
  const fixity = hashes && { hash: formatHashes(hashes), length, type: mediaTypeOf(copy) };
  const names = leaf("loc", fileUrl(base, path)) + leaf("lastmod", datetime(lastmod));
  return `<url>${names}${element("rs:md", { ...change, ...fixity })}${element("rs:ln", { rel: "via", href: originalUrl(url) })}</url>\n`;
}

export function resourceXml(base: string, resource: Resource): string {
  return entryXml(base, resource, resource.lastmod ?? resource.mtime);
}

/** Empty for the event of a feed entry, whose files have events of their own. */
export function changeXml(base: string, event: Event): string {
  if (isEntryEvent(event)) return "";
  return entryXml(base, event, event.lastmod, { change: event.change, datetime: datetime(event.time) });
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
  *resourceList(part: Part | undefined): Generator<string> {
    const { catalogue, head, sizes } = this.#publication;
    const capability = "resourcelist";
    const metadata = { capability, at: datetime(head.time) };
    // A later resource may belong to a part that has yet to begin.
    const last = head.measured?.resource ?? 0;
    const entries = ({ start, end }: Part = { start: 0, end: last + 1 }): Iterable<string> =>
      this.#resources(start, Math.min(end, last + 1));
    if (part) return yield* sitemap("urlset", this.#linksOfPart(capability), metadata, entries(part));
    if (catalogue.state.totalsOf(WHOLE_MIRROR).files <= sizes.list && (yield* this.#fits(entries())))
      return yield* sitemap("urlset", this.#up, metadata, entries());
    const parts = [...this.#publication.parts(capability).covering(catalogue.files, 0, last)];
    const pointers = parts.map((each) => pointer("sitemap", this.#partUrl(capability, each), { at: metadata.at }));
    yield* sitemap("sitemapindex", this.#up, metadata, pointers);
  }

  *changeList(part: Part | undefined): Generator<string> {
    const { catalogue, head, sizes } = this.#publication;
    const capability = "changelist";
    if (part) {
      const metadata = { capability, ...this.#window(part) };
      return yield* sitemap("urlset", this.#linksOfPart(capability), metadata, this.#changes(part.start, part.end));
    }
    const metadata = { capability, from: datetime(head.opening.time) };
    const entries = (): Iterable<string> => this.#changes(0, head.last + 1);
    const count = Math.min(catalogue.events.size, head.last - head.opening.number);
    if (count <= sizes.list && (yield* this.#fits(entries())))
      return yield* sitemap("urlset", this.#up, metadata, entries());
    const parts = [
      ...this.#publication.parts(capability).covering(catalogue.events, head.opening.number + 1, head.last),
    ];
    const pointers = parts.map((each) => pointer("sitemap", this.#partUrl(capability, each), this.#window(each)));
    yield* sitemap("sitemapindex", this.#up, metadata, pointers);
  }

  /** Whether one document can hold these. Yields empty text meanwhile, so that other requests get their turn. */
  *#fits(entries: Iterable<string>): Generator<string, boolean> {
    const { list, bytes = MAX_BYTES } = this.#publication.sizes;
    let [count, size] = [0, 0];
    for (const entry of entries) {
      if (entry !== "") count++;
      size += Buffer.byteLength(entry);
      if (count > list || size > bytes) return false;
      yield "";
    }
    return true;
  }

  #window({ start, end }: Part): Metadata {
    const { catalogue, head } = this.#publication;
    const before = (number: number): string | undefined =>
      datetime(Math.max(catalogue.timeBefore(number, head), head.opening.time));
    return { from: before(start), until: end <= head.last ? before(end) : undefined };
  }

  *#resources(start: number, end: number): Generator<string> {
    const publication = this.#publication;
    for (const [id, [url]] of publication.catalogue.files.entries({ start, end })) {
      const resource = publication.catalogue.held(id, url);
      yield resource && publication.shows(resource) ? resourceXml(this.#base, resource) : "";
    }
  }

  *#changes(start: number, end: number): Generator<string> {
    const publication = this.#publication;
    for (const event of publication.events(Math.max(start, publication.head.opening.number + 1), end))
      yield changeXml(this.#base, event);
  }

  #linksOfPart(kind: Kind): Record<string, string> {
    return { ...this.#up, index: `${this.#base}${kind}.xml` };
  }

  /** Padded, as the Python client reads parts in the order of their names. */
  #partUrl(kind: Kind, part: Part): string {
    return `${this.#base}${kind}-${this.#publication.parts(kind).nameOf(part, 8)}.xml`;
  }
}

export const SITEMAP_PATH =
  /^(?:\.well-known\/resourcesync|capabilitylist\.xml|(resourcelist|changelist)(?:-(\d{1,12}(?:_\d{5})?))?\.xml)$/;

/** `path` matches `SITEMAP_PATH`. */
export function sendSitemap(publication: Publication, path: string, response: ServerResponse): Promise<void> {
  const source = new Source(publication);
  const [, kind, name] = (SITEMAP_PATH.exec(path) ?? []) as [unknown?, Kind?, string?];
  const send = (version: unknown, body: Iterable<string>): Promise<void> =>
    publication.send(response, "application/xml", version, body);
  if (!kind) return send(0, path === DESCRIPTION ? source.description() : source.capabilityList());
  const { catalogue, head } = publication;
  const parts = publication.parts(kind);
  const part = name === undefined ? undefined : parts.named(name);
  const last = kind === "changelist" ? head.last : catalogue.state.counter("resource");
  if (name !== undefined && (!part || part.start > last)) throw new Refusal(404, "The list has no such part.");
  if (kind === "resourcelist") return send([head.last, part], source.resourceList(part));
  return send([Math.min(head.last, part?.end ?? head.last), part], source.changeList(part));
}

// The aggregate Atom feed: every source in one archived feed (RFC 5005), with tombstones (RFC 6721).
import type { ServerResponse } from "node:http";
import { formatHashes } from "../../core/hashes.js";
import type { Attribution, Person } from "../../core/vocabulary.js";
import { Refusal } from "../../http/listen.js";
import { type EntryEvent, type EntryFile, type Event, type Head, isEntryEvent } from "../catalogue/catalogue.js";
import type { Part } from "../catalogue/parts.js";
import { mediaTypeOf } from "./files.js";
import { DECLARATION, datetime, element, leaf } from "./markup.js";
import { fileUrl, type Publication } from "./publication.js";

export const CURRENT_FEED = "feed/current";
export const FEED_PATH = /^feed\/(current|(0|[1-9]\d{0,12})(_\d{5})?)$/;

const NAMESPACES = [
  'xmlns="http://www.w3.org/2005/Atom"',
  'xmlns:at="http://purl.org/atompub/tombstones/1.0"',
  'xmlns:fh="http://purl.org/syndication/history/1.0"',
  'xmlns:dct="http://purl.org/dc/terms/"',
].join(" ");

/** A resource that belongs to no feed entry becomes an entry of its own, with its URL as the id. */
function asEntry(event: Event): EntryEvent[] {
  if (isEntryEvent(event)) return [event];
  if (event.inEntry) return [];
  const { time, source, change, url, path, since = time, lastmod } = event;
  const files = [{ ...event, rel: "content" }];
  return [{ time, source, change, id: url, title: path, published: since, updated: lastmod, files }];
}

function person(role: string, { name, uri, email }: Person): string {
  return element(role, {}, leaf("name", name) + leaf("uri", uri) + leaf("email", email));
}

function attributionXml({
  authors = [],
  contributors = [],
  rights,
  licenses = [],
  categories = [],
}: Attribution): string {
  return [
    ...authors.map((author) => person("author", author)),
    ...contributors.map((contributor) => person("contributor", contributor)),
    leaf("rights", rights),
    ...licenses.map((href) => element("link", { rel: "license", href })),
    ...categories.map(({ term, scheme, label }) => element("category", { term, scheme, label })),
  ].join("");
}

function entryXml(base: string, head: Head, entry: EntryEvent): string {
  if (entry.change === "deleted")
    return `${element("at:deleted-entry", { ref: entry.id, when: datetime(entry.time) }, sourceXml(head, entry))}\n`;
  const { id, time, title = "", summary = "", published = time, updated, files } = entry;
  const { source = {}, ...own } = entry.attribution ?? {};
  const parts = [
    leaf("id", id),
    leaf("title", title),
    leaf("summary", summary),
    // Many feed readers never look into `source`, so the entry repeats what it inherits.
    attributionXml({ ...own, authors: own.authors ?? source.authors, rights: own.rights ?? source.rights }),
    leaf("published", datetime(Math.min(published, entry.change === "created" ? time : time - 1))),
    leaf("updated", datetime(time)),
    leaf("dct:modified", datetime(updated)),
    ...files.map((file) => fileXml(base, file)),
    ...files.slice(0, 1).map(({ url }) => element("link", { rel: "via", href: url })),
    sourceXml(head, entry),
  ];
  return `<entry>${parts.join("")}</entry>\n`;
}

function fileXml(base: string, file: EntryFile): string {
  const { rel, url, path, length, hashes = {}, hreflang, isFormatOf } = file;
  const href = fileUrl(base, path);
  // A collector would take content of this type for a feed to follow, and not for a file.
  const type = mediaTypeOf(file).replace(/(?<=^application\/atom\+xml) *;.*/i, "");
  const about = { type, hash: formatHashes(hashes), "dct:source": url };
  if (rel === "content") return element("content", { src: href, ...about });
  return element("link", { rel, href, length, hreflang, "dct:isFormatOf": isFormatOf, ...about });
}

function sourceXml(head: Head, { source, attribution }: EntryEvent): string {
  const { url, feed = url } = head.sources[source] ?? {};
  const { id = feed, title, ...rest } = attribution?.source ?? {};
  const via = element("link", { rel: "via", href: url });
  return element("source", {}, leaf("id", id) + leaf("title", title) + via + attributionXml(rest));
}

/** What an event adds to its page. */
export function feedXml(base: string, head: Head, event: Event): string {
  return asEntry(event)
    .map((entry) => entryXml(base, head, entry))
    .join("");
}

class Page {
  readonly #publication;
  readonly #parts;
  readonly #part: Part;
  /** The part that is still growing. It is the subscription document, and the ones before it are archives. */
  readonly #current;

  constructor(publication: Publication, name: string) {
    this.#publication = publication;
    this.#parts = publication.parts("feed");
    this.#current = this.#parts.at(publication.head.last);
    const part = name === "current" ? this.#current : this.#parts.named(name);
    if (!part || (name !== "current" && !this.#isArchive(part)))
      throw new Refusal(404, "There is no such archive page.");
    this.#part = part;
  }

  #isArchive({ start }: Part): boolean {
    return start < this.#current.start;
  }

  *[Symbol.iterator](): Generator<string> {
    const { catalogue, head, base } = this.#publication;
    const end = Math.min(this.#part.end, head.last + 1);
    const entries = [...this.#publication.events(this.#part.start, end)].flatMap(asEntry).reverse();
    yield `${DECLARATION}<feed ${NAMESPACES}>\n`;
    yield `${leaf("id", `urn:uuid:${catalogue.state.meta.get("mirror")}`)}${leaf("title", `Mirror at ${base}`)}\n`;
    yield `${leaf("updated", datetime(catalogue.timeBefore(end, head)))}\n`;
    yield `${person("author", { name: new URL(base).host, uri: base, email: this.#publication.contact })}\n`;
    for (const [rel, page] of Object.entries(this.links())) {
      if (page !== undefined) yield `${element("link", { rel, href: `${base}feed/${page}` })}\n`;
    }
    if (this.#isArchive(this.#part)) yield "<fh:archive/>\n";
    for (const entry of entries) if (entry.change === "deleted") yield entryXml(base, head, entry);
    for (const entry of entries) if (entry.change !== "deleted") yield entryXml(base, head, entry);
    yield "</feed>\n";
  }

  /** The chain passes over pages that are empty, as compaction and rebuilds leave many. */
  links(): Record<string, string | undefined> {
    const { events } = this.#publication.catalogue;
    const archiveWith = (number: number | undefined): string | undefined => {
      const part = number === undefined ? undefined : this.#parts.at(number);
      return part && this.#isArchive(part) ? this.#parts.nameOf(part) : undefined;
    };
    const previous = archiveWith(events.seek(this.#part.start - 1, true));
    if (!this.#isArchive(this.#part)) return { self: "current", "prev-archive": previous };
    const next = archiveWith(events.seek(this.#part.end));
    return { self: this.#parts.nameOf(this.#part), current: "current", "prev-archive": previous, "next-archive": next };
  }
}

/** `path` matches `FEED_PATH`. */
export function sendFeed(publication: Publication, path: string, response: ServerResponse): Promise<void> {
  const page = new Page(publication, path.slice("feed/".length));
  const version = [path === CURRENT_FEED && publication.head.last, page.links(), publication.contact];
  return publication.send(response, "application/atom+xml", version, page);
}

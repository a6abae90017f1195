// Measures what each new resource and event adds to the published documents, so that they can be cut in time.
import type { Resource } from "../../mirror/state/records.js";
import type { Catalogue, Head } from "../catalogue/catalogue.js";
import type { EntrySize, PageSizes, Part } from "../catalogue/parts.js";
import { feedXml } from "./feed.js";
import { changeXml, resourceXml } from "./sitemaps.js";

/** Our address may differ with each request. This is longer than any that a Host header can give. */
const LONG_BASE = "x".repeat(300);

const bytesOf = Buffer.byteLength;

function* first<T>(limit: number, items: Iterable<T>): Generator<T> {
  let count = 0;
  for (const item of items) {
    if (count++ === limit) return;
    yield item;
  }
}

/** Use it inside a transaction that saves the head. */
export class Measurer {
  readonly #catalogue;
  readonly #parts;

  constructor(catalogue: Catalogue, sizes: PageSizes) {
    this.#catalogue = catalogue;
    this.#parts = catalogue.parts(sizes);
  }

  /** Measures up to `limit` of the resources and events that are new. Events go last, so they tell when all is done. */
  advance(head: Head, limit: number): void {
    const measured = { resource: 0, event: 0, ...head.measured };
    head.measured = measured;
    const resources = [...first(limit, this.#resources({ start: measured.resource + 1 }))];
    this.#parts.resourcelist.append(resources);
    measured.resource = resources.at(-1)?.[0] ?? measured.resource;
    if (resources.length === limit) return;

    const changes: EntrySize[] = [];
    const entries: EntrySize[] = [];
    for (const [number, event] of first(limit, this.#catalogue.events.entries({ start: measured.event + 1 }))) {
      changes.push([number, bytesOf(changeXml(LONG_BASE, event))]);
      entries.push([number, bytesOf(feedXml(LONG_BASE, head, event))]);
    }
    this.#parts.changelist.append(changes);
    this.#parts.feed.append(entries);
    measured.event = changes.length === limit ? (changes.at(-1) as EntrySize)[0] : head.last;
  }

  /** A resource has been created or updated. If `advance` has yet to reach it, there is nothing to do. */
  changed(head: Head, resource: Resource): void {
    const last = head.measured?.resource ?? 0;
    if (resource.id > last) return;
    const entriesOf = ({ start, end }: Part): Iterable<EntrySize> =>
      this.#resources({ start, end: Math.min(end, last + 1) });
    this.#parts.resourcelist.revise([resource.id, bytesOf(resourceXml(LONG_BASE, resource))], entriesOf);
  }

  *#resources(range: { start: number; end?: number }): Generator<EntrySize> {
    for (const [id, [url]] of this.#catalogue.files.entries(range)) {
      const resource = this.#catalogue.held(id, url);
      yield [id, resource ? bytesOf(resourceXml(LONG_BASE, resource)) : 0];
    }
  }
}

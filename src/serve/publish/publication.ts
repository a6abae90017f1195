import type { IncomingMessage, ServerResponse } from "node:http";
import { digestOf } from "../../core/hashes.js";
import { Refusal, sendBody } from "../../http/listen.js";
import type { Resource } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { Catalogue, type Event, type Head, isMeasured, type Paged } from "../catalogue/catalogue.js";
import type { PageSizes, Parts } from "../catalogue/parts.js";
import { withheldSources } from "../catalogue/withheld.js";
import type { ServeOptions } from "../runtime/options.js";

export function fileUrl(base: string, path: string): string {
  return `${base}files/${path.split("/").map(encodeURIComponent).join("/")}`;
}

function notYet(cause: string): Refusal {
  return new Refusal(503, `The mirror's state is being ${cause}. Try again later.`, { "retry-after": "2" });
}

/** Whether the client has this version. */
export function isFresh(request: IncomingMessage, etag: string): boolean {
  const bare = (tag: string): string => tag.trim().replace(/^W\//, "");
  const tags = request.headers["if-none-match"]?.split(",").map(bare) ?? [];
  return tags.includes("*") || tags.includes(bare(etag));
}

/** The catalogue as one request sees it: up to one event, and without the sources that are withheld. */
export class Publication {
  readonly catalogue: Catalogue;
  readonly head: Head;
  /** With a final slash. */
  readonly base: string;
  readonly sizes: PageSizes;
  readonly contact: string | undefined;
  readonly #shown: Set<number>;

  constructor(state: State, base: string, { republish, contact }: ServeOptions, sizes: PageSizes) {
    this.catalogue = new Catalogue(state);
    const head = this.catalogue.head();
    if (!head || head.waitsFor) {
      throw notYet(head?.waitsFor === "rebuild" ? "rebuilt, which needs a sync of every source" : "indexed");
    }
    this.head = head;
    this.base = base;
    this.sizes = sizes;
    this.contact = contact;
    const withheld = withheldSources(state, head, republish);
    const known = Object.keys(head.sources).map(Number);
    this.#shown = new Set(known.filter((id) => !withheld.has(id)));
  }

  shows(resource: Resource): boolean {
    return this.#shown.has(this.catalogue.ownerOf(resource, this.head));
  }

  *events(start: number, end: number): Generator<Event> {
    for (const event of this.catalogue.events.values({ start, end: Math.min(end, this.head.last + 1) })) {
      if (this.#shown.has(event.source)) yield event;
    }
  }

  parts(document: Paged): Parts {
    // A cut that came later could hide entries from a Destination that has read the index.
    if (!isMeasured(this.head)) throw notYet("indexed");
    return this.catalogue.parts(this.sizes)[document];
  }

  /** `version` is whatever else the document depends on. */
  async send(response: ServerResponse, type: string, version: unknown, body: Iterable<string>): Promise<void> {
    const { from, edition } = this.head;
    const etag = `W/"${digestOf(JSON.stringify([from, edition, [...this.#shown], this.base, version]), 20)}"`;
    const headers = { etag, "cache-control": "no-cache", "x-content-type-options": "nosniff" };
    if (isFresh(response.req, etag)) return void response.writeHead(304, headers).end();
    response.writeHead(200, { ...headers, "content-type": `${type}; charset=utf-8` });
    await sendBody(response, withPauses(body));
  }
}

/** A fast client never makes a stream wait, and other requests must have their turn. */
async function* withPauses(pieces: Iterable<string>): AsyncGenerator<string> {
  let text = "";
  let count = 0;
  for (const piece of pieces) {
    text += piece;
    if (++count % 250 !== 0) continue;
    yield text;
    text = "";
    await new Promise(setImmediate);
  }
  yield text;
}

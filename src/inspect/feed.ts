// An Atom feed against the publisher's checklist.

import type { Code } from "../core/codes.js";
import { survivable, throwIfAborted } from "../core/errors.js";
import { hasHashes } from "../core/hashes.js";
import { formatCount, quoted } from "../core/text.js";
import { parseDatetime } from "../core/time.js";
import type { Bytes } from "../formats/xml/decode.js";
import { XmlError } from "../formats/xml/errors.js";
import type { FeedEvent, FeedHead } from "../protocols/atom/events.js";
import { essenceOf } from "../protocols/atom/names.js";
import { FeedDocument } from "../protocols/atom/reader.js";
import type { Documents } from "../protocols/resourcesync/documents.js";
import type { DocumentReport, ListedProblem } from "./document.js";

/** How many pages are read, and how many problems of one code are listed, unless all are asked for. */
const SHOWN = 20;
/** XHTML may carry RDFa. */
const RDF = /rdf|turtle|n-triples|n3|ld\+json|xhtml/;

type Severity = ListedProblem["severity"];

export class FeedCheck {
  readonly #problems: (ListedProblem & { url?: string })[] = [];
  readonly #counts = new Map<string, { severity: Severity; count: number }>();
  readonly #options;
  #entries = 0;
  #bytes = 0;
  #url: string | undefined;
  #first: FeedHead | undefined;
  /** Pages that are no archives promise no order. */
  #paged = false;
  /** The oldest time on the pages so far. */
  #oldest = Number.POSITIVE_INFINITY;

  constructor(options: { all?: boolean; signal?: AbortSignal }) {
    this.#options = options;
  }

  get report(): DocumentReport {
    const problems = [...this.#problems];
    for (const [code, { severity, count }] of this.#options.all ? [] : this.#counts) {
      const message = `${formatCount(count - SHOWN)} more like these; --all lists them`;
      if (count > SHOWN) problems.push({ severity, code, message, count: count - SHOWN });
    }
    return { root: "feed", capability: null, entries: this.#entries, bytes: this.#bytes, times: {}, problems };
  }

  /** Follows the archives back from a subscription document. */
  async chain(documents: Documents, start: string): Promise<void> {
    const seen = new Set<string>();
    let url: string | undefined = start;
    let archived = false;
    while (url !== undefined) {
      if (seen.has(url)) return this.#note("error", "archive-loop", "The chain of pages does not end");
      if (seen.size >= SHOWN && !this.#options.all) {
        return this.#note("warning", "pages-not-read", "Older pages were not read; --all reads them");
      }
      seen.add(url);
      this.#url = url;
      try {
        const download = await documents.download(url);
        const head: FeedHead | undefined = await this.page(download.bytes(), download.response.url, download.charset);
        download.remove();
        archived ||= head?.previous !== undefined;
        url = archived ? head?.previous : head?.next;
      } catch (error) {
        return this.#fault(error);
      }
    }
  }

  async page(input: Bytes, url?: string, charset?: string): Promise<FeedHead | undefined> {
    const onProblem = (code: Code, message: string, line: number): void =>
      this.#note(code === "unusable-entry" ? "error" : "warning", code, message, line);
    const document = new FeedDocument({ url, charset, onProblem });
    const bound = this.#oldest;
    try {
      for await (const events of document.batches(input)) {
        throwIfAborted(this.#options.signal);
        for (const event of events) this.#event(event, bound);
      }
    } catch (error) {
      return void this.#fault(error);
    }
    const { head } = document;
    this.#first ??= head;
    if (!head.id) this.#note("warning", "no-feed-id", "The feed has no id");
    else if (head.id !== this.#first.id) this.#note("error", "feed-id-differs", "Its id is not that of the first page");
    if (head === this.#first && !head.contact) this.#note("warning", "no-contact", "The author has no e-mail address");
    if (head.complete && head.previous) this.#note("error", "complete-with-archives", "A complete feed has archives");
    if (head === this.#first) this.#paged = head.previous === undefined;
    if (this.#paged) this.#oldest = Number.POSITIVE_INFINITY;
    return head;
  }

  #event(event: FeedEvent, bound: number): void {
    const { id, time, files, carried } = event;
    const warn = (code: Code, what: string): void => this.#note("warning", code, `${quoted(id)} ${what}`);
    this.#entries++;
    this.#oldest = Math.min(this.#oldest, time);
    if (time > bound) this.#note("error", "out-of-order", `${quoted(id)} is newer than an item of a later page`);
    if (!URL.canParse(id)) warn("id-not-uri", "is not an absolute URI");
    for (const { fault } of files) if (fault) this.#note("error", fault.code, `${quoted(id)}: ${fault.message}`);
    if (event.deleted || event.subfeed) return;
    for (const name of ["published", "title", "summary"] as const) {
      if (event[name] === undefined) warn(`no-${name}`, `has no ${name}`);
    }
    if (time < (parseDatetime(event.published ?? "") ?? time)) {
      warn("updated-not-after-published", "was updated before it was published");
    }
    const described = files.some(({ role, version }) => role !== "enclosure" && RDF.test(essenceOf(version.type)));
    // An aggregate can only pass on the files that it was given.
    if (!carried && files[0]?.role !== "content") warn("no-content", "has no content");
    if (!carried && !described) warn("no-rdf", "links no RDF description");
    for (const { role, url, version } of files) {
      this.#bytes += version.length ?? 0;
      if (url === undefined) continue;
      if (!hasHashes(version.hashes)) warn("no-checksum", "links a file without a checksum");
      if (!version.type) warn("no-type", "links a file without a media type");
      if (version.length === undefined && role !== "content") warn("no-length", "links a file without a length");
    }
  }

  #fault(error: unknown): void {
    const { code, message } = survivable(error);
    this.#note("error", code, message, error instanceof XmlError ? error.line : undefined);
  }

  #note(severity: Severity, code: Code, message: string, line?: number): void {
    const count = (this.#counts.get(code)?.count ?? 0) + 1;
    this.#counts.set(code, { severity, count });
    if (this.#options.all || count <= SHOWN) this.#problems.push({ severity, code, message, line, url: this.#url });
  }
}

import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { formatCount } from "../../core/text.js";
import { XmlError } from "../../formats/xml/errors.js";
import type { Download, DownloadOptions } from "../../http/download.js";
import { type DocumentContext, downloadDocument, failureOf } from "../common/documents.js";
import { CAPABILITY_NAMES, type DocumentHead, type Entry, isSitemap, kindOf, type Problem } from "./document.js";
import { DocumentReader, NotASitemap } from "./reader.js";
import { readerFor } from "./threaded-reader.js";

/** How many indexes and descriptions may lie above a list. */
export const MAX_INDEX_DEPTH = 8;
/** The entries of a document that points at other documents are held in memory. The standard allows 50,000. */
export const MAX_INDEX_ENTRIES = 200_000;
/** The size of such a document, after inflation. The standard allows 52 MB. */
export const MAX_INDEX_BYTES = 100_000_000;
/** How much of a document is read to learn what it is. */
const PEEK_BYTES = 4096;

/** A document that begins as a sitemap and then goes wrong, as opposed to one that is something else. */
export class BrokenSitemap extends XmlError {}

/** A problem that may hide entries. The others can be used, but the document has not been read whole. */
export function flawOf({ code, line = 1 }: Problem<Code>): XmlError | undefined {
  if (code !== "missing-loc" && code !== "stray-content") return undefined;
  const what = code === "missing-loc" ? "an entry has no <loc>" : "something else is in the place of an entry";
  return new XmlError("malformed", `${what}, so a part of the document may be missing`, line);
}

/** Gathers the entries that point at other documents, within a bound on the memory that they take. */
export class Children {
  readonly entries: Entry[] = [];
  #links = 0;

  add(entry: Entry): void {
    this.#links += entry.links?.length ?? 0;
    if (this.entries.push(entry) <= MAX_INDEX_ENTRIES && this.#links <= MAX_INDEX_ENTRIES) return;
    const message = `it has more than ${formatCount(MAX_INDEX_ENTRIES)} entries or links that point at other documents`;
    throw new XmlError("limit-exceeded", message, entry.line);
  }
}

async function* inSlices(input: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const chunk of input) {
    for (let offset = 0; offset < chunk.length; offset += PEEK_BYTES) yield chunk.subarray(offset, offset + PEEK_BYTES);
  }
}

/** A downloaded document whose beginning has been read. */
export class SourceDocument {
  /** As asked for, before any redirect. */
  readonly url: string;
  readonly download: Download;
  head: DocumentHead;
  readonly first: Entry | undefined;
  /** Known once it has been read through. */
  flaw: XmlError | undefined;
  readonly #context;

  private constructor(context: DocumentContext, url: string, download: Download, head: DocumentHead, first?: Entry) {
    this.#context = context;
    this.url = url;
    this.download = download;
    this.head = head;
    this.first = first;
  }

  /** Throws if the download is not a sitemap of some kind. */
  static async open(context: DocumentContext, url: string, download: Download): Promise<SourceDocument> {
    const { charset, response } = download;
    const reader = new DocumentReader(inSlices(download.bytes()), { url: response.url, charset, feeds: true });
    const { head } = reader;
    let first: Entry | undefined;
    try {
      for await (const entries of reader.batches()) {
        first ??= entries[0];
        if (head.root !== "" && !isSitemap(head)) break;
        // Without a capability so far, it may yet come after the entries; a short document is read to its end.
        if (first && (head.capability !== undefined || (entries.at(-1)?.line ?? 0) > 1000 || entries.length > 10))
          break;
      }
    } catch (error) {
      const { code, message } = survivable(error);
      if (head.root === "" || head.root === "text") throw error;
      if (isSitemap(head)) throw new BrokenSitemap(code, message, error instanceof XmlError ? error.line : 1);
    }
    if (!isSitemap(head)) throw new NotASitemap(head);
    return new SourceDocument(context, url, download, head, first);
  }

  /** Reads the document through. If `capability` is given, it must turn out to have that one. */
  async *entries(capability?: string, maxBytes?: number): AsyncGenerator<Entry[]> {
    const { charset, response } = this.download;
    const onProblem = (problem: Problem<Code>): void => {
      this.flaw ??= flawOf(problem);
      this.#context.onProblem(this.url, problem);
    };
    const reader = readerFor(this.download.saved, { url: response.url, charset, maxBytes, feeds: true, onProblem });
    this.#expect(capability);
    for await (const batch of reader.batches()) {
      throwIfAborted(this.#context.signal);
      if (batch.length > 0) yield batch;
    }
    this.head = reader.head;
    this.#expect(capability);
  }

  /** All entries of a document that points at other documents. A flaw is added to `failures`, or thrown. */
  async children(capability?: string, failures?: Failure<Code>[]): Promise<Entry[]> {
    const children = new Children();
    for await (const batch of this.entries(capability, MAX_INDEX_BYTES)) {
      for (const entry of batch) children.add(entry);
    }
    if (this.flaw && !failures) throw this.flaw;
    if (this.flaw) failures?.push(failureOf(this.url, this.flaw));
    return children.entries;
  }

  close(): void {
    this.download.remove();
  }

  #expect(capability: string | undefined): void {
    const kind = this.head.feed ? "resourcelist" : kindOf(this.head, capability);
    if (capability === undefined || kind === capability) return;
    const name = (text: string): string => CAPABILITY_NAMES.get(text) ?? `document of capability "${text}"`;
    throw new RsmirrorError("wrong-capability", `it is a ${name(kind)}, where a ${name(capability)} should be`);
  }
}

/** Fetches the documents of one Source. */
export class Documents {
  readonly context: DocumentContext;
  /** Lists that discovery had to fetch, so that reading them takes no second request. */
  readonly #kept = new Map<string, SourceDocument>();

  constructor(context: DocumentContext) {
    this.context = context;
  }

  download(url: string, options: Partial<DownloadOptions> = {}): Promise<Download> {
    return downloadDocument(this.context, url, options);
  }

  async open(url: string, options?: Partial<DownloadOptions>): Promise<SourceDocument> {
    return this.#take(url) ?? this.#read(url, await this.download(url, options));
  }

  /** Like `open`, but gives back the download alone if the document is as `known` describes it. */
  async openIfChanged(url: string, known: DownloadOptions["known"]): Promise<SourceDocument | Download> {
    const kept = this.#take(url);
    const download = kept?.download ?? (await this.download(url, { known }));
    if (download.fingerprint.digest !== known?.digest) return kept ?? this.#read(url, download);
    download.remove();
    return download;
  }

  keep(document: SourceDocument): void {
    this.#kept.set(document.url, document);
  }

  #take(url: string): SourceDocument | undefined {
    const document = this.#kept.get(url);
    this.#kept.delete(url);
    return document;
  }

  async #read(url: string, download: Download): Promise<SourceDocument> {
    try {
      return await SourceDocument.open(this.context, url, download);
    } catch (error) {
      download.remove();
      throw error;
    }
  }
}

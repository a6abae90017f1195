import { RsmirrorError, usageError } from "../core/errors.js";
import { formatCount, quoted } from "../core/text.js";
import { resolveUrl } from "../core/url.js";
import { type Bytes, decodeText, EncodingError } from "../xml/decode.js";
import { MAX_TEXT, XmlError, XmlParser } from "../xml/parser.js";
import { type DocumentHead, type Entry, isSitemap, type Problem } from "./document.js";
import { TextSitemap } from "./text-sitemap.js";
import { type SitemapOutput, XmlSitemap } from "./xml-sitemap.js";

const DECLARATION = "<?xml";

export interface ReadOptions {
  /** Where the document came from. Relative URLs are resolved against it. */
  url?: string;
  /** The character set that the server named. */
  charset?: string;
  /** After inflation. */
  maxBytes?: number;
  onProblem?(problem: Problem): void;
}

/** Reads one document, in batches of entries. `head` fills as it goes, and is whole when the batches end. */
export class DocumentReader {
  readonly head: DocumentHead = { root: "", links: [], draft: false };
  /** Entries that were read but not yet yielded. After a fault, those just before it. */
  pending: Entry[] = [];
  /** How many characters have been read. */
  length = 0;
  #parser: XmlParser | TextSitemap | undefined;
  #afterReturn = false;
  readonly #input;
  readonly #options;

  constructor(input: Bytes, options: ReadOptions = {}) {
    this.#input = input;
    this.#options = options;
  }

  /** A batch may be empty. Throws unless the input is one whole, well-formed document, of whatever root. */
  async *batches(): AsyncGenerator<Entry[]> {
    const { charset, maxBytes } = this.#options;
    const onGuess = (message: string): void => this.#warn("guessed-encoding", message);
    let start = "";
    try {
      for await (const chunk of decodeText(this.#input, { charset, maxBytes, onGuess })) {
        const text = this.#withLineFeeds(chunk);
        this.length += text.length;
        if (this.#parser) this.#parser.write(text);
        else {
          start += text;
          if (start.trimStart().length < DECLARATION.length && start.length <= MAX_TEXT) continue;
          this.#begin(start);
        }
        yield this.#take();
      }
      (this.#parser ?? this.#begin(start)).end();
    } catch (error) {
      throw this.#explained(error, start);
    }
    yield this.#take();
  }

  /** XML reads CRLF and a lone CR as LF, which sax leaves to us. */
  #withLineFeeds(chunk: string): string {
    const text = this.#afterReturn && chunk.startsWith("\n") ? chunk.slice(1) : chunk;
    if (chunk !== "") this.#afterReturn = chunk.endsWith("\r");
    return text.includes("\r") ? text.replace(/\r\n?/g, "\n") : text;
  }

  #take(): Entry[] {
    const batch = this.pending;
    this.pending = [];
    return batch;
  }

  #begin(start: string): XmlParser | TextSitemap {
    const text = start.trimStart();
    const blank = start.slice(0, start.length - text.length);
    if (blank.length > MAX_TEXT - DECLARATION.length) {
      throw new XmlError("limit-exceeded", `it starts with ${formatCount(MAX_TEXT)} characters of white space`, 1);
    }
    if (text === "") throw new XmlError("malformed", "the document is empty", 1);
    if (blank !== "" && text.startsWith(DECLARATION)) {
      this.#warn("leading-space", "There is white space before the XML declaration", 1);
    }
    const output: SitemapOutput = {
      head: this.head,
      base: this.#options.url,
      entry: (entry) => this.pending.push(entry),
      problem: this.#options.onProblem ?? (() => {}),
    };
    this.#parser = text.startsWith("<") ? new XmlSitemap(output).parser : new TextSitemap(output);
    this.#parser.write(blank.replace(/[^\n]/g, "") + text);
    return this.#parser;
  }

  /** That a login page is not well-formed is beside the point. */
  #explained(error: unknown, start: string): unknown {
    if (!(error instanceof XmlError || error instanceof EncodingError)) return error;
    const { head } = this;
    const parser = this.#parser;
    if (head.root === "" && parser instanceof XmlParser && /^html$/i.test(parser.intendedRoot)) head.root = "html";
    if (head.root !== "" && !isSitemap(head)) return notASitemap(head);
    if (error instanceof XmlError) return error;
    return new XmlError(error.code, error.message, (parser?.line ?? start.split("\n").length) + error.linesAhead);
  }

  #warn(code: string, message: string, line?: number): void {
    this.#options.onProblem?.({ severity: "warning", code, message, line });
  }
}

export function notASitemap(head: DocumentHead): RsmirrorError {
  const found =
    head.root.toLowerCase() === "html"
      ? "an HTML page, perhaps a login or error page"
      : `XML with the root ${quoted(head.root)}`;
  return new RsmirrorError("not-a-sitemap", `it is ${found}, and no ResourceSync document or sitemap`);
}

/** Puts the place of a fault in front of its message. */
export function located(error: RsmirrorError, place: string): RsmirrorError {
  const line = error instanceof XmlError ? `, line ${error.line}` : "";
  return new RsmirrorError(error.code, `${place}${line}: ${error.message}`, { cause: error });
}

/** What `readDocument` yields. `end` comes last, and only for a document that is whole. */
export type DocumentEvent =
  { type: "entry"; entry: Entry } | { type: "problem"; problem: Problem } | { type: "end"; document: DocumentHead };

/** A caller without types may well pass a stream that has been decoded already. */
async function* checked(input: Bytes | Uint8Array): AsyncGenerator<Uint8Array> {
  const iterable = Symbol.asyncIterator in Object(input) || Symbol.iterator in Object(input);
  for await (const chunk of iterable && !(input instanceof Uint8Array) ? input : [input]) {
    if (!(chunk instanceof Uint8Array)) throw usageError("it must be given as bytes: a Buffer, or a stream of them");
    yield chunk;
  }
}

export async function* readDocument(input: Bytes | Uint8Array, from?: string): AsyncGenerator<DocumentEvent> {
  const url = from === undefined ? undefined : resolveUrl(from);
  if (from !== undefined && url === undefined) throw usageError("url must be an absolute URL.");
  const problems: Problem[] = [];
  const reader = new DocumentReader(checked(input), { url, onProblem: (problem) => problems.push(problem) });
  try {
    for await (const entries of reader.batches()) {
      if (reader.head.root !== "" && !isSitemap(reader.head)) throw notASitemap(reader.head);
      for (const problem of problems.splice(0)) yield { type: "problem", problem };
      for (const entry of entries) yield { type: "entry", entry };
    }
  } catch (error) {
    throw error instanceof RsmirrorError ? located(error, url ?? "The document") : error;
  }
  yield { type: "end", document: reader.head };
}

import type { Code } from "../../core/codes.js";
import { RsmirrorError, usageError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { resolveUrl } from "../../core/url.js";
import type { Bytes } from "../../formats/xml/decode.js";
import { documentText, withLine } from "../../formats/xml/document-text.js";
import { XmlError } from "../../formats/xml/errors.js";
import { XmlParser } from "../../formats/xml/parser.js";
import { type DocumentHead, type Entry, isSitemap, type Problem } from "./document.js";
import { TextSitemap } from "./text-sitemap.js";
import { type SitemapOutput, XmlSitemap } from "./xml-sitemap.js";

export interface ReadOptions {
  /** Where the document came from. Relative URLs are resolved against it. */
  url?: string;
  /** The character set that the server named. */
  charset?: string;
  /** After inflation. */
  maxBytes?: number;
  /** Whether an RSS or Atom feed is read as a sitemap of its links. */
  feeds?: boolean;
  onProblem?(problem: Problem<Code>): void;
  /** Takes each entry that cannot be read, under the code of its fault. Without it, that is `stray-content`. */
  onSkipped?(problem: Problem<Code>): void;
}

/** Reads one document, in batches of entries. `head` fills as it goes, and is whole when the batches end. */
export class DocumentReader {
  readonly head: DocumentHead = { root: "", links: [], draft: false };
  /** Entries that were read but not yet yielded. After a fault, those just before it. */
  pending: Entry[] = [];
  /** How many characters have been read. */
  length = 0;
  /** The fault of the first entry that could not be read. */
  skipped: XmlError | undefined;
  #parser: XmlParser | TextSitemap | undefined;
  readonly #input;
  readonly #options;

  constructor(input: Bytes, options: ReadOptions = {}) {
    this.#input = input;
    this.#options = options;
  }

  /** A batch may be empty. Throws unless the input is one document, of whatever root, and read to its end. */
  async *batches(): AsyncGenerator<Entry[]> {
    const { charset, maxBytes } = this.#options;
    const onGuess = (code: Code, message: string, line?: number): void =>
      this.#options.onProblem?.({ severity: "warning", code, message, line });
    try {
      for await (const text of documentText(this.#input, { charset, maxBytes, onGuess })) {
        this.length += text.length;
        this.#parser ??= this.#parserFor(text);
        this.#parser.write(text);
        yield this.#take();
      }
      this.#parser?.end();
    } catch (error) {
      throw this.#explained(withLine(error, this.#parser?.line ?? 1));
    }
    yield this.#take();
  }

  #take(): Entry[] {
    const batch = this.pending;
    this.pending = [];
    return batch;
  }

  #parserFor(start: string): XmlParser | TextSitemap {
    const output: SitemapOutput = {
      head: this.head,
      base: this.#options.url,
      feeds: this.#options.feeds,
      entry: (entry) => this.pending.push(entry),
      skipped: (fault) => {
        this.skipped ??= fault;
        const { onProblem, onSkipped, feeds } = this.#options;
        // A caller that hears of no problem would take the rest for the whole. With `feeds`, it only looks what this is.
        if (!onProblem && !onSkipped && !feeds) throw fault;
        const message = `An entry cannot be read, and is skipped: ${fault.message}`;
        const problem: Problem<Code> = { severity: "error", code: fault.code, message, line: fault.line };
        if (onSkipped) onSkipped(problem);
        else onProblem?.({ ...problem, code: "stray-content" });
      },
      problem: this.#options.onProblem ?? (() => {}),
    };
    return start.trimStart().startsWith("<") ? new XmlSitemap(output).parser : new TextSitemap(output);
  }

  /** That a login page is not well-formed is beside the point. */
  #explained(error: unknown): unknown {
    if (!(error instanceof XmlError)) return error;
    const { head } = this;
    const parser = this.#parser;
    if (head.root === "" && parser instanceof XmlParser && /^html$/i.test(parser.intendedRoot)) head.root = "html";
    return head.root !== "" && !isSitemap(head) ? new NotASitemap(head) : error;
  }
}

export class NotASitemap extends RsmirrorError {
  readonly isPage: boolean;

  constructor({ root }: DocumentHead) {
    const isPage = root.toLowerCase() === "html";
    const found = isPage ? "an HTML page, perhaps a login or error page" : `XML with the root ${quoted(root)}`;
    super("not-a-sitemap", `it is ${found}, not a ResourceSync document or sitemap`);
    this.isPage = isPage;
  }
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
  const problems: Problem<Code>[] = [];
  const reader = new DocumentReader(checked(input), { url, onProblem: (problem) => problems.push(problem) });
  try {
    for await (const entries of reader.batches()) {
      if (reader.head.root !== "" && !isSitemap(reader.head)) throw new NotASitemap(reader.head);
      for (const problem of problems.splice(0)) yield { type: "problem", problem };
      for (const entry of entries) yield { type: "entry", entry };
    }
    if (reader.skipped) throw reader.skipped;
  } catch (error) {
    throw error instanceof RsmirrorError ? located(error, url ?? "The document") : error;
  }
  yield { type: "end", document: reader.head };
}

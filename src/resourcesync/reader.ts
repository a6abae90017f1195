import { RsmirrorError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { type Bytes, decodeText } from "../xml/decode.js";
import { MAX_TEXT, XmlError } from "../xml/parser.js";
import { type DocumentHead, type Entry, isSitemap, type Problem } from "./document.js";
import { TextSitemap } from "./text-sitemap.js";
import { type SitemapOutput, XmlSitemap } from "./xml-sitemap.js";

export interface ReadOptions {
  /** Where the document came from. Relative URLs are resolved against it. */
  url?: string;
  /** The character set that the server named. */
  charset?: string;
  onProblem?(problem: Problem): void;
}

/** Reads one document, in batches of entries. `head` fills as it goes, and is whole when the batches end. */
export class DocumentReader {
  readonly head: DocumentHead = { root: "", links: [], draft: false };
  readonly #input;
  readonly #options;

  constructor(input: Bytes, options: ReadOptions = {}) {
    this.#input = input;
    this.#options = options;
  }

  /** A batch may be empty. Throws unless the input is one whole, well-formed document, of whatever root. */
  async *batches(): AsyncGenerator<Entry[]> {
    const { url, charset, onProblem = () => {} } = this.#options;
    const onGuess = (message: string): void => onProblem({ severity: "warning", code: "guessed-encoding", message });
    let batch: Entry[] = [];
    const output: SitemapOutput = {
      head: this.head,
      base: url,
      entry: (entry) => batch.push(entry),
      problem: onProblem,
    };
    let parser: { write(text: string): void; end(): void } | undefined;
    let blank = "";
    for await (const chunk of decodeText(this.#input, { charset, onGuess })) {
      let text = chunk;
      if (!parser) {
        const start = chunk.search(/\S/);
        blank += start < 0 ? chunk : chunk.slice(0, start);
        if (blank.length > MAX_TEXT) throw new XmlError("limit-exceeded", "it starts with endless white space", 1);
        if (start < 0) continue;
        parser = chunk[start] === "<" ? new XmlSitemap(output).parser : new TextSitemap(output);
        text = blank.replace(/[^\n]/g, "") + chunk.slice(start);
        if (blank !== "" && chunk.startsWith("<?xml", start)) {
          const message = "There is white space before the XML declaration";
          onProblem({ severity: "warning", code: "leading-space", message, line: 1 });
        }
      }
      parser.write(text);
      yield batch;
      batch = [];
    }
    if (!parser) throw new XmlError("malformed", "the document is empty", 1);
    parser.end();
    yield batch;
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

export async function* readDocument(input: Bytes, url?: string): AsyncGenerator<DocumentEvent> {
  const problems: Problem[] = [];
  const reader = new DocumentReader(input, { url, onProblem: (problem) => problems.push(problem) });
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

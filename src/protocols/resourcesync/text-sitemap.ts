import { formatCount, quoted } from "../../core/text.js";
import { resolveUrl } from "../../core/url.js";
import { UNDECODABLE } from "../../formats/xml/decoders.js";
import { XmlError } from "../../formats/xml/errors.js";
import { MAX_TEXT } from "../../formats/xml/parser.js";
import { reportRespelling, type SitemapOutput } from "./xml-sitemap.js";

/** One URL a line. Any other line spoils the whole, as it may be an error message where the rest should be. */
export class TextSitemap {
  readonly #output;
  #rest = "";
  #line = 0;

  constructor(output: SitemapOutput) {
    this.#output = output;
    output.head.root = "text";
  }

  /** The line that is being read. */
  get line(): number {
    return this.#line + 1;
  }

  write(text: string): void {
    const lines = (this.#rest + text).split("\n");
    this.#rest = lines.pop() ?? "";
    for (const line of lines) this.#read(line);
    if (this.#rest.length > MAX_TEXT) this.#read(this.#rest);
  }

  end(): void {
    this.#read(this.#rest);
  }

  #read(raw: string): void {
    const line = ++this.#line;
    if (raw.length > MAX_TEXT) {
      throw new XmlError("limit-exceeded", `a line is longer than ${formatCount(MAX_TEXT)} characters`, line);
    }
    const text = raw.trim();
    if (text === "") return;
    if (text.includes(UNDECODABLE))
      throw new XmlError("malformed", "it has bytes that are not valid in its encoding; save it as UTF-8", line);
    // A tab would vanish from the URL, and join it to the column after it.
    const loc = /^https?:\/\/\P{Cc}*$/iu.test(text) ? resolveUrl(text) : undefined;
    if (loc === undefined)
      throw new XmlError("malformed", `it is neither XML nor a list of URLs: ${found(text)}`, line);
    if (loc !== text) reportRespelling(this.#output, text, line);
    this.#output.entry({ loc, hashes: {}, line });
  }
}

function found(text: string): string {
  if (text.startsWith("PK\x03\x04")) return "it is a ZIP file";
  return /[^\P{Cc}\t]/u.test(text) ? "it is binary data" : `found ${quoted(text)}`;
}

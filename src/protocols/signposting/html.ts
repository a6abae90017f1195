// What the HTML of a landing page says.
import { createHash } from "node:crypto";
import { RsmirrorError } from "../../core/errors.js";
import { formatBytes } from "../../core/text.js";
import type { FetchedPage } from "../../core/vocabulary.js";
import { decodeText } from "../../formats/xml/decode.js";
import { relationsIn, type WrittenLink } from "../common/link-header.js";
import { checkLinkCount } from "./limits.js";

const MAX_PAGE_BYTES = 50_000_000;
/** Clock times and Unix times, which many pages print as they are made. */
const CLOCK = /(\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d(:\d\d([.,]\d+)?)?|\d{10,}/g;
const BIBLIOGRAPHIC = /^(citation_|dc\.|dcterms\.|eprints\.)/;

export interface Html {
  links: WrittenLink[];
  base?: string;
  /** From `citation_pdf_url`. */
  pdfs: string[];
  title?: string;
  hasPasswordField: boolean;
  /** Digests of its bibliographic `meta` elements, and of the words that a reader sees. */
  metadata: string;
  text: string;
}

export async function readHtml(page: FetchedPage): Promise<Html> {
  const { Parser } = await import("htmlparser2");
  const html: Html = { links: [], pdfs: [], hasPasswordField: false, metadata: "", text: "" };
  const [metadata, text] = [createHash("sha256"), createHash("sha256")];
  let words = "";
  /** The open element whose content is not shown in the page. */
  let hidden: string | undefined;
  const endWords = (): void => {
    if (hidden === "title") html.title ??= words.trim().slice(0, 200);
    else if (!hidden) text.update(words.replace(CLOCK, "").trim());
    words = "";
  };
  const parser = new Parser({
    onopentag(name, { href, rel = "", type, name: key = "", property = "", content }) {
      endWords();
      const field = (key || property).trim().toLowerCase();
      if (/^(script|style|title)$/.test(name)) hidden = name;
      else if (name === "base") html.base ??= href;
      else if (name === "input") html.hasPasswordField ||= type?.toLowerCase() === "password";
      else if (name === "link" && href) html.links.push(...relationsIn(rel).map((one) => ({ href, rel: one, type })));
      else if (name === "meta" && content && BIBLIOGRAPHIC.test(field)) {
        metadata.update(`${field}=${content}\n`);
        if (field === "citation_pdf_url") html.pdfs.push(content);
      }
      checkLinkCount(html.links.length + html.pdfs.length);
    },
    ontext(piece) {
      if (words.length < 100_000) words += piece;
    },
    onclosetag() {
      endWords();
      hidden = undefined;
    },
  });
  const charset = /charset\s*=\s*"?([\w-]+)/i.exec(page.headers["content-type"] ?? "")?.[1];
  let length = 0;
  for await (const chunk of decodeText(page.bytes(), { charset, lenient: true })) {
    length += chunk.length;
    if (length > MAX_PAGE_BYTES)
      throw new RsmirrorError(
        "limit-exceeded",
        `the page is larger than ${formatBytes(MAX_PAGE_BYTES)}. Leave it out with --exclude`,
      );
    parser.write(chunk);
  }
  parser.end();
  endWords();
  return { ...html, metadata: metadata.digest("hex").slice(0, 16), text: text.digest("hex").slice(0, 16) };
}

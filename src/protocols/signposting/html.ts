// What the HTML of a landing page says.
import { createHash } from "node:crypto";
import type { Handler } from "htmlparser2";
import type { Appearance, FetchedPage } from "../../core/landing-pages.js";
import { formatBytes } from "../../core/text.js";
import { decodeText } from "../../formats/xml/decode.js";
import { relationsIn, type WrittenLink } from "../common/link-header.js";
import { checkLinkCount, MAX_PAGE_BYTES, overLimit } from "./limits.js";

/** Clock times with the dates before them, and Unix times, which many pages print as they are made. */
const CLOCK =
  /(\d{4}-\d\d-\d\d[T ]|[A-Z][a-z]{2},? (\d\d? [A-Z][a-z]{2} \d{4}|[A-Z][a-z]{2} \d\d?( \d{4})?) )?\d\d?:\d\d(:\d\d([.,]\d+)?)?|(?<![\w./-])1\d{9}(\d{3})?\b/g;
const BIBLIOGRAPHIC = /^(citation_|dc\.|dcterms\.|eprints\.)/;
/** How much of one run of text, and how many words of a page, are kept apart. */
const MAX_RUN = 100_000;
const MAX_WORDS = 20_000;

export interface Html {
  links: WrittenLink[];
  base?: string;
  /** From `citation_pdf_url`. */
  pdfs: string[];
  /** Whether it has any of Google Scholar's `citation_` elements, as only the page of a work has. */
  cited: boolean;
  appearance: Appearance;
}

async function parse(page: FetchedPage, handler: Partial<Handler>): Promise<void> {
  const { Parser } = await import("htmlparser2");
  const parser = new Parser(handler);
  const charset = /charset\s*=\s*"?([\w-]+)/i.exec(page.headers["content-type"] ?? "")?.[1];
  let length = 0;
  for await (const chunk of decodeText(page.bytes(), { charset, lenient: true })) {
    length += chunk.length;
    if (length > MAX_PAGE_BYTES) throw overLimit(`${formatBytes(MAX_PAGE_BYTES)} of HTML`);
    parser.write(chunk);
  }
  parser.end();
}

export async function readHtml(page: FetchedPage): Promise<Html> {
  const appearance: Appearance = { title: undefined, hasPasswordField: false };
  const html: Html = { links: [], pdfs: [], cited: false, appearance };
  const metadata = createHash("sha256");
  let title: string | undefined;
  await parse(page, {
    onopentag(name, { href, rel = "", type, profile, formats, name: key = "", property = "", content }) {
      const field = (key || property).trim().toLowerCase();
      if (name === "title") title = "";
      else if (name === "base") html.base ??= href;
      else if (name === "input") appearance.hasPasswordField ||= type?.toLowerCase() === "password";
      else if (name === "link" && href) {
        for (const one of relationsIn(rel)) html.links.push({ href, rel: one, type, profile: profile ?? formats });
      } else if (name === "meta" && content && BIBLIOGRAPHIC.test(field)) {
        html.cited ||= field.startsWith("citation_");
        // A URL may carry a session's id.
        if (!field.endsWith("_url")) metadata.update(`${field}=${content.replace(CLOCK, "")}\n`);
        if (field === "citation_pdf_url") html.pdfs.push(content);
      }
      checkLinkCount(html.links.length + html.pdfs.length);
    },
    ontext(piece) {
      if (title !== undefined && title.length < MAX_RUN) title += piece;
    },
    onclosetag() {
      appearance.title ??= title?.trim().slice(0, 200);
      title = undefined;
    },
  });
  appearance.metadata = metadata.digest("hex").slice(0, 16);
  return html;
}

/**
 * What a reader sees and can click on: each word with the one before it and its kind of element, as in "p.abstract we
 * show". Scripts, comments, form values and queries are left out, as that is where tokens are.
 */
export async function wordPairsOf(page: FetchedPage): Promise<string[]> {
  const pairs: string[] = [];
  const rest = createHash("sha256");
  const add = (pair: string): unknown => (pairs.length < MAX_WORDS ? pairs.push(pair) : rest.update(pair));
  const open: string[] = [];
  let run = "";
  const endRun = (): void => {
    let previous = "";
    for (const word of run.replace(CLOCK, "").match(/\S+/g) ?? []) {
      add(`${open.at(-1)} ${previous} ${word}`);
      previous = word;
    }
    run = "";
  };
  await parse(page, {
    onopentag(name, { href, src, class: kind = "" }) {
      endRun();
      open.push(kind ? `${name}.${kind.trim().replace(/\s.*/s, "").slice(0, 40)}` : name);
      const target = name === "a" ? href : name === "img" ? src : undefined;
      if (target) add(`${name} ${target.replace(/[?;#].*/s, "").replace(/[/\s]/g, " ")}`);
    },
    ontext(piece) {
      if (!/^(script|style)\b/.test(open.at(-1) ?? "")) run += piece;
      if (run.length > MAX_RUN) endRun();
    },
    onclosetag() {
      endRun();
      open.pop();
    },
  });
  endRun();
  return [...pairs, rest.digest("hex")];
}

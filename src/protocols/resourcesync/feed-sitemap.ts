import { parseDatetime } from "../../core/time.js";
import { resolveUrl } from "../../core/url.js";
import type { XmlElement } from "../../formats/xml/parser.js";
import type { Records } from "../../formats/xml/records.js";
import { isErrorMarkup } from "../../formats/xml/stray.js";
import type { Entry } from "./document.js";

const ATOM = ["http://www.w3.org/2005/Atom", "http://purl.org/atom/ns#"];
const TEXTS = { rss: ["link", "guid", "pubDate"], atom: ["updated", "modified"] };

/** The sitemap that a feed is read into. */
export interface FeedOutput {
  line(): number;
  entry(entry: Entry): void;
  /** Makes a `loc` of a link as it was written. */
  location(text: string): string;
  stray(text: string): void;
}

/** RFC 822, as RSS has it. `Date.parse` would read a time without a zone as local. */
function parseFeedTime(text: string): number | undefined {
  const zoned = /\d:\d\d\s*([a-z]+|[+-]\d{4})/i.test(text) ? text : `${text} GMT`;
  return parseDatetime(text) ?? (/\d [a-z]{3,9} \d/i.test(text) ? Date.parse(zoned) || undefined : undefined);
}

/** An RSS 2.0 or Atom feed as the Sitemap protocol reads it: the link of each item, and its date as `lastmod`. */
export class FeedSitemap {
  readonly #output;
  readonly #namespace;
  readonly #format;
  readonly entryDepth: number;
  /** By depth. */
  readonly #bases: (string | undefined)[];
  #item: { line: number; fields: Map<string, string> } | undefined;
  #field: string | undefined;

  static recognises({ name, namespace = "" }: XmlElement): boolean {
    return name === "rss" || (name === "feed" && ATOM.includes(namespace));
  }

  constructor(root: XmlElement, base: string | undefined, output: FeedOutput) {
    this.#output = output;
    this.#namespace = root.namespace;
    this.#format = root.name === "rss" ? ("rss" as const) : ("atom" as const);
    this.entryDepth = root.name === "rss" ? 2 : 1;
    this.#bases = [base];
    this.open(root);
  }

  get layout(): Omit<Records, "skipped"> {
    const labels = ["title", "subtitle", "description", "generator", "copyright", "rights"];
    return {
      names: [this.#format === "rss" ? "item" : "entry"],
      depth: this.entryDepth,
      payloads: ["content"],
      labels,
    };
  }

  open({ name, namespace, attributes, depth }: XmlElement): boolean {
    const stated = attributes["xml:base"];
    const base = stated === undefined ? this.#bases[depth] : resolveUrl(stated.trim(), this.#bases[depth]);
    this.#bases[depth + 1] = base;
    if (namespace !== this.#namespace) return false;
    if (depth === this.entryDepth) {
      if (name === "item" || name === "entry") this.#item = { line: this.#output.line(), fields: new Map() };
      else if (isErrorMarkup(name)) this.#output.stray(`<${name}>`);
    }
    const fields = this.#item?.fields;
    if (!fields || depth !== this.entryDepth + 1 || fields.has(name)) return false;
    const href = attributes.href?.trim();
    if (name === "link" && href && /^(|.*\/)alternate$/.test(attributes.rel ?? "alternate")) {
      fields.set(name, resolveUrl(href, base) ?? href);
    } else if (TEXTS[this.#format].includes(name) && attributes.isPermaLink !== "false") this.#field = name;
    return this.#field !== undefined;
  }

  close(depth: number, text: string): void {
    const item = this.#item;
    if (!item || depth > this.entryDepth + 1) return;
    const { fields, line } = item;
    if (this.#field !== undefined) fields.set(this.#field, text.trim());
    this.#field = undefined;
    if (depth > this.entryDepth) return;
    this.#item = undefined;
    const link = fields.get("link") || fields.get("guid")?.match(/^https?:.*/i)?.[0];
    // An item may be a mere text.
    if (!link) return;
    const date = fields.get("pubDate") ?? fields.get("updated") ?? fields.get("modified") ?? "";
    this.#output.entry({
      loc: this.#output.location(link),
      lastmod: parseFeedTime(date.replace(/\s+/g, " ")),
      hashes: {},
      line,
    });
  }

  /** Drops the item that is open. */
  abandon(): void {
    this.#item = this.#field = undefined;
  }
}

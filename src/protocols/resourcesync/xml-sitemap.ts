import type { Code } from "../../core/codes.js";
import { type Hashes, type HashOddity, parseHashes } from "../../core/hashes.js";
import { countFault, formatCount, parseCount, printable, quoted } from "../../core/text.js";
import { parseDatetime } from "../../core/time.js";
import { resolveUrl } from "../../core/url.js";
import type { Link } from "../../core/vocabulary.js";
import { XmlError } from "../../formats/xml/errors.js";
import { MAX_LINK_TEXT, MAX_LINKS, type XmlElement, type XmlHandler, XmlParser } from "../../formats/xml/parser.js";
import type { Records } from "../../formats/xml/records.js";
import { isErrorMarkup } from "../../formats/xml/stray.js";
import type { DocumentHead, Entry, Metadata, Problem } from "./document.js";
import { FeedSitemap } from "./feed-sitemap.js";

export const SITEMAP_NAMESPACE = "http://www.sitemaps.org/schemas/sitemap/0.9";
export const RS_NAMESPACE = "http://www.openarchives.org/rs/terms/";
const DRAFT_NAMESPACE = "http://www.openarchives.org/rs/";
const TIMES = ["at", "completed", "from", "until", "modified"] as const;
const HASH_PROBLEMS: Record<HashOddity, [Problem["severity"], string]> = {
  "unknown-hash": ["warning", "has an unknown algorithm, and cannot be checked"],
  "invalid-hash": ["error", "is not a digest of that algorithm, and cannot be checked"],
  "base64-hash": ["warning", "was read as base64; the standard has hex"],
};

export interface SitemapOutput {
  head: DocumentHead;
  /** What relative URLs are resolved against. */
  base?: string;
  feeds?: boolean;
  entry(entry: Entry): void;
  problem(problem: Problem<Code>): void;
  /** An entry could not be read. */
  skipped(fault: XmlError): void;
}

/** For a `loc` that is a URL, but not as it was written. */
export function reportRespelling(output: SitemapOutput, text: string, line: number): void {
  const warn = (code: Code, verdict: string): void =>
    output.problem({ severity: "warning", code, message: `${quoted(text)} ${verdict}`, line });
  if (/[^!-~]/.test(text)) warn("unescaped-loc", "had to be escaped");
  if (text.includes("#")) warn("fragment-loc", 'is read up to its "#"; in a name, that must be written %23');
}

/** Turns the elements of a `urlset` or `sitemapindex` into a head and entries. */
export class XmlSitemap implements XmlHandler {
  readonly parser: XmlParser = new XmlParser(this);
  records: Records | undefined;
  readonly #output;
  #namespace: string | undefined;
  #entryName: string | undefined;
  #entry: Entry | undefined;
  #field: string | undefined;
  /** The prefix of the last entry that did not declare it. */
  #undeclared: string | undefined;
  #sawMetadata = false;
  #feed: FeedSitemap | undefined;
  readonly #linkText = { root: 0, entry: 0 };

  constructor(output: SitemapOutput) {
    this.#output = output;
  }

  open(element: XmlElement): boolean {
    const { depth, name, attributes } = element;
    const entry = this.#entry;
    if (depth === 0) this.#openRoot(element);
    else if (this.#entryName === undefined) return this.#feed?.open(element) ?? false;
    else if (!entry && name !== this.#entryName && this.#isStrayLoc(element)) {
      // Skipping it would make a full list look empty.
      throw new XmlError(
        "malformed",
        `a <${name}> lies outside any <${this.#entryName}> of the root`,
        this.parser.line,
      );
    } else if (depth > (entry ? 2 : 1)) return false;
    else if (name === "md" || name === "ln") {
      if (!this.#isResourceSync(element)) return false;
      if (name === "ln") this.#link(attributes);
      else if (entry) this.#entryMetadata(entry, attributes);
      else this.#rootMetadata(attributes);
    } else if (!this.#isSitemaps(element)) {
      if (!entry && name === this.#entryName && element.namespace?.includes("sitemap")) this.stray(`<${name}>`);
    } else if (entry) {
      this.#field = name;
      return name === "loc" || name === "lastmod";
    } else if (name === this.#entryName) this.#entry = { loc: "", hashes: {}, line: this.parser.line };
    else if (name === "url" || name === "sitemap") {
      throw new XmlError("malformed", `a <${this.#output.head.root}> cannot hold <${name}> entries`, this.parser.line);
    } else if (isErrorMarkup(name)) this.stray(`<${name}>`);
    return false;
  }

  close(depth: number, text: string): void {
    const entry = this.#entry;
    this.#feed?.close(depth, text);
    if (!entry || depth > 2) return;
    if (depth === 1) {
      this.#entry = undefined;
      if (entry.loc === "") this.#problem("error", "missing-loc", "An entry has no <loc>, and is skipped", entry.line);
      else this.#output.entry(entry);
    } else if (this.#field === "lastmod") entry.lastmod = this.#time("lastmod", text);
    else if (this.#field === "loc") {
      if (entry.loc !== "") this.#problem("error", "repeated-loc", "An entry has a second <loc>, which is ignored");
      else entry.loc = this.#location(text.trim());
    }
    this.#field = undefined;
  }

  stray(text: string): void {
    if (this.#entryName === undefined && !this.#feed) return;
    this.#problem(
      "error",
      "stray-content",
      `${quoted(text)} is not an entry; it may be an error message that replaced some entries`,
    );
  }

  repaired(code: Code, message: string, line: number): void {
    this.#problem("warning", code, message, line);
  }

  /** An entry whose prefix was never declared is still plainly one. */
  #isSitemaps({ namespace, prefix, name }: XmlElement): boolean {
    if (namespace === this.#namespace || namespace === SITEMAP_NAMESPACE || namespace === "") return true;
    if (namespace !== undefined) return false;
    if (this.#entry) return prefix === this.#undeclared;
    if (name !== this.#entryName) return false;
    this.#undeclared = prefix;
    this.#problem("warning", "wrong-namespace", `The prefix ${quoted(prefix)} of <${name}> is not declared`);
    return true;
  }

  #isStrayLoc({ name, prefix, namespace }: XmlElement): boolean {
    return name.toLowerCase() === "loc" && (prefix === "" || namespace === this.#namespace);
  }

  #openRoot(root: XmlElement): void {
    const { name, namespace } = root;
    if (this.#output.feeds && FeedSitemap.recognises(root)) {
      this.#output.head.feed = true;
      this.#feed = new FeedSitemap(root, this.#output.base, {
        line: () => this.parser.line,
        entry: this.#output.entry,
        location: (text) => this.#location(text),
        stray: (text) => this.stray(text),
      });
      this.#expectEntries(this.#feed.layout);
    }
    this.#output.head.root = name;
    this.#output.head.line = this.parser.line;
    this.#namespace = namespace;
    this.#entryName = name === "urlset" ? "url" : name === "sitemapindex" ? "sitemap" : undefined;
    if (this.#entryName !== undefined) this.#expectEntries({ names: [this.#entryName], depth: 1 });
    if (this.#entryName === undefined || namespace === SITEMAP_NAMESPACE) return;
    this.#problem("warning", "wrong-namespace", `<${name}> should be in the namespace ${SITEMAP_NAMESPACE}`);
  }

  #expectEntries(layout: Omit<Records, "skipped">): void {
    const skipped = (fault: XmlError): void => {
      this.#entry = this.#field = undefined;
      this.#feed?.abandon();
      this.#output.skipped(fault);
    };
    this.records = { ...layout, skipped };
  }

  /** Generous, as passing over a misspelt `rs:md` would silently drop its hashes. */
  #isResourceSync({ namespace, prefix, name }: XmlElement): boolean {
    if (namespace === RS_NAMESPACE) return true;
    if (namespace === DRAFT_NAMESPACE) this.#output.head.draft = true;
    else if (namespace === undefined ? prefix === "rs" : namespace.includes("openarchives.org/rs")) {
      this.#problem("error", "wrong-namespace", `<${name}> should be in the namespace ${RS_NAMESPACE}`);
    } else return false;
    return true;
  }

  #rootMetadata(attributes: Record<string, string>): void {
    if (this.#sawMetadata) this.#problem("error", "repeated-md", "The document has a second <rs:md>, which is ignored");
    else this.#metadata(this.#output.head, attributes);
    if (!this.#sawMetadata) this.#output.head.line = this.parser.line;
    this.#sawMetadata = true;
  }

  #metadata(target: Metadata, attributes: Record<string, string>): void {
    if (attributes.capability) target.capability = attributes.capability.trim();
    for (const name of TIMES) {
      const text = attributes[name];
      if (text !== undefined) target[name] = this.#time(name, text);
    }
  }

  #entryMetadata(entry: Entry, attributes: Record<string, string>): void {
    const { hash, length, type, encoding, path, change, datetime } = attributes;
    this.#metadata(entry, attributes);
    if (hash) entry.hashes = this.#hashes(hash);
    if (length !== undefined) entry.length = this.#count("length", length);
    if (type) entry.type = type.trim();
    if (encoding) entry.encoding = encoding.trim().toLowerCase();
    if (path) entry.path = path.trimStart();
    if (datetime !== undefined) entry.datetime = this.#time("datetime", datetime);
    if (change === undefined) return;
    const kind = change.trim().toLowerCase();
    if (kind === "created" || kind === "updated" || kind === "deleted") entry.change = kind;
    else this.#problem("error", "invalid-change", `change=${quoted(change)} is not created, updated or deleted`);
  }

  #link({ rel, href, type, hash, length, pri, path }: Record<string, string>): void {
    const target = href?.trim() && this.#output.base ? resolveUrl(href.trim(), this.#output.base) : href?.trim();
    if (!rel?.trim() || !target) {
      this.#problem("error", "invalid-link", "An <rs:ln> lacks rel or a usable href, and is ignored");
      return;
    }
    const link: Link = { rel: rel.includes(":") ? rel.trim() : rel.trim().toLowerCase(), href: target };
    // A fragment is no part of a resource's identity, but it is of a profile's or a description's.
    if (href?.includes("#") && !target.includes("#")) link.href += href.slice(href.indexOf("#")).trim();
    if (type) link.type = type.trim();
    if (hash) link.hashes = this.#hashes(hash);
    if (length !== undefined) link.length = this.#count("length", length);
    if (pri !== undefined) link.pri = this.#count("pri", pri);
    if (path) link.path = path.trimStart();
    const owner = this.#entry ?? this.#output.head;
    const level = this.#entry ? "entry" : "root";
    if (!owner.links) this.#linkText.entry = 0;
    owner.links ??= [];
    this.#linkText[level] += rel.length + link.href.length + (type?.length ?? 0) + (path?.length ?? 0);
    if (owner.links.push(link) > MAX_LINKS || this.#linkText[level] > MAX_LINK_TEXT) {
      const most = `${formatCount(MAX_LINKS)} links, or ${formatCount(MAX_LINK_TEXT)} characters of them`;
      throw new XmlError("limit-exceeded", `an element has more than ${most}`, this.parser.line);
    }
  }

  #location(text: string): string {
    if (text === "") return text;
    const { base } = this.#output;
    const url = resolveUrl(text, base);
    if (url === text) return url;
    if (/[^\t\n\r -\uffff]/.test(text))
      throw new XmlError("malformed", `the URL ${quoted(text)} has a control character`, this.parser.line);
    if (!/^[a-z][a-z0-9+.-]*:/i.test(text)) {
      this.#problem("warning", "relative-loc", `${quoted(text)} is not an absolute URL`);
    } else if (url === undefined) this.#problem("error", "invalid-loc", `${quoted(text)} is not a URL`);
    else reportRespelling(this.#output, text, this.parser.line);
    return url ?? printable(text);
  }

  #time(name: string, text: string): number | undefined {
    const time = parseDatetime(text, () =>
      this.#problem(
        "warning",
        "irregular-time",
        `${name} ${quoted(text)} lacks its "T" or its zone; no zone means UTC`,
      ),
    );
    if (time === undefined) this.#problem("error", "invalid-time", `${name} ${quoted(text)} is not a W3C Datetime`);
    return time;
  }

  #count(name: "length" | "pri", text: string): number | undefined {
    const count = parseCount(text);
    if (count === undefined) this.#problem("error", `invalid-${name}`, `${name} ${quoted(text)} ${countFault(text)}`);
    return count;
  }

  #hashes(text: string): Hashes {
    return parseHashes(text, (oddity, item) => {
      const [severity, verdict] = HASH_PROBLEMS[oddity];
      this.#problem(severity, oddity, `The hash ${quoted(item)} ${verdict}`);
    });
  }

  #problem(severity: Problem["severity"], code: Code, message: string, line = this.parser.line): void {
    this.#output.problem({ severity, code, message, line });
  }
}

import { createRequire } from "node:module";
import type Sax from "sax";
import { RsmirrorError } from "../../core/errors.js";
import { formatCount, printable } from "../../core/text.js";
import { AmpersandEscaper } from "./ampersands.js";
import { type PlainElement, plainAttributes, plainElementAt } from "./plain.js";
import { hasWords } from "./stray.js";

// An import would first scan its source for exports, which takes ten times as long as loading it.
const sax: typeof Sax = createRequire(import.meta.url)("sax");

export const MAX_DEPTH = 100;
/** The most characters in the tags that are open at one time, with their attributes, or in the text of one element. */
export const MAX_TEXT = 1_000_000;
/** Of one entry, or of a document's root. */
export const MAX_LINKS = 10_000;
export const MAX_LINK_TEXT = 5_000_000;

const EXPLANATIONS = new Map([
  ["Invalid character entity", "a reference to an invalid character or to an entity; entities are never expanded"],
  ["Unexpected close tag", "a closing tag does not match the element that is open"],
]);

export interface XmlElement {
  /** Empty for no namespace, undefined for a prefix that was never declared. */
  namespace: string | undefined;
  prefix: string;
  name: string;
  attributes: Record<string, string>;
  /** The root is at depth 0. */
  depth: number;
}

export interface XmlHandler {
  /** Return true to be given the element's text when it closes. */
  open(element: XmlElement): boolean;
  close(depth: number, text: string): void;
  /** There are words directly below the root. */
  stray?(text: string): void;
  /** The text is not XML as it stands, but what it means is plain. */
  repaired(code: string, message: string, line: number): void;
}

/** A fault at a known line of a document. */
export class XmlError extends RsmirrorError {
  readonly line: number;

  constructor(code: string, message: string, line: number) {
    super(code, message);
    this.line = line;
  }
}

interface Scope {
  depth: number;
  prefixes: Record<string, string | undefined>;
  outer?: Scope;
}

/**
 * sax with the checks that it leaves out: exactly one root, closed, within limits. Entities are never expanded.
 * Namespaces are resolved here because sax's own mode is far slower and refuses an undeclared prefix.
 */
export class XmlParser {
  readonly #sax = sax.parser(true, { strictEntities: true } as Sax.SAXOptions);
  readonly #handler;
  readonly #escaper;
  #scope: Scope = { depth: -1, prefixes: Object.assign(Object.create(null), { "": "" }) };
  #depth = 0;
  #closed = false;
  #lastTagAt = 0;
  #text = "";
  #textDepth = -1;
  /** By depth, the length of the open tags above it. sax holds on to them. */
  readonly #openLength = new Int32Array(MAX_DEPTH + 1);
  #repairedLine = 0;
  #doctype = "";

  constructor(handler: XmlHandler) {
    this.#handler = handler;
    const parser = this.#sax;
    this.#escaper = new AmpersandEscaper(
      (text) => this.#feed(text),
      () => {
        if (this.#repairedLine === this.line) return;
        this.#repairedLine = this.line;
        handler.repaired("bare-ampersand", 'A bare "&" is not XML, and was read as "&amp;"', this.line);
      },
    );
    // sax's own size check depends on where chunks end; #checkLength replaces it.
    Object.assign(parser, { bufferCheckPosition: Number.POSITIVE_INFINITY });
    parser.onerror = (error) => {
      const [cause = ""] = error.message.split("\n");
      this.#fail("malformed", `not well-formed XML: ${EXPLANATIONS.get(cause) ?? cause}`);
    };
    parser.ondoctype = (text) => {
      this.#doctype = /\S+/.exec(text)?.[0] ?? "";
    };
    parser.onopentag = (tag) => this.#open(tag.name, (tag as Sax.Tag).attributes);
    parser.onclosetag = () => this.#close();
    parser.ontext = parser.oncdata = (text) => {
      if (this.#textDepth < 0) {
        if (this.#depth === 1 && hasWords(text)) handler.stray?.(text.trim());
        return;
      }
      this.#text += text;
      if (this.#text.length > MAX_TEXT) this.#tooLong();
    };
  }

  get line(): number {
    return this.#sax.line + 1;
  }

  /** After a fault in or before the root's own tag: the name that the root was going to have, if that is known. */
  get intendedRoot(): string {
    return this.#sax.tag?.name ?? this.#doctype;
  }

  write(text: string): void {
    this.#escaper.push(text);
    this.#checkLength();
  }

  end(): void {
    this.#escaper.end();
    if (this.#depth > 0) this.#fail("malformed", "the document ends before its root element closes; it was cut short");
    if (!this.#closed) this.#fail("malformed", "the document has no root element");
    this.#sax.close();
  }

  #feed(text: string): void {
    const parser = this.#sax;
    for (let at = 0; at < text.length; ) {
      const betweenElements = parser.position === this.#lastTagAt && this.#depth > 0 && this.#textDepth < 0;
      if (betweenElements) at = this.#skim(text, at);
      const end = text.indexOf(">", at) + 1 || text.length;
      parser.write(text.slice(at, end));
      at = end;
    }
  }

  /** Handles the plain elements from `start` on as sax would, and returns where they end. */
  #skim(text: string, start: number): number {
    const offset = this.#sax.position - start;
    let at = start;
    for (let element = plainElementAt(text, at); element; element = plainElementAt(text, at)) {
      this.#replay(element, offset);
      at = element.closed;
    }
    return at;
  }

  #replay({ blank, name, attributes, opened, closed, text, inside }: PlainElement, offset: number): void {
    const parser = this.#sax;
    this.#passBlank(blank);
    parser.startTagPosition = parser.position + blank.length + 1;
    parser.position = offset + opened;
    this.#open(name, plainAttributes(attributes));
    for (const leaf of inside?.leaves ?? []) this.#replay(leaf, offset);
    if (inside) this.#passBlank(inside.blank);
    else if (this.#textDepth >= 0) this.#text += text;
    parser.position = offset + closed;
    this.#close();
  }

  #passBlank(blank: string): void {
    if (blank === "") return;
    if (this.#textDepth >= 0) this.#text += blank;
    for (let at = blank.indexOf("\n"); at >= 0; at = blank.indexOf("\n", at + 1)) this.#sax.line++;
  }

  #open(qualified: string, attributes: Record<string, string>): void {
    if (this.#closed) this.#fail("malformed", "not well-formed XML: a second root element");
    this.#passTag();
    const depth = this.#depth++;
    if (depth >= MAX_DEPTH) this.#fail("limit-exceeded", `elements are nested more than ${MAX_DEPTH} deep`);
    const openLength = (this.#openLength[depth] ?? 0) + this.#sax.position - this.#sax.startTagPosition;
    if (openLength > MAX_TEXT) this.#tooLong();
    this.#openLength[depth + 1] = openLength;
    for (const attribute in attributes) {
      if (!attribute.startsWith("xmlns") || (attribute.length > 5 && attribute[5] !== ":")) continue;
      if (this.#scope.depth !== depth) {
        this.#scope = { depth, prefixes: Object.create(this.#scope.prefixes), outer: this.#scope };
      }
      this.#scope.prefixes[attribute.slice(6)] = attributes[attribute];
    }
    const colon = qualified.indexOf(":");
    const prefix = colon < 0 ? "" : qualified.slice(0, colon);
    const name = colon < 0 ? qualified : qualified.slice(colon + 1);
    if (this.#handler.open({ namespace: this.#scope.prefixes[prefix], prefix, name, attributes, depth })) {
      this.#textDepth = depth;
      this.#text = "";
    }
  }

  #close(): void {
    this.#passTag();
    const depth = --this.#depth;
    if (this.#scope.depth === depth && this.#scope.outer) this.#scope = this.#scope.outer;
    const wanted = depth === this.#textDepth;
    if (wanted) this.#textDepth = -1;
    this.#closed = depth === 0;
    this.#handler.close(depth, wanted ? this.#text : "");
  }

  #passTag(): void {
    this.#checkLength();
    this.#lastTagAt = this.#sax.position;
  }

  #checkLength(): void {
    if (this.#sax.position - this.#lastTagAt > MAX_TEXT) this.#tooLong();
  }

  #tooLong(): never {
    this.#fail("limit-exceeded", `a text or tag is longer than ${formatCount(MAX_TEXT)} characters`);
  }

  #fail(code: string, message: string): never {
    throw new XmlError(code, printable(message.slice(0, 200)), this.line);
  }
}

import { createRequire } from "node:module";
import type Sax from "sax";
import type { Code } from "../../core/codes.js";
import { formatCount } from "../../core/text.js";
import { AmpersandEscaper } from "./ampersands.js";
import { UNDECODABLE } from "./decoders.js";
import { ParseError, type XmlError } from "./errors.js";
import { describeJunk, LeadFilter, trailingJunk } from "./margins.js";
import { type PlainElement, plainAttributes, plainElementAt } from "./plain.js";
import { lineBreaksIn, localName, type RecordSkipper, type Records } from "./records.js";
import { Recovery } from "./recovery.js";
import { hasWords } from "./stray.js";

// An import would first scan its source for exports, which takes ten times as long as loading it.
const sax: typeof Sax = createRequire(import.meta.url)("sax");
const SAX_STATES = (sax as unknown as { STATE: Record<number, string> }).STATE;

/** What sax's types leave out. */
interface SaxFields {
  state: number;
  attribValue: string;
}

export const MAX_DEPTH = 100;
/** The most characters in the tags that are open at one time, with their attributes, or in the text of one element. */
export const MAX_TEXT = 1_000_000;
/** Of one entry, or of a document's root. */
export const MAX_LINKS = 10_000;
export const MAX_LINK_TEXT = 5_000_000;
/** How far the end of a broken record is looked for. */
const MAX_SKIPPED = 20 * MAX_TEXT;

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
  /** Where a fault costs one record and not the document. It may be set while the document is read. */
  readonly records?: Records;
  /** For a handler that copies elements: all text, and each comment and processing instruction as markup. */
  text?(text: string): void;
  markup?(markup: string): void;
  /** What to read in place of a numeric character reference. Undefined leaves it as it is. */
  reference?(code: number): string | undefined;
  /** There are words between the records, or without those, directly below the root. */
  stray?(text: string): void;
  /** The text is not XML as it stands, but what it means is plain. */
  repaired(code: Code, message: string, line: number): void;
}

interface Scope {
  depth: number;
  prefixes: Record<string, string | undefined>;
  outer?: Scope;
}

/**
 * sax with the checks that it leaves out: exactly one root, closed, within limits. Declared entities are never
 * expanded.
 * Namespaces are resolved here because sax's own mode is far slower and refuses an undeclared prefix.
 */
export class XmlParser {
  #sax: Sax.SAXParser;
  readonly #handler;
  readonly #lead;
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
  /** Of the open elements, by depth. */
  readonly #names: string[] = [];
  readonly #recovery = new Recovery(this.#names);
  #skipper: RecordSkipper | undefined;
  /** While a record is skipped, the pieces between its ampersands are gathered, as there may be millions. */
  #escaped = "";
  /** What follows the root. */
  #trail = "";

  constructor(handler: XmlHandler) {
    this.#handler = handler;
    this.#lead = new LeadFilter((code, message, line) => handler.repaired(code, message, line));
    this.#escaper = new AmpersandEscaper(
      (text) => {
        this.#escaped += text;
        if (!this.#skipper || text.includes(">")) this.#feedEscaped();
      },
      (token) => {
        if (this.#repairedLine === this.line || this.#skipper || this.#depth === 0) return;
        this.#repairedLine = this.line;
        if (token === "&")
          handler.repaired("bare-ampersand", 'A bare "&" is not XML, and was read as "&amp;"', this.line);
        else handler.repaired("html-entity", `"${token}" is not XML, and was read as in HTML`, this.line);
      },
      handler.reference?.bind(handler),
    );
    this.#sax = this.#saxWithin([]);
  }

  get line(): number {
    return this.#sax.line + 1;
  }

  /** After a fault in or before the root's own tag: the name that the root was going to have, if that is known. */
  get intendedRoot(): string {
    return this.#sax.tag?.name ?? this.#doctype;
  }

  /** What a prefix stands for in the element that is open. */
  namespaceOf(prefix: string): string | undefined {
    return this.#scope.prefixes[prefix];
  }

  write(text: string): void {
    this.#escaper.push(this.#lead.push(text));
    this.#feedEscaped();
  }

  /** For a fault that the handler finds between two writes. It costs the record that is open, and else is thrown. */
  reject(fault: XmlError): void {
    this.#feed(this.#recover(fault, ""));
  }

  end(): void {
    this.#escaper.push(this.#lead.end());
    this.#escaper.end();
    this.#feedEscaped();
    if (this.#skipper) throw this.#skipper.fault;
    if (this.#depth > 0) this.#fail("malformed", "the document ends before its root element closes; it was cut short");
    if (!this.#closed) this.#fail("malformed", "the document has no root element");
    const junk = trailingJunk(this.#trail);
    if (junk === "") return;
    this.#sax.line += lineBreaksIn(this.#trail.slice(0, -junk.length));
    const own = [localName(this.#names[0] ?? ""), ...(this.#handler.records?.names ?? [])];
    for (const [, name = ""] of junk.matchAll(/<([^\s<>/]+)/g)) {
      if (name === "?xml" || own.includes(localName(name)))
        this.#fail("malformed", "not well-formed XML: a second root element");
    }
    const message = `${describeJunk(junk)} comes after the document, and was skipped`;
    this.#handler.repaired("trailing-text", message, this.line);
  }

  /** A sax parser in which these elements are open. */
  #saxWithin(names: readonly string[]): Sax.SAXParser {
    const parser = sax.parser(true, { strictEntities: true } as Sax.SAXOptions);
    // sax's own size check depends on where chunks end; #checkLength replaces it.
    Object.assign(parser, { bufferCheckPosition: Number.POSITIVE_INFINITY });
    parser.write(names.map((name) => `<${name}>`).join(""));
    this.#lastTagAt = parser.position;
    parser.onerror = (error) => {
      const [cause = ""] = error.message.split("\n");
      this.#fail("malformed", `not well-formed XML: ${EXPLANATIONS.get(cause) ?? cause}`);
    };
    parser.ondoctype = (text) => {
      this.#doctype = /\S+/.exec(text)?.[0] ?? "";
      for (const [, name = ""] of text.matchAll(/<!ENTITY\s+(\w+)/g)) this.#escaper.declared.add(name);
    };
    parser.onopentag = (tag) => this.#open(tag.name, (tag as Sax.Tag).attributes);
    parser.onclosetag = () => this.#close();
    parser.oncomment = (text) => this.#handler.markup?.(`<!--${text}-->`);
    parser.onprocessinginstruction = ({ name, body }) => this.#handler.markup?.(`<?${name}${body && ` ${body}`}?>`);
    parser.ontext = parser.oncdata = (text) => {
      this.#handler.text?.(text);
      if (this.#textDepth < 0) {
        if (this.#depth === (this.#handler.records?.depth ?? 1) && hasWords(text)) this.#handler.stray?.(text.trim());
        return;
      }
      this.#text += text;
      if (this.#text.length > MAX_TEXT) this.#tooLong();
    };
    return parser;
  }

  #feedEscaped(): void {
    const text = this.#escaped;
    this.#escaped = "";
    this.#feed(text);
  }

  #feed(text: string): void {
    for (let rest = text; rest !== ""; ) {
      if (this.#skipper) rest = this.#skip(this.#skipper, rest);
      else if (!this.#closed) rest = this.#parse(rest);
      else {
        this.#trail += rest;
        if (this.#trail.length > MAX_TEXT) this.#tooLong();
        return;
      }
    }
  }

  /** Returns what is left when the root has closed, or a record has proved broken. */
  #parse(all: string): string {
    const parser = this.#sax;
    const start = parser.position;
    const bad = all.indexOf(UNDECODABLE);
    const text = bad < 0 ? all : all.slice(0, bad);
    try {
      for (let at = 0; at < text.length; ) {
        const betweenElements = parser.position === this.#lastTagAt && this.#depth > 0 && this.#textDepth < 0;
        if (betweenElements) at = this.#skim(text, at);
        const end = text.indexOf(">", at) + 1 || text.length;
        parser.write(text.slice(at, end));
        at = end;
        if (this.#closed) return all.slice(at);
        if (parser.position !== this.#lastTagAt) this.#checkUnfinished();
      }
      if (bad >= 0) this.#fail("malformed", "it has bytes that are not valid in its encoding; save it as UTF-8");
    } catch (error) {
      const stop = parser.position - start;
      return this.#recover(error, this.#recovery.lastTag + all.slice(0, stop)) + all.slice(stop);
    }
    this.#recovery.passed(text);
    return "";
  }

  #checkUnfinished(): void {
    this.#checkLength();
    const { records } = this.#handler;
    if (records) this.#recovery.checkAttribute(records, (this.#sax as unknown as SaxFields).attribValue, this.line);
  }

  /** Begins to skip, or throws. `read` ends where the fault was found; what must be looked at again of it is returned. */
  #recover(fault: unknown, read: string): string {
    const { records } = this.#handler;
    if (!records) throw fault;
    const state = SAX_STATES[(this.#sax as unknown as SaxFields).state] ?? "";
    const { skipper, again } = this.#recovery.skip(records, fault, { read, depth: this.#depth, state });
    this.#skipper = skipper;
    this.#sax.line -= lineBreaksIn(again);
    this.#depth = records.depth;
    while (this.#scope.depth >= records.depth && this.#scope.outer) this.#scope = this.#scope.outer;
    this.#textDepth = -1;
    this.#text = "";
    records.skipped(skipper.fault);
    return again;
  }

  #skip(skipper: RecordSkipper, text: string): string {
    const rest = skipper.push(text);
    if (skipper.length > MAX_SKIPPED) throw skipper.fault;
    if (rest === undefined) return "";
    const line = this.#sax.line + skipper.lines;
    this.#sax = this.#saxWithin(this.#names.slice(0, this.#depth));
    this.#sax.line = line;
    this.#skipper = undefined;
    return rest;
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
    else if (text !== "") this.#passText(text);
    parser.position = offset + closed;
    this.#close();
  }

  #passText(text: string): void {
    this.#handler.text?.(text);
    if (this.#textDepth >= 0) this.#text += text;
  }

  #passBlank(blank: string): void {
    if (blank === "") return;
    this.#passText(blank);
    for (let at = blank.indexOf("\n"); at >= 0; at = blank.indexOf("\n", at + 1)) this.#sax.line++;
  }

  #open(qualified: string, attributes: Record<string, string>): void {
    this.#passTag();
    const depth = this.#depth;
    const colon = qualified.indexOf(":");
    const prefix = colon < 0 ? "" : qualified.slice(0, colon);
    const name = colon < 0 ? qualified : qualified.slice(colon + 1);
    const { records } = this.#handler;
    const named = records?.names.includes(name) === true;
    if (named && depth > records.depth)
      this.#recovery.checkNested(records, qualified, depth, this.#textDepth >= 0, this.line);
    this.#names[this.#depth++] = qualified;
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
    if (this.#handler.open({ namespace: this.#scope.prefixes[prefix], prefix, name, attributes, depth })) {
      this.#textDepth = depth;
      this.#text = "";
    }
    if (named && depth === records.depth) this.#recovery.enterRecord();
  }

  #close(): void {
    this.#passTag();
    const depth = --this.#depth;
    if (this.#scope.depth === depth && this.#scope.outer) this.#scope = this.#scope.outer;
    const wanted = depth === this.#textDepth;
    if (wanted) this.#textDepth = -1;
    this.#closed = depth === 0;
    this.#handler.close(depth, wanted ? this.#text : "");
    if (depth === this.#handler.records?.depth) this.#recovery.leaveRecord();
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

  #fail(code: Code, message: string): never {
    throw new ParseError(code, message, this.line);
  }
}

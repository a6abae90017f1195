// Reads one response, as a stream. A broken record costs only itself.
import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { formatCount, parseCount, quoted } from "../../core/text.js";
import type { Bytes } from "../../formats/xml/decode.js";
import { documentText, withLine } from "../../formats/xml/document-text.js";
import { XmlError } from "../../formats/xml/errors.js";
import { MAX_TEXT, type XmlElement, type XmlHandler, XmlParser } from "../../formats/xml/parser.js";
import type { Records } from "../../formats/xml/records.js";
import { isErrorMarkup } from "../../formats/xml/stray.js";
import { asContent, asPlainText, FORBIDDEN, isAllowed, REPLACEMENT, STAND_INS } from "./characters.js";
import { type Mention, roleOf, urlIn } from "./landing-page.js";
import { ElementCopy, type Header, type Namespaces, recordDocument } from "./record.js";

const MAX_RECORD = 20 * MAX_TEXT;
/** Of a record's sets and URLs, and of the fields of anything else. */
const MAX_REPEATS = 10_000;

/** By verb, the elements of its list. */
const ENTRIES = new Map([
  ["GetRecord", "record"],
  ["ListRecords", "record"],
  ["ListIdentifiers", "header"],
  ["ListSets", "set"],
  ["ListMetadataFormats", "metadataFormat"],
]);

/** A record or a header, or by its `fields` a set or a format. */
export interface Entry extends Header {
  fields: Map<string, string>;
  /** Of a record that is not deleted. */
  document?: string;
  mentions: Mention[];
}

export interface ResponseOptions {
  charset?: string;
  onProblem(code: Code, message: string, line: number): void;
}

const notOaiPmh = (root: string): RsmirrorError =>
  new RsmirrorError("not-oai-pmh", `the answer is ${/^html$/i.test(root) ? "an HTML page, " : ""}not OAI-PMH`);

export class Response implements XmlHandler, Namespaces {
  /** Whether the root is that of a response. */
  recognised = false;
  /** The verb that is answered. */
  verb: string | undefined;
  /** The `responseDate`, and what `Identify` says. */
  readonly fields = new Map<string, string>();
  error: { code: string; message: string } | undefined;
  /** Empty at the end of a list, and missing if the list was never split. */
  token: string | undefined;
  completeListSize: number | undefined;
  /** The first fault that may have cost an entry. */
  flaw: XmlError | undefined;
  records: Records | undefined;
  readonly #options;
  readonly #parser: XmlParser = new XmlParser(this);
  /** The open elements. */
  readonly #path: XmlElement[] = [];
  #ready: Entry[] = [];
  #entry: Entry | undefined;
  #parts = "";
  #copy: ElementCopy | undefined;
  #mention: { depth: number; related: boolean; text: string } | undefined;

  constructor(options: ResponseOptions) {
    this.#options = options;
  }

  /** If this throws, the entries that it has given are whole all the same. */
  async *entries(input: Bytes): AsyncGenerator<Entry[]> {
    const parser = this.#parser;
    const onGuess = (code: Code, message: string, line = parser.line): void => this.repaired(code, message, line);
    try {
      for await (const text of documentText(input, { charset: this.#options.charset, onGuess })) {
        parser.write(text.replace(FORBIDDEN, (character) => this.#replaced(character.charCodeAt(0))));
        if (this.#ready.length > 0) yield this.#ready.splice(0);
      }
      parser.end();
    } catch (error) {
      const root = parser.intendedRoot;
      const foreign = !this.recognised && error instanceof XmlError && !root.endsWith("OAI-PMH");
      const fault = foreign ? notOaiPmh(root) : withLine(error, parser.line);
      if (this.#ready.length > 0) yield this.#ready.splice(0);
      throw fault;
    }
    if (this.#ready.length > 0) yield this.#ready.splice(0);
  }

  open(element: XmlElement): boolean {
    const { name, depth, attributes } = element;
    const path = this.#path;
    path.length = depth;
    if (depth >= 4 && this.#isInPart()) this.#openInPart(element);
    else if (depth === 0 && name !== "OAI-PMH") throw notOaiPmh(name);
    else if (depth === 0) this.recognised = true;
    else if (depth === 1 && (name === "Identify" || ENTRIES.has(name))) this.#openList(name);
    else if (depth === 2 && this.records && path[1]?.name === this.verb) this.#openEntry(element);
    else if (depth === 3 && (name === "metadata" || name === "about")) this.#parts += `<${name}>`;
    path.push(element);
    if (this.#copy) return false;
    if (name === "header" && this.#entry) this.#entry.deleted = attributes.status?.trim() === "deleted";
    return this.#isField(depth, name);
  }

  close(depth: number, raw: string): void {
    const element = this.#path[depth] as XmlElement;
    this.#path.length = depth;
    if (this.#copy) this.#closeInPart(element, this.#copy);
    else this.#closeInEnvelope(element, asPlainText(raw).trim());
  }

  #closeInEnvelope({ name, attributes, depth }: XmlElement, text: string): void {
    const entry = this.#entry;
    if (entry && depth === 2) this.#closeEntry(entry, name);
    else if (depth === 3 && (name === "metadata" || name === "about")) this.#parts += `</${name}>\n`;
    else if (entry && this.#path.at(-1)?.name === "header") {
      if (name === "identifier" || name === "datestamp") entry[name] ||= text;
      else if (name === "setSpec" && text !== "") this.#grow(entry.sets.push(text) * (MAX_RECORD / MAX_REPEATS));
    } else if (name === "error" && depth === 1) this.error ??= { code: attributes.code?.trim() ?? "", message: text };
    else if (name === "resumptionToken" && depth <= 2) {
      this.token = text;
      this.completeListSize = parseCount(attributes.completeListSize ?? "") ?? this.completeListSize;
    } else if (text !== "") {
      const fields = entry?.fields ?? this.fields;
      if (fields.size < 100 && !fields.has(name)) fields.set(name, text);
    }
  }

  text(text: string): void {
    if (this.#copy) {
      this.#copy.markup(asContent(text));
      if (this.#mention) this.#mention.text += text;
      this.#grow(this.#parts.length + this.#copy.length);
    } else if (this.#path.length === 4 && this.#isInPart() && text.trim() !== "") {
      // Some providers send their metadata escaped, as text.
      this.#parts += asContent(text);
      this.#grow(this.#parts.length);
    }
  }

  markup(markup: string): void {
    if (!this.#copy || /^<\?xml[\s?]/i.test(markup)) return;
    this.#copy.markup(asPlainText(markup));
    this.#grow(this.#parts.length + this.#copy.length);
  }

  reference(code: number): string | undefined {
    return STAND_INS.get(code) ?? (Number.isNaN(code) || isAllowed(code) ? undefined : this.#replaced(code));
  }

  stray(text: string): void {
    if (this.#path[1]?.name === this.verb && this.records) this.#lost(`${quoted(text)} stands among its entries`);
  }

  repaired(code: Code, message: string, line: number): void {
    this.#options.onProblem(code, message, line);
  }

  namespaceOf(prefix: string): string | undefined {
    return this.#parser.namespaceOf(prefix);
  }

  onUndeclared(prefix: string): void {
    const message = `The prefix ${quoted(prefix)} is not declared, and is given a namespace in the record's file`;
    this.repaired("undeclared-prefix", message, this.#parser.line);
  }

  #replaced(code: number): string {
    const message = `U+${code.toString(16).toUpperCase().padStart(4, "0")} is not allowed in XML, and was read as U+FFFD`;
    this.repaired("forbidden-character", message, this.#parser.line);
    return REPLACEMENT;
  }

  #isInPart(): boolean {
    const name = this.#entry && this.#path[3]?.name;
    return name === "metadata" || name === "about";
  }

  /** Whether its text is wanted. */
  #isField(depth: number, name: string): boolean {
    if (depth === 1) return name !== this.verb;
    if (!this.#entry) return depth === 2 && name !== "description";
    if (this.#path[depth - 1]?.name === "header") return true;
    return depth === 3 && this.#path[2]?.name !== "record" && name !== "setDescription";
  }

  #openList(verb: string): void {
    const entry = ENTRIES.get(verb);
    this.verb = verb;
    if (entry === undefined) return;
    const skipped = (fault: XmlError): void => {
      this.#entry = this.#copy = this.#mention = undefined;
      this.#path.length = 2;
      this.#lost(fault);
    };
    this.records = { names: [entry, "resumptionToken"], depth: 2, payloads: ["metadata", "about"], skipped };
  }

  #openEntry({ name }: XmlElement): void {
    if (isErrorMarkup(name)) this.#lost(`a <${name}> stands among its entries`);
    if (name !== this.records?.names[0]) return;
    this.#entry = { identifier: "", datestamp: "", sets: [], deleted: false, fields: new Map(), mentions: [] };
    this.#parts = "";
  }

  #closeEntry(entry: Entry, name: string): void {
    this.#entry = undefined;
    if (name === "record" && !entry.deleted) entry.document = recordDocument(entry, this.#parts);
    if (entry.identifier !== "" || (name !== "record" && name !== "header")) this.#ready.push(entry);
    else this.#lost("a record has no identifier");
  }

  #openInPart(element: XmlElement): void {
    this.#copy ??= new ElementCopy(this);
    this.#copy.open(element);
    this.#grow(this.#parts.length + this.#copy.length);
    const role = this.#path[3]?.name === "metadata" && roleOf(element, this.#path);
    this.#mention = role ? { depth: element.depth, related: role === "related", text: "" } : undefined;
  }

  #closeInPart(element: XmlElement, copy: ElementCopy): void {
    const mention = this.#mention;
    const url = mention?.depth === element.depth && urlIn(asPlainText(mention.text).trim(), element);
    const { mentions } = this.#entry as Entry;
    if (url && mentions.length < MAX_REPEATS) mentions.push({ url, related: mention.related });
    this.#mention = undefined;
    const whole = copy.close();
    if (whole === undefined) return;
    this.#parts += whole;
    this.#copy = undefined;
  }

  #grow(length: number): void {
    if (length <= MAX_RECORD) return;
    const limits = `${formatCount(MAX_RECORD)} characters or ${formatCount(MAX_REPEATS)} sets`;
    throw new XmlError("limit-exceeded", `a record has more than ${limits}`, this.#parser.line);
  }

  #lost(cause: XmlError | string): void {
    const fault = typeof cause === "string" ? new XmlError("malformed", cause, this.#parser.line) : cause;
    this.flaw ??= fault;
    this.repaired("unusable-record", fault.message, fault.line);
  }
}

/** Whether a document begins as a response does. */
export async function isResponse(input: Bytes): Promise<boolean> {
  const response = new Response({ onProblem() {} });
  try {
    for await (const _ of response.entries(input)) break;
  } catch (error) {
    survivable(error);
  }
  return response.recognised;
}

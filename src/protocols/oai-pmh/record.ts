// Writes a record as a document of its own. Its bytes depend on the record alone, and not on the response around it.
import type { XmlElement } from "../../formats/xml/parser.js";
import { asAttribute, asContent } from "./characters.js";

export const OAI_NAMESPACE = "http://www.openarchives.org/OAI/2.0/";

/** For a provider that uses a prefix without declaring it. */
const USUAL_NAMESPACES = new Map([
  ["dc", "http://purl.org/dc/elements/1.1/"],
  ["dcterms", "http://purl.org/dc/terms/"],
  ["oai_dc", `${OAI_NAMESPACE}oai_dc/`],
  ["xlink", "http://www.w3.org/1999/xlink"],
  ["xsi", "http://www.w3.org/2001/XMLSchema-instance"],
]);
/** An attribute's value may be a qualified name, as that of `xsi:type` is. */
const QUALIFIED = /^([A-Za-z_][\w.-]*):[A-Za-z_][\w.-]*$/;

export interface Header {
  identifier: string;
  datestamp: string;
  sets: string[];
  deleted: boolean;
}

export interface Namespaces {
  namespaceOf(prefix: string): string | undefined;
  onUndeclared(prefix: string): void;
}

const declaredBy = (attribute: string): string | undefined =>
  attribute === "xmlns" || attribute.startsWith("xmlns:") ? attribute.slice(6) : undefined;

/** Copies one element. Its start tag gets the namespaces that it inherits and uses, in the order of their prefixes. */
export class ElementCopy {
  /** All after the namespaces of the start tag. */
  #rest = "";
  #name = "";
  /** Whether the last start tag still lacks its `>`. */
  #inTag = false;
  readonly #open: string[] = [];
  readonly #top = new Map<string, string>();
  /** The declarations of the open elements below the top one. */
  readonly #inner: { prefix: string; level: number }[] = [];
  readonly #namespaces;

  constructor(namespaces: Namespaces) {
    this.#namespaces = namespaces;
  }

  get length(): number {
    return this.#rest.length;
  }

  open({ prefix, name, attributes }: XmlElement): void {
    const qualified = prefix === "" ? name : `${prefix}:${name}`;
    const level = this.#open.push(qualified) - 1;
    if (level === 0) this.#name = qualified;
    else this.#rest += this.#inTag ? `><${qualified}` : `<${qualified}`;
    this.#inTag = true;
    for (const attribute in attributes) {
      const value = attributes[attribute] as string;
      const declared = declaredBy(attribute);
      if (declared !== undefined && level === 0) this.#top.set(declared, value);
      else this.#rest += ` ${attribute}="${asAttribute(value)}"`;
      if (declared !== undefined && level > 0) this.#inner.push({ prefix: declared, level });
    }
    this.#use(prefix, true);
    for (const attribute in attributes) {
      if (declaredBy(attribute) !== undefined) continue;
      const colon = attribute.indexOf(":");
      if (colon > 0) this.#use(attribute.slice(0, colon), true);
      const inValue = QUALIFIED.exec(attributes[attribute] as string)?.[1];
      if (inValue) this.#use(inValue, false);
    }
  }

  markup(markup: string): void {
    this.#rest += this.#inTag ? `>${markup}` : markup;
    this.#inTag = false;
  }

  /** Returns the copy when its top element closes. */
  close(): string | undefined {
    const qualified = this.#open.pop();
    this.#rest += this.#inTag ? "/>" : `</${qualified}>`;
    this.#inTag = false;
    while (this.#inner.at(-1)?.level === this.#open.length) this.#inner.pop();
    if (this.#open.length > 0) return undefined;
    let start = `<${this.#name}`;
    for (const prefix of [...this.#top.keys()].sort())
      start += ` xmlns${prefix && `:${prefix}`}="${asAttribute(this.#top.get(prefix) as string)}"`;
    return start + this.#rest;
  }

  #use(prefix: string, needed: boolean): void {
    if (this.#top.has(prefix) || prefix === "xml" || prefix === "xmlns") return;
    if (this.#inner.some((declared) => declared.prefix === prefix)) return;
    const namespace = this.#namespaces.namespaceOf(prefix);
    if (namespace !== undefined) this.#top.set(prefix, namespace);
    else if (needed) {
      this.#namespaces.onUndeclared(prefix);
      this.#top.set(prefix, USUAL_NAMESPACES.get(prefix) ?? `urn:x-undeclared:${encodeURIComponent(prefix)}`);
    }
  }
}

/** `parts` are its `metadata` and `about` elements. */
export function recordDocument({ identifier, datestamp, sets }: Header, parts: string): string {
  const line = (name: string, text: string): string => `  <${name}>${asContent(text)}</${name}>\n`;
  const header =
    line("identifier", identifier) + line("datestamp", datestamp) + sets.map((set) => line("setSpec", set)).join("");
  return `<?xml version="1.0" encoding="UTF-8"?>\n<record xmlns="${OAI_NAMESPACE}">\n<header>\n${header}</header>\n${parts}</record>\n`;
}

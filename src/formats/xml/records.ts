// Finding the next record of a document after one that cannot be read.
import type { XmlError } from "./errors.js";

/** The parts of a document that stand each for itself, such as the entries of a list. */
export interface Records {
  /** Without a prefix. */
  names: readonly string[];
  depth: number;
  /** The children of a record that may hold any XML, and so elements of a record's name. */
  payloads?: readonly string[];
  /** Elements before the records, such as a title, without which the records mean the same. */
  labels?: readonly string[];
  /**
   * A record, or something between two, is passed over. The elements that are open at `depth` and below will never
   * close. The document is not whole, and absence from it means nothing.
   */
  skipped(fault: XmlError): void;
}

const TOKEN = /<!\[CDATA\[|<!--|\]\]>|-->|<(\/?)([^\s<>/!?]{1,200})(?:\s[^<>]{0,10000}?)?(\/?)>/g;
const CLOSERS: Record<string, string> = { "<![CDATA[": "]]>", "<!--": "-->" };
/** The longest token. */
export const MAX_TAG = 10_300;

export const localName = (qualified: string): string => qualified.slice(qualified.indexOf(":") + 1);

/** Passes over text up to the end of the broken record, the start of the next, or the end of them all. */
export class RecordSkipper {
  readonly fault: XmlError;
  /** How much has been passed over. */
  length = 0;
  lines = 0;
  readonly #records;
  readonly #parent;
  readonly #prefix;
  readonly #label;
  #closer;
  #held = "";
  /** The open payload, and how many elements of its name and of a record's are open from there on. */
  #payload: { name: string; open: number; records: number } | undefined;

  /** `open` has the names of the open elements from the root on. `closer` ends the comment or CDATA that we are in. */
  constructor(records: Records, fault: XmlError, open: readonly string[], closer?: string) {
    this.fault = fault;
    this.#records = records;
    this.#parent = open[records.depth - 1] ?? "";
    const sample = open[records.depth] ?? "";
    const named = records.names.includes(localName(sample)) ? sample : this.#parent;
    this.#prefix = named.slice(0, named.indexOf(":") + 1);
    this.#label = records.labels?.includes(localName(sample)) ? sample : undefined;
    this.#closer = closer;
    for (const name of open.slice(records.depth + 1)) this.#opens(name);
  }

  /** Returns the text from where parsing goes on, once that is found. */
  push(chunk: string): string | undefined {
    const text = this.#held + chunk;
    let scanned = 0;
    for (const { 0: token, 1: slash, 2: name, 3: empty, index } of text.matchAll(TOKEN)) {
      scanned = index + token.length;
      if (this.#closer !== undefined) {
        if (token.endsWith(this.#closer)) this.#closer = undefined;
      } else if (name === undefined) this.#closer = CLOSERS[token];
      else if (slash && name === this.#parent) return this.#pass(text, index);
      else if (slash) {
        if (name === this.#label || this.#closes(name)) return this.#pass(text, scanned);
      } else if (!this.#payload && this.#isRecord(name)) return this.#pass(text, index);
      else if (!empty) this.#opens(name);
    }
    this.#held = this.#pass(text, Math.max(scanned, text.length - MAX_TAG));
    return undefined;
  }

  #isRecord(name: string): boolean {
    return this.#records.names.some((record) => name === record || name === this.#prefix + record);
  }

  #opens(name: string): void {
    const payload = this.#payload;
    if (!payload) {
      if (this.#records.payloads?.includes(localName(name))) this.#payload = { name, open: 1, records: 0 };
    } else if (name === payload.name) payload.open++;
    else if (this.#isRecord(name)) payload.records++;
  }

  /** Whether this ends the record. */
  #closes(name: string): boolean {
    const payload = this.#payload;
    if (this.#isRecord(name)) return !payload || payload.records-- === 0;
    if (name === payload?.name && --payload.open === 0) this.#payload = undefined;
    return false;
  }

  #pass(text: string, end: number): string {
    this.length += end;
    this.lines += lineBreaksIn(text.slice(0, end));
    return text.slice(end);
  }
}

export function lineBreaksIn(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

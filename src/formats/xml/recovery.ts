// Whether a fault costs one record of a document, or the whole document.
import { ParseError, XmlError } from "./errors.js";
import { localName, MAX_TAG, RecordSkipper, type Records } from "./records.js";
import { isErrorMarkup } from "./stray.js";

class MisplacedRecord extends ParseError {}

/** Where the parser was when a fault showed. */
export interface FaultPlace {
  /** The text that ends there. It is empty for a fault that the handler found between two pieces of text. */
  read: string;
  /** How many elements were open. */
  depth: number;
  /** The name of sax's state. */
  state: string;
}

/** Follows a parser's way through the records of a document. */
export class Recovery {
  readonly #names;
  #inRecord = false;
  #sawRecord = false;
  #tag = "";

  /** `names` is the parser's own list of the open elements, by depth. */
  constructor(names: readonly string[]) {
    this.#names = names;
  }

  /** The end of the text that has been `passed`, from its last `<`. */
  get lastTag(): string {
    return this.#tag;
  }

  enterRecord(): void {
    this.#inRecord = this.#sawRecord = true;
  }

  leaveRecord(): void {
    this.#inRecord = false;
  }

  /** For each piece of text that was parsed without a fault. */
  passed(text: string): void {
    const tag = text.lastIndexOf("<");
    this.#tag = tag >= 0 ? text.slice(tag) : this.#tag + text;
    if (this.#tag.length > MAX_TAG) this.#tag = "";
  }

  /** Throws if an unfinished attribute has run past the end of its record. sax would read on into the next ones. */
  checkAttribute(records: Records, value: string, line: number): void {
    if (this.#inRecord && value.endsWith(`</${this.#names[records.depth]}>`))
      throw new ParseError("malformed", "not well-formed XML: an attribute lacks its closing quote", line);
  }

  /** Throws for a record that begins inside another that was never closed, or inside an error message. */
  checkNested(
    { depth: level, payloads }: Records,
    qualified: string,
    depth: number,
    inText: boolean,
    line: number,
  ): void {
    const names = this.#names;
    const misplaced = this.#inRecord
      ? qualified === names[level] &&
        (depth === level + 1 || (inText && !payloads?.includes(localName(names[level + 1] ?? ""))))
      : isErrorMarkup(names[level] ?? "") && this.#sawRecord;
    if (!misplaced) return;
    const message = `not well-formed XML: a <${names[level]}> is not closed before the next <${qualified}>`;
    throw new MisplacedRecord("malformed", message, line);
  }

  /** Begins to skip a record, or throws the fault if it costs more. `again` is text that was read, and is due again. */
  skip(records: Records, fault: unknown, place: FaultPlace): { skipper: RecordSkipper; again: string } {
    const { read, depth, state } = place;
    if (!(fault instanceof XmlError) || depth < records.depth) throw fault;
    const tag = read.slice(Math.max(0, read.lastIndexOf("<")));
    const misplaced = fault instanceof MisplacedRecord;
    const inStartTag = records.names.includes(localName(/^<([^\s/>]+)[^>]*>?$/.exec(tag)?.[1] ?? ""));
    // Before the first record lies what the document says of itself, without which the rest could be misread.
    const inLabel = depth > records.depth && records.labels?.includes(localName(this.#names[records.depth] ?? ""));
    const between = fault instanceof ParseError && (this.#sawRecord || inStartTag || inLabel);
    if (!this.#inRecord && !misplaced && !between) throw fault;
    const closer = state.startsWith("CDATA") ? "]]>" : state.startsWith("COMMENT") ? "-->" : undefined;
    const open = this.#names.slice(0, depth);
    const skipper = new RecordSkipper(records, fault, open, closer && !read.endsWith(closer) ? closer : undefined);
    // The tag at which the fault showed may be the very one to go on from.
    const again = !closer && (misplaced || /^<(\/[^>]*>?)?$/.test(tag)) && tag.length <= MAX_TAG ? tag : "";
    this.#inRecord = false;
    this.#tag = "";
    return { skipper, again };
  }
}

// The SOAP messages of the SURE profile of SUSHI.
import { RsmirrorError, withCode } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { type Bytes, decodeText } from "../formats/xml/decode.js";
import { UNDECODABLE } from "../formats/xml/decoders.js";
import { XmlError } from "../formats/xml/errors.js";
import { escapeXml } from "../formats/xml/escape.js";
import { type XmlElement, type XmlHandler, XmlParser } from "../formats/xml/parser.js";
import type { Records } from "../formats/xml/records.js";
import { ContextObject, CTX_NAMESPACES } from "./events.js";
import { plainEventAt } from "./plain-events.js";

const SUSHI = "http://www.niso.org/schemas/sushi";
const ENVELOPE = `<?xml version="1.0" encoding="UTF-8"?>\n<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/"><soap:Body>\n`;
const ENVELOPE_END = "</soap:Body></soap:Envelope>\n";
const MAX_EXCEPTIONS = 100;
const EVENT_END = /<\/(?:[\w.-]+:)?context-object>/g;

export const XML_TYPE = "text/xml; charset=utf-8";
export const REPORT_NAME = "Daily Report v1";
export const RESPONSE_END = `</ReportResponse>${ENVELOPE_END}`;

export interface Requestor {
  id: string;
  name: string;
  email: string;
}

export interface ReportRequest {
  /** To be echoed. */
  id?: string;
  requestor: Requestor;
  customerId: string;
  name: string;
  /** `urn:` and the name of the robot list. */
  release: string;
  begin: string;
  /** Not included. */
  end: string;
}

export interface SushiException {
  number: number;
  severity?: string;
  message: string;
  data?: string;
}

const leaf = (name: string, text: string | undefined): string =>
  text === undefined ? "" : `<${name}>${escapeXml(text)}</${name}>`;

function opening(root: string, { id, requestor, customerId, name, release, begin, end }: ReportRequest): string {
  return `${ENVELOPE}<${root} xmlns="${SUSHI}"${id === undefined ? "" : ` ID="${escapeXml(id)}"`}>
<Requestor>${leaf("ID", requestor.id)}${leaf("Name", requestor.name)}${leaf("Email", requestor.email)}</Requestor>
<CustomerReference>${leaf("ID", customerId)}</CustomerReference>
<ReportDefinition Name="${escapeXml(name)}" Release="${escapeXml(release)}">
<Filters><UsageDateRange>${leaf("Begin", begin)}${leaf("End", end)}</UsageDateRange></Filters>
</ReportDefinition>\n`;
}

export const requestXml = (request: ReportRequest): string =>
  `${opening("ReportRequest", request)}</ReportRequest>${ENVELOPE_END}`;

export const responseStart = (request: ReportRequest): string => opening("ReportResponse", request);

export const exceptionXml = ({ number, severity, message, data }: SushiException): string =>
  `<Exception>${leaf("Number", `${number}`)}${leaf("Severity", severity)}${leaf("Message", message)}${leaf("Data", data)}</Exception>\n`;

export const faultXml = (message: string): string =>
  `${ENVELOPE}<soap:Fault><faultcode>soap:Client</faultcode>${leaf("faultstring", message)}</soap:Fault>${ENVELOPE_END}`;

const LEAVES =
  /^(Requestor\/(ID|Name|Email)|CustomerReference\/ID|UsageDateRange\/(Begin|End)|Exception\/(Number|Severity|Message|Data)|Fault\/faultstring|Reason\/Text)$/;

/** A request or a response as it is read. Namespaces outside the events vary between servers, so names decide. */
export class Message implements XmlHandler {
  /** `ReportRequest`, `ReportResponse` or `Fault`, once that is known. */
  kind = "";
  /** Whether it has a `context-objects`, even an empty one. */
  hasEvents = false;
  /** What the `Report` holds instead. */
  otherReport: string | undefined;
  readonly exceptions: SushiException[] = [];
  /** What had to be guessed to read it, each kind once. */
  readonly guesses = new Set<string>();
  /** How many events could not be read. */
  skipped = 0;
  records: Records | undefined;
  readonly #onEvent;
  readonly #path: string[] = [];
  readonly #values = new Map<string, string>();
  #event: ContextObject | undefined;
  #eventDepth = -1;
  /** Lines that the parser has not seen. */
  #skippedLines = 0;

  constructor(onEvent?: (event: ContextObject) => void) {
    this.#onEvent = onEvent;
  }

  get fault(): string {
    return this.#values.get("Fault/faultstring") ?? this.#values.get("Reason/Text") ?? "";
  }

  get request(): ReportRequest {
    const value = (key: string): string => this.#values.get(key) ?? "";
    return {
      id: this.#values.get("ID"),
      requestor: { id: value("Requestor/ID"), name: value("Requestor/Name"), email: value("Requestor/Email") },
      customerId: value("CustomerReference/ID"),
      name: value("Name"),
      release: value("Release"),
      begin: value("UsageDateRange/Begin"),
      end: value("UsageDateRange/End"),
    };
  }

  async read(bytes: Bytes, options: { charset?: string; maxBytes: number; signal?: AbortSignal }): Promise<void> {
    const parser = new XmlParser(this);
    const onGuess = (message: string): void => void this.guesses.add(`[guessed-encoding] ${message}`);
    try {
      for await (const text of decodeText(bytes, { ...options, mark: true, onGuess })) {
        options.signal?.throwIfAborted();
        this.#feed(parser, text);
      }
      parser.end();
    } catch (error) {
      throw error instanceof XmlError
        ? new XmlError(error.code, error.message, error.line + this.#skippedLines)
        : error;
    }
    if (this.kind === "") throw new RsmirrorError("not-sushi", "its SOAP body holds no SUSHI message");
  }

  open(element: XmlElement): boolean {
    if (this.#event) return this.#event.open(element);
    const { name, depth, attributes, namespace } = element;
    const parent = this.#path[depth - 1];
    this.#path[depth] = name.slice(0, 100);
    if (depth === 0 && name !== "Envelope") {
      throw new RsmirrorError("not-sushi", `it is not a SOAP message: its root is ${quoted(name)}`);
    }
    if (parent === "Body" && /^(ReportRequest|ReportResponse|Fault)$/.test(name)) {
      this.kind = name;
      if (attributes.ID !== undefined) this.#values.set("ID", attributes.ID);
    } else if (parent === "Report" && depth === 4) {
      if (name === "context-objects" && CTX_NAMESPACES.includes(namespace ?? "")) this.#expectEvents(depth + 1);
      else this.otherReport = `${name} in ${namespace || "no namespace"}`;
    } else if (name === "context-object" && this.hasEvents) {
      this.#event = new ContextObject(element);
      this.#eventDepth = depth;
    } else if (name === "ReportDefinition") {
      for (const key of ["Name", "Release"]) this.#values.set(key, attributes[key]?.trim() ?? "");
    }
    return LEAVES.test(`${parent}/${name}`);
  }

  close(depth: number, text: string): void {
    if (this.#event) {
      if (depth > this.#eventDepth) this.#event.close(text);
      else {
        this.#onEvent?.(this.#event);
        this.#event = undefined;
      }
    } else if (this.#path[depth] === "Exception") this.#takeException();
    else if (text !== "") {
      this.#values.set(`${this.#path[depth - 1]}/${this.#path[depth]}`, text.trim().replace(/\s+/g, " "));
    }
  }

  repaired(code: string, message: string): void {
    this.guesses.add(withCode({ code, message }));
  }

  #expectEvents(depth: number): void {
    this.hasEvents = true;
    const skipped = (): void => {
      this.#event = undefined;
      this.skipped++;
    };
    this.records = { names: ["context-object"], depth, skipped };
  }

  #feed(parser: XmlParser, text: string): void {
    // Only the parser knows a bad byte.
    const plain = !text.includes(UNDECODABLE);
    let at = 0;
    for (;;) {
      EVENT_END.lastIndex = at;
      const found = EVENT_END.exec(text);
      if (!found) break;
      parser.write(text.slice(at, found.index));
      const inside = this.#event !== undefined;
      parser.write(found[0]);
      at = found.index + found[0].length;
      // Only if that very tag has closed an event is the parser between two, and not in a comment.
      if (plain && inside && !this.#event) at = this.#takePlainEvents(text, at);
    }
    parser.write(text.slice(at));
  }

  #takePlainEvents(text: string, start: number): number {
    let at = start;
    for (let plain = plainEventAt(text, at); plain; plain = plainEventAt(text, at)) {
      this.#onEvent?.(plain.object);
      at = plain.end;
    }
    for (let line = text.indexOf("\n", start); line >= 0 && line < at; line = text.indexOf("\n", line + 1))
      this.#skippedLines++;
    return at;
  }

  #takeException(): void {
    const [number = "", severity, message = "", data] = ["Number", "Severity", "Message", "Data"].map((name) => {
      const value = this.#values.get(`Exception/${name}`);
      this.#values.delete(`Exception/${name}`);
      return value;
    });
    if (!/^\d{1,9}$/.test(number)) throw new RsmirrorError("malformed", "it has an Exception without a Number");
    if (this.exceptions.push({ number: Number(number), severity, message, data }) > MAX_EXCEPTIONS) {
      throw new RsmirrorError("limit-exceeded", `it has more than ${MAX_EXCEPTIONS} exceptions`);
    }
  }
}

// Usage events as OpenURL ContextObjects, by the Knowledge Exchange guidelines and their OA-Statistik dialect.
import { digestOf } from "../core/hashes.js";
import { formatDatetime, parseDatetime } from "../core/time.js";
import { isHttp } from "../core/url.js";
import { escapeXml } from "../formats/xml/escape.js";
import type { XmlElement } from "../formats/xml/parser.js";

const CTX = "info:ofi/fmt:xml:xsd:ctx";
const DCTERMS = "http://dublincore.org/documents/2008/01/14/dcmi-terms/";
const REQUESTER_INFO = "http://dini.de/namespace/oas-requesterinfo";
/** The second is how the SURE profile's own example spells it. */
export const CTX_NAMESPACES = [CTX, "info:ofi/fmt:xml:xd:ctx"];
export const CONTEXT_OBJECTS = `<context-objects xmlns="${CTX}" xmlns:dcterms="${DCTERMS}">\n`;

const MAX_IDENTIFIERS = 20;
const MAX_FIELD = 8192;
const SUBNET = /^data:,(\d+\.\d+\.\d+\.0|[\da-f:]*::)$/i;
const PERSISTENT = /^https?:\/\/((dx\.)?doi\.org|hdl\.handle\.net)\//i;
/** The elements whose text matters, by the entity that they are in. */
const FIELDS = new Map([
  ["referent", new Set(["identifier"])],
  ["requester", new Set(["identifier", "hashed-ip", "hashed-session", "user-agent"])],
  ["service-type", new Set(["type", "format", "identifier", "fulltext", "abstract"])],
  ["administration", new Set(["status_code"])],
]);

export interface UsageEvent {
  time: number;
  /** Otherwise a view of the record page. */
  download: boolean;
  /** The lasting identifier, or else the URL. */
  item: string;
  url: string;
  /** A hash. Empty if the requester is unknown. */
  user: string;
  /** Whether `user` stands for a session rather than an address. */
  session: boolean;
  agent?: string;
}

/** Gathers one `context-object` from the elements inside it. */
export class ContextObject {
  /** Undefined if it cannot be read. */
  readonly time: number | undefined;
  /** Whether the time lacks its "T" or its zone. */
  irregularTime = false;
  readonly #depth;
  readonly #referents: string[] = [];
  readonly #requesters: string[] = [];
  #entity = "";
  #fields: Set<string> | undefined;
  #field = "";
  #download: boolean | undefined;
  #address = "";
  #session = "";
  #agent: string | undefined;
  #status = "";

  constructor({ attributes, depth }: Pick<XmlElement, "attributes" | "depth">) {
    this.time = parseDatetime(attributes.timestamp ?? "", () => {
      this.irregularTime = true;
    });
    this.#depth = depth;
  }

  /** COUNTER counts only requests that succeeded. */
  get succeeded(): boolean {
    return this.#status === "" || this.#status === "200" || this.#status === "304";
  }

  open({ name, depth }: Pick<XmlElement, "name" | "depth">): boolean {
    if (depth === this.#depth + 1) {
      this.#entity = name;
      this.#fields = FIELDS.get(name);
    }
    const wanted = this.#fields?.has(name) === true && (name !== "identifier" || depth === this.#depth + 2);
    this.#field = wanted ? name : "";
    return wanted;
  }

  close(raw: string): void {
    const field = this.#field;
    if (field === "") return;
    this.#field = "";
    const text = raw.trim().slice(0, MAX_FIELD);
    if (field === "user-agent") this.#agent = text;
    else if (field === "hashed-ip") this.#address = text;
    else if (field === "hashed-session") this.#session = text;
    else if (field === "status_code") this.#status = text;
    else if (this.#entity === "service-type") this.#readType(field, text);
    else {
      const identifiers = this.#entity === "referent" ? this.#referents : this.#requesters;
      if (text !== "" && identifiers.length < MAX_IDENTIFIERS) identifiers.push(text);
    }
  }

  /** Undefined if it does not say what was used, or how. */
  event(fallbackTime: number): UsageEvent | undefined {
    const referents = this.#referents;
    const url = referents.find((id) => isHttp(id) && !PERSISTENT.test(id)) ?? referents[0];
    if (url === undefined || this.#download === undefined) return undefined;
    const item =
      referents.find((id) => id.startsWith("oai:")) ??
      referents.find((id) => !isHttp(id) || PERSISTENT.test(id)) ??
      referents.find((id) => id !== url) ??
      url;
    const hashes = this.#requesters.filter((id) => !SUBNET.test(id));
    const who = this.#session || this.#address || (hashes.length > 0 ? hashes : this.#requesters).sort().join();
    // A repository that sends plain addresses must not get them stored.
    const user = who === "" ? "" : (/^(?:data:,)?([\da-f]{32,64})$/i.exec(who)?.[1]?.toLowerCase() ?? digestOf(who));
    const time = Math.floor(this.time ?? fallbackTime);
    return { time, download: this.#download, item, url, user, session: this.#session !== "", agent: this.#agent };
  }

  #readType(field: string, text: string): void {
    const type = field === "fulltext" || field === "abstract" ? (/^yes$/i.test(text) ? field : "") : text;
    if (/(?:objectFile|^fulltext)$/i.test(type)) this.#download = true;
    else if (/(?:descriptiveMetadata|metadataView|^abstract)$/i.test(type)) this.#download ??= false;
  }
}

export interface ProvidedEvent extends Omit<UsageEvent, "session" | "agent"> {
  id: string;
  agent: string;
  subnet?: string;
  referrer?: string;
  resolver: string;
}

export function contextObject(event: ProvidedEvent): string {
  const { id, time, download, item, url, user, subnet, agent, referrer, resolver } = event;
  const identifier = (text: string): string => `<identifier>${escapeXml(text)}</identifier>`;
  const byValue = (format: string, metadata: string): string =>
    `<metadata-by-val><format>${format}</format><metadata>${metadata}</metadata></metadata-by-val>`;
  const info = `<requesterinfo xmlns="${REQUESTER_INFO}"><user-agent>${escapeXml(agent)}</user-agent></requesterinfo>`;
  const type = `<dcterms:type>info:eu-repo/semantics/${download ? "objectFile" : "descriptiveMetadata"}</dcterms:type>`;
  return [
    `<context-object timestamp="${formatDatetime(time)}" identifier="${id}">`,
    `<referent>${identifier(url)}${item === url ? "" : identifier(item)}</referent>`,
    referrer ? `<referring-entity>${identifier(referrer)}</referring-entity>` : "",
    `<requester>${identifier(`data:,${user}`)}${subnet ? identifier(`data:,${subnet}`) : ""}`,
    `${byValue(REQUESTER_INFO, info)}</requester>`,
    `<service-type>${byValue(DCTERMS, type)}</service-type>`,
    `<resolver>${identifier(resolver)}</resolver></context-object>\n`,
  ].join("");
}

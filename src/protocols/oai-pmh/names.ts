// The URLs of a repository, of its sets and of its records, and the records' file names. All of this is stored format.
import { digestOf } from "../../core/hashes.js";

export type Arguments = Record<string, string | undefined>;

const ARGUMENT = /^(verb|metadataPrefix|set|from|until|identifier|resumptionToken)(=|$)/;

/** One metadata format of one set, or of the whole repository. */
export interface Scope {
  metadataPrefix: string;
  set?: string;
}

/** A URL without the protocol's arguments. Others may be a part of the base URL, as in `index.php?page=oai`. */
export function baseOf(typed: string): string {
  const { origin, pathname, search } = new URL(typed);
  const others = search
    .slice(1)
    .split("&")
    .filter((pair) => pair !== "" && !ARGUMENT.test(pair));
  return origin + pathname + (others.length > 0 ? `?${others.join("&")}` : "");
}

/** As the URL parser would leave it. */
const escaped = (value: string): string => encodeURIComponent(value).replaceAll("'", "%27");

export function requestUrl(base: string, verb: string, args: Arguments = {}): string {
  let url = `${base}${base.includes("?") ? "&" : "?"}verb=${verb}`;
  for (const name in args) {
    const value = args[name];
    if (value !== undefined) url += `&${name}=${escaped(value)}`;
  }
  return url;
}

export const setUrl = (base: string, { metadataPrefix, set }: Scope): string =>
  requestUrl(base, "ListRecords", { metadataPrefix, set });

export const recordUrl = (base: string, metadataPrefix: string, identifier: string): string =>
  requestUrl(base, "GetRecord", { metadataPrefix, identifier });

const readable = (text: string): string => encodeURIComponent(text.replace(/[^\p{L}\p{N}.-]+|^\./gu, "_"));

/** Gives `BASE/PREFIX/XX/IDENTIFIER.xml`, where XX is one of 256 directories. */
export function namerOf(base: string, metadataPrefix: string): (identifier: string) => string {
  const { origin, pathname, search } = new URL(base);
  const parts = [origin + pathname.replace(/\/+$/, ""), readable(search.slice(1)), readable(metadataPrefix)];
  const directory = parts.filter(Boolean).join("/");
  return (identifier) => `${directory}/${digestOf(identifier, 2)}/${readable(identifier)}.xml`;
}

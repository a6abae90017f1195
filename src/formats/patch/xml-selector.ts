// The selectors of RFC 5261: a small part of XPath, in which a name without a prefix is in the patch's default namespace.
import { createRequire } from "node:module";
import type { Document, Element, Node } from "@xmldom/xmldom";

// The package's types would bring in all of the browser's.
const xpath = createRequire(import.meta.url)("xpath") as {
  useNamespaces(prefixes: Record<string, string>): (expression: string, node: Node) => Node[];
};

const NAME = String.raw`[\p{L}_][\p{L}\p{N}\p{M}_.-]*`;
const QNAME = `${NAME}(?::${NAME})?`;
const LITERAL = `(?:'[^']*'|"[^"]*")`;
const PREDICATE = String.raw`\[\s*(?:\d+|(?:@?${QNAME}|\.)\s*=\s*${LITERAL})\s*\]`;
const ELEMENT = String.raw`(?:\*|${QNAME})(?:${PREDICATE})*`;
const LEAF = String.raw`(?:(?:text\(\)|comment\(\)|processing-instruction\(${LITERAL}?\))(?:\[\d+\])?|@${QNAME})`;
const START = String.raw`(?:id\(${LITERAL}\)(?:/|$)|/)?`;
/** Full XPath could make a selector take for ever. */
const GRAMMAR = new RegExp(`^${START}(?:${ELEMENT}/)*(?:${ELEMENT}|${LEAF})?$`, "u");
const TOKEN = new RegExp(String.raw`${LITERAL}|@?${QNAME}\(?`, "gu");
const DEFAULT_PREFIX = "_default";

export interface Target {
  node: Node;
  /** Set when it is this prefix's declaration on `node` that is meant. */
  prefix?: string;
}

/** The one node that the `sel` of a patch's operation locates. */
export function locate(document: Document, operation: Element): Target {
  const sel = operation.getAttribute("sel")?.trim() ?? "";
  const [, path = sel, prefix] = /^(.*)\/namespace::([^/]+)$/s.exec(sel) ?? [];
  if (path.length > 2000 || !GRAMMAR.test(path)) throw new Error(`"${sel}" is not a selector of RFC 5261`);
  const prefixes: Record<string, string> = { xml: "http://www.w3.org/XML/1998/namespace" };
  const expression = path.replace(TOKEN, (token) => {
    if (/^["']|\($/.test(token)) return token;
    const used = /^@?([^:]+):/.exec(token)?.[1];
    const namespace = used === undefined && token.startsWith("@") ? null : operation.lookupNamespaceURI(used ?? "");
    if (!namespace) return token;
    prefixes[used ?? DEFAULT_PREFIX] = namespace;
    return used === undefined ? `${DEFAULT_PREFIX}:${token}` : token;
  });
  const [node, ...more] = xpath.useNamespaces(prefixes)(expression, document);
  if (!node || more.length > 0) throw new Error(`"${sel}" does not locate exactly one node`);
  return { node, prefix };
}

// XML patch operations (RFC 5261).
import {
  type Attr,
  DOMParser,
  type Document,
  type Element,
  Node,
  onErrorStopParsing,
  XMLSerializer,
} from "@xmldom/xmldom";
import { formatCount } from "../../core/text.js";
import { TIME_LIMIT, withinTime } from "./time-limit.js";
import { locate, type Target } from "./xml-selector.js";

const XMLNS = "http://www.w3.org/2000/xmlns/";
/** Elements and attributes, in a document and its patches together. Each takes about 500 bytes as a node. */
const MAX_NODES = 100_000;
const DECLARATION = /^\ufeff?(?:<\?xml\s[^>]*\?>\s*)?/;

function parsed(text: string): Document {
  return new DOMParser({ onError: onErrorStopParsing }).parseFromString(
    text.replace(DECLARATION, "").trim(),
    "text/xml",
  );
}

function isElement(node: Node): node is Element {
  return node.nodeType === Node.ELEMENT_NODE;
}

function isBlank(node: Node | null): boolean {
  return node?.nodeType === Node.TEXT_NODE && node.nodeValue?.trim() === "";
}

/** A name from the patch, under the prefix that the document has for its namespace. */
function nameIn(
  scope: Node,
  { namespaceURI, prefix, localName }: Pick<Node, "namespaceURI" | "prefix" | "localName">,
  isAttribute: boolean,
): string {
  const own = prefix ? `${prefix}:${localName}` : `${localName}`;
  if (!namespaceURI || namespaceURI === XMLNS || scope.lookupNamespaceURI(prefix ?? "") === namespaceURI) return own;
  if (!isAttribute && scope.lookupNamespaceURI("") === namespaceURI) return `${localName}`;
  const other = scope.lookupPrefix(namespaceURI);
  return other ? `${other}:${localName}` : own;
}

function copyInto(document: Document, scope: Node, node: Node): Node {
  if (!isElement(node)) return document.importNode(node, true);
  const declaresItself = node.hasAttribute(node.prefix ? `xmlns:${node.prefix}` : "xmlns");
  const copy = document.createElementNS(node.namespaceURI, declaresItself ? node.tagName : nameIn(scope, node, false));
  for (const attribute of node.attributes)
    copy.setAttributeNS(attribute.namespaceURI, nameIn(scope, attribute, true), attribute.value);
  for (const child of node.childNodes) copy.appendChild(copyInto(document, declaresItself ? copy : scope, child));
  return copy;
}

function insert(document: Document, parent: Node | null, nodes: Iterable<Node>, before: Node | null): void {
  if (!parent) throw new Error("it adds beside a node that has no siblings");
  for (const node of [...nodes]) parent.insertBefore(copyInto(document, parent, node), before);
}

function add(document: Document, { node }: Target, operation: Element): void {
  const type = operation.getAttribute("type");
  const pos = operation.getAttribute("pos");
  const value = operation.textContent ?? "";
  if (!type) {
    if (pos === "before" || pos === "after")
      insert(document, node.parentNode, operation.childNodes, pos === "before" ? node : node.nextSibling);
    else insert(document, node, operation.childNodes, pos === "prepend" ? node.firstChild : null);
  } else if (!isElement(node)) throw new Error("it adds an attribute to something other than an element");
  else if (type.startsWith("namespace::")) node.setAttributeNS(XMLNS, `xmlns:${type.slice(11)}`, value);
  else {
    const [localName = "", prefix = null] = type.slice(1).split(":").reverse();
    const namespaceURI =
      prefix === "xml" ? "http://www.w3.org/XML/1998/namespace" : prefix && operation.lookupNamespaceURI(prefix);
    node.setAttributeNS(namespaceURI, nameIn(node, { namespaceURI, prefix, localName }, true), value);
  }
}

/** Gives everything under `element` that uses a prefix the namespace that it now stands for. */
function rebind(element: Element, prefix: string, namespaceURI: string): void {
  for (const named of [element, ...element.attributes])
    if (named.prefix === prefix) Object.assign(named, { namespaceURI });
  for (const child of element.childNodes)
    if (isElement(child) && !child.hasAttribute(`xmlns:${prefix}`)) rebind(child, prefix, namespaceURI);
}

function replace(document: Document, { node, prefix }: Target, operation: Element): void {
  const value = operation.textContent ?? "";
  const parent = node.parentNode;
  if (prefix !== undefined && isElement(node)) {
    node.setAttributeNS(XMLNS, `xmlns:${prefix}`, value);
    rebind(node, prefix, value);
  } else if (node.nodeType === Node.ATTRIBUTE_NODE) Object.assign(node, { value, nodeValue: value });
  else if (node.nodeType === Node.TEXT_NODE || node.nodeType === Node.CDATA_SECTION_NODE) node.textContent = value;
  else {
    const [replacement, ...more] = [...operation.childNodes].filter((child) => !isBlank(child));
    if (!parent || replacement?.nodeType !== node.nodeType || more.length > 0)
      throw new Error("it replaces a node by another kind");
    parent.replaceChild(copyInto(document, parent, replacement), node);
  }
}

function remove(document: Document, { node, prefix }: Target, operation: Element): void {
  const ws = operation.getAttribute("ws");
  if (prefix !== undefined && isElement(node)) node.removeAttribute(`xmlns:${prefix}`);
  else if (node.nodeType === Node.ATTRIBUTE_NODE) (node as Attr).ownerElement?.removeAttributeNode(node as Attr);
  else if (node === document.documentElement) throw new Error("it removes the root element");
  else {
    const beside = [
      (ws === "before" || ws === "both") && node.previousSibling,
      (ws === "after" || ws === "both") && node.nextSibling,
    ];
    for (const gone of [...beside.filter((other) => other !== false && isBlank(other)), node] as Node[])
      gone.parentNode?.removeChild(gone);
  }
}

const OPERATIONS = new Map([
  ["add", add],
  ["replace", replace],
  ["remove", remove],
]);

function checkSize(texts: string[]): void {
  let nodes = 0;
  for (const text of texts) {
    for (const _ of text.matchAll(/<[^/]|=\s*["']/g)) {
      if (++nodes > MAX_NODES) throw new Error(`there are more than ${formatCount(MAX_NODES)} elements and attributes`);
    }
  }
}

function* results(previous: string, patches: readonly string[]): Generator<string> {
  checkSize([previous, ...patches]);
  const document = parsed(previous);
  for (const operation of patches.flatMap((patch) =>
    [...(parsed(patch).documentElement?.childNodes ?? [])].filter(isElement),
  )) {
    const apply = OPERATIONS.get(operation.localName ?? "");
    if (!apply) throw new Error(`<${operation.tagName}> is not a patch operation`);
    const target = locate(document, operation);
    const around = target.node.parentNode ?? target.node;
    apply(document, target, operation);
    // Later selectors count text nodes as if neighbours had merged.
    around.normalize();
  }
  const plain = new XMLSerializer().serializeToString(document);
  const [declaration, ending] = [DECLARATION.exec(previous)?.[0], previous.slice(previous.trimEnd().length)];
  const empty = /<([^\s<>/]+)([^<>]*)\/>/g;
  for (const text of [plain, plain.replace(empty, "<$1$2 />"), plain.replace(empty, "<$1$2></$1>")]) {
    yield declaration + (previous.includes("\r\n") ? text.replaceAll("\n", "\r\n") : text) + ending;
    yield declaration + text + (ending === "" ? "\n" : "");
  }
}

/** Applies patches in order, and yields the ways in which the Source may have written the result, likeliest first. */
export function patchXml(previous: string, patches: readonly string[]): Generator<string> {
  return withinTime(results(previous, patches), TIME_LIMIT);
}

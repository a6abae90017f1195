// Recognises the elements that make up nearly all of a list: leaves such as `<loc>…</loc>` and `<rs:md …/>`, and
// entries that hold nothing else. sax goes a character at a time, and takes three times as long over them. As they are
// balanced, it does not miss them; the structure around them, and anything with a reference or an oddity, is left to it.

const BLANK = String.raw`[ \t\n]{0,200}`;
const NAME = String.raw`[A-Za-z][\w:.-]*`;
const TAG = new RegExp(
  String.raw`(${BLANK})<(${NAME})((?: ${NAME}="[^"&<\n]*"){0,20}) ?(?:(/>)|>(?:([^&<\n]*)</\2>)?)`,
  "y",
);
const END_TAG = new RegExp(`(${BLANK})</(${NAME})>`, "y");

export interface PlainElement {
  /** The white space before it. */
  blank: string;
  name: string;
  attributes: string;
  /** Where its start tag ends, and where it does. */
  opened: number;
  closed: number;
  /** Of a leaf. */
  text: string;
  /** Of an entry: its leaves, and the white space before its end tag. */
  inside?: { leaves: PlainElement[]; blank: string };
}

/** The plain element that begins at `at`, after white space, if there is one and all of it is in `text`. */
export function plainElementAt(text: string, at: number, leafOnly = false): PlainElement | undefined {
  TAG.lastIndex = at;
  const match = TAG.exec(text);
  if (!match) return undefined;
  const name = match[2] as string;
  const content = match[5];
  const closed = TAG.lastIndex;
  const opened = content === undefined ? closed : closed - content.length - name.length - "</>".length;
  const element: PlainElement = {
    blank: match[1] as string,
    name,
    attributes: match[3] as string,
    opened,
    closed,
    text: content ?? "",
    inside: undefined,
  };
  if (match[4] !== undefined || content !== undefined) return element;
  if (leafOnly) return undefined;
  const leaves: PlainElement[] = [];
  for (let leaf = plainElementAt(text, closed, true); leaf; leaf = plainElementAt(text, leaf.closed, true))
    leaves.push(leaf);
  END_TAG.lastIndex = leaves.at(-1)?.closed ?? closed;
  const end = END_TAG.exec(text);
  if (end?.[2] !== name) return undefined;
  element.closed = END_TAG.lastIndex;
  element.inside = { leaves, blank: end[1] as string };
  return element;
}

/** As in sax, the first of two with one name counts. */
export function plainAttributes(text: string): Record<string, string> {
  const attributes: Record<string, string> = {};
  for (let at = 1; at < text.length; ) {
    const equals = text.indexOf("=", at);
    const end = text.indexOf('"', equals + 2);
    const name = text.slice(at, equals);
    if (!Object.hasOwn(attributes, name)) attributes[name] = text.slice(equals + 2, end);
    at = end + 2;
  }
  return attributes;
}

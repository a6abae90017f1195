// Nearly all of a response is events written with plain tags. They nest too deeply for the parser's own shortcut, and
// sax takes several times as long over them. One with a reference, a comment or any other oddity is left to the parser.
import { plainAttributes } from "../formats/xml/plain.js";
import { ContextObject } from "./events.js";

const NAME = String.raw`[A-Za-z][\w:.-]*`;
const ATTRIBUTES = `(?: ${NAME}="[^"&<\\n]*"){0,20}`;
const START = new RegExp(String.raw`[ \t\r\n]*<(${NAME})(${ATTRIBUTES}) ?>`, "y");
/** Text, and then an end tag, or a start tag with the text and end tag of a leaf. */
const NEXT = new RegExp(String.raw`[^&<]*<(?:/(${NAME})>|(${NAME})${ATTRIBUTES} ?(?:(/)>|>(?:([^&<]*)</\2>)?))`, "y");
const MAX_NESTING = 20;

const localName = (name: string): string => name.slice(name.indexOf(":") + 1);

/** The `context-object` that begins at `at`, and where it ends, if it is plain, balanced and wholly in `text`. */
export function plainEventAt(text: string, at: number): { object: ContextObject; end: number } | undefined {
  START.lastIndex = at;
  const start = START.exec(text);
  if (!start || localName(start[1] as string) !== "context-object") return undefined;
  const object = new ContextObject({ attributes: plainAttributes(start[2] as string), depth: 0 });
  const open = [start[1]];
  NEXT.lastIndex = START.lastIndex;
  while (open.length > 0) {
    const match = NEXT.exec(text);
    if (!match || open.length > MAX_NESTING) return undefined;
    const name = match[2];
    if (name === undefined) {
      if (open.pop() !== match[1]) return undefined;
      continue;
    }
    // The parser takes this for an event that was never closed.
    if (localName(name) === "context-object") return undefined;
    object.open({ name: localName(name), depth: open.length });
    if (match[3] === undefined && match[4] === undefined) open.push(name);
    else object.close(match[4] ?? "");
  }
  return { object, end: NEXT.lastIndex };
}

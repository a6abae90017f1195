import fc from "fast-check";
import { expect, test } from "vitest";
import { XmlParser } from "../../dist/formats/xml/parser.js";
import { PATIENCE, runs } from "./read.js";

/** Every event with its line, and how it ended. */
function eventsOf(chunks) {
  const events = [];
  const parser = new XmlParser({
    open: (element) => events.push([parser.line, structuredClone(element)]) > 0 && element.name !== "skip",
    close: (depth, text) => events.push([parser.line, depth, text]),
    repaired: (code, _, line) => events.push([line, code]),
  });
  try {
    for (const chunk of chunks) parser.write(chunk);
    parser.end();
  } catch (error) {
    events.push([error.line, error.message]);
  }
  return events;
}

const pick = (...values) => fc.constantFrom(...values);
const name = pick("a", "loc", "x:b", "y:b", "a.b-c_1", "é", "skip");
const value = pick("", "v", "a>b", "it's", "a b", "=", "&amp;", "&", "\n", "\t", "/>", "é", "]]>", "<");
const attribute = fc
  .tuple(pick(" ", " ", "\n"), pick("k", "k", "l", "xmlns", "xmlns:x", "constructor", "__proto__"), value)
  .map(([space, key, text]) => `${space}${key}="${text}"`);
const leaf = fc
  .tuple(name, fc.array(attribute, { maxLength: 3 }), pick("", " "), fc.option(value))
  .map(
    ([tag, attributes, space, text]) =>
      `<${tag}${attributes.join("")}${space}${text === null ? "/>" : `>${text}</${tag}>`}`,
  );
const entry = fc
  .tuple(name, fc.array(fc.oneof(leaf, pick("\n", " ")), { maxLength: 4 }), pick("", "", " "))
  .map(([tag, inside, space]) => `<${tag}>${inside.join("")}</${tag}${space}>`);
const piece = fc.oneof(
  { arbitrary: entry, weight: 3 },
  { arbitrary: leaf, weight: 6 },
  pick(
    "\n",
    "\n  ",
    " ",
    "text",
    "<skip>",
    "</skip>",
    "<a>",
    "</a>",
    "<!-- <a/> -->",
    "<![CDATA[> <a/>]]>",
    "<?p > <a/>?>",
  ),
);

test("elements that are taken in one piece give what sax gives a character at a time", PATIENCE, () => {
  const property = fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
    const text = `<skip>${pieces.join("")}</skip>`;
    expect(eventsOf([text])).toEqual(eventsOf(text));
  });
  fc.assert(property, runs(3000));
});

// Characters on their way through the parser and back into XML.

/** What XML 1.0 does not allow. U+FFFF is left to the parser, to which it means bytes that could not be decoded. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what is looked for
export const FORBIDDEN = /[\0-\x08\x0b\x0c\x0e-\x1f\ufffe]/g;
export const REPLACEMENT = "\ufffd";

/**
 * In an attribute, `&#10;` is a line feed and a written line feed is a space, but sax gives the same for both.
 * So a reference to a tab or a line feed travels as a forbidden character, which the text no longer has by then.
 */
const [TAB, LINE_FEED] = ["\x01", "\x02"];
export const STAND_INS = new Map([
  [9, TAB],
  [10, LINE_FEED],
]);

export function isAllowed(code: number): boolean {
  if (code < 0x20) return code === 9 || code === 10 || code === 13;
  return code < 0xd800 || (code >= 0xe000 && code < 0xfffe) || (code > 0xffff && code <= 0x10ffff);
}

function replacer(replacements: Record<string, string>): (text: string) => string {
  const pattern = `[${Object.keys(replacements).join("")}]`;
  const [any, each] = [new RegExp(pattern), new RegExp(pattern, "g")];
  return (text) => (any.test(text) ? text.replace(each, (character) => replacements[character] as string) : text);
}

const BLANKS = { [TAB]: "\t", [LINE_FEED]: "\n" };
const MARKUP = { "&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;" };

export const asPlainText = replacer(BLANKS);
export const asContent = replacer({ ...MARKUP, ...BLANKS });
export const asAttribute = replacer({
  ...MARKUP,
  ...{ '"': "&quot;", "\t": " ", "\n": " ", [TAB]: "&#9;", [LINE_FEED]: "&#10;" },
});

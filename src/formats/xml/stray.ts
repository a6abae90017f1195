// A script that fails while it writes a document can leave its error message among the entries, and the XML well-formed.

const MARKUP = /^(b|br|div|error|font|h\d|html|p|pre|span|table)$/i;

/** For an element directly below the root, in the root's namespace or none. */
export function isErrorMarkup(name: string): boolean {
  return MARKUP.test(name);
}

/** For text directly below the root. A comma, a byte-order mark or the attributes of a tag that closed early hide nothing. */
export function hasWords(text: string): boolean {
  return /\p{L}{3}/u.test(text.replace(/[\w:]{1,40}="[^"]{0,1000}"/g, ""));
}

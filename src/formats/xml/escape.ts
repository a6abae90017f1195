/** Markup, white space that a parser would normalise, and what XML 1.0 has no way to write. */
const SPECIAL = /[&<>"\t\n\r]|[^\u0020-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/gu;

const REFERENCES: Record<string, string> = {
  "&": "&amp;",
  "<": "&lt;",
  ">": "&gt;",
  '"': "&quot;",
  "\t": "&#9;",
  "\n": "&#10;",
  "\r": "&#13;",
};

/** For element content and attribute values in double quotes. Characters that XML cannot hold are dropped. */
export function escapeXml(text: string): string {
  return text.replace(SPECIAL, (character) => REFERENCES[character] ?? "");
}

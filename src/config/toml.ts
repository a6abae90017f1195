// TOML as a tree in which each value knows its line.
import { type AST, ParseError, parseTOML } from "toml-eslint-parser";
import { usageError } from "../core/errors.js";

export type TomlTable = { line: number; entries: Map<string, TomlNode> };
/** Numbers and times are text, as they would be typed. */
export type TomlNode = TomlTable | { line: number; items: TomlNode[] } | { line: number; value: string | boolean };

const tableAt = (line: number): TomlTable => ({ line, entries: new Map() });

/** Goes down a path, making the tables and arrays on the way. The parser has already refused conflicting ones. */
function descend(from: TomlTable, path: (string | number)[], line: number): TomlTable {
  let node = from as TomlNode;
  for (const [index, step] of path.entries()) {
    const made: TomlNode = typeof path[index + 1] === "number" ? { line, items: [] } : tableAt(line);
    if ("items" in node) {
      const { items } = node as { items: TomlNode[] };
      items[step as number] ??= made;
      node = items[step as number] as TomlNode;
    } else if ("entries" in node) {
      if (!node.entries.has(step as string)) node.entries.set(step as string, made);
      node = node.entries.get(step as string) as TomlNode;
    }
  }
  return node as TomlTable;
}

function fill(table: TomlTable, pairs: AST.TOMLKeyValue[]): TomlTable {
  for (const { key, value, loc } of pairs) {
    const path = key.keys.map((part) => (part.type === "TOMLBare" ? part.name : part.value));
    descend(table, path.slice(0, -1), loc.start.line).entries.set(path.at(-1) as string, nodeOf(value));
  }
  return table;
}

function nodeOf(content: AST.TOMLContentNode): TomlNode {
  const { line } = content.loc.start;
  if (content.type === "TOMLArray") return { line, items: content.elements.map(nodeOf) };
  if (content.type === "TOMLInlineTable") return fill(tableAt(line), content.body);
  if (content.kind === "boolean") return { line, value: content.value };
  return { line, value: "datetime" in content ? content.datetime.replace(" ", "T") : String(content.value) };
}

/** An error never shows the text, which may be a secret in the wrong file. */
export function parseToml(text: string, file: string): TomlTable {
  const root = tableAt(1);
  try {
    for (const part of parseTOML(text, { tomlVersion: "1.1" }).body[0].body) {
      if (part.type === "TOMLKeyValue") fill(root, [part]);
      else fill(descend(root, part.resolvedKey, part.loc.start.line), part.body);
    }
    return root;
  } catch (error) {
    if (error instanceof RangeError) throw usageError(`${file} is nested too deeply to be a configuration file.`);
    if (!(error instanceof ParseError)) throw error;
    const advice = /[^\S\t\n ]/.test(text.charAt(error.index))
      ? "It has a no-break space or another special space. Type a plain space."
      : /multiple times/.test(error.message)
        ? "Give a key once, with several values as a list, and begin each source with [[source]]."
        : 'Write key = value, with text in straight quotes, as in timeout = "30s".';
    throw usageError(`${file}, line ${error.lineNumber}: This is not TOML (${error.message}). ${advice}`);
  }
}

// Reads a configuration file, and checks all of it, whichever command it is read for.
import { dirname, resolve } from "node:path";
import { errorMessage, usageError } from "../core/errors.js";
import { checkLocalPaths } from "../core/paths.js";
import { printable, quoted } from "../core/text.js";
import { typedUrl } from "../core/url.js";
import { checkOption } from "./check.js";
import { suggestion } from "./nearest.js";
import { faultOf } from "./secrets.js";
import { OPTIONS, type OptionRow, switched } from "./table.js";
import { readTextFile } from "./text-file.js";
import { parseToml, type TomlNode, type TomlTable } from "./toml.js";
import { header, mapping } from "./values.js";

/** The keys at the top of the file, or those of one `[[source]]`. */
export interface Section {
  /** By their names in the library. */
  values: Record<string, unknown>;
  lines: Record<string, number>;
}

export interface SourceSection extends Section {
  url: string;
  name?: string;
}

export interface ConfigFile {
  path: string;
  top: Section;
  sources: SourceSection[];
}

const FAULTS_SHOWN = 10;
const KEYS = new Map(OPTIONS.filter(({ name }) => name !== "config").map((row) => [row.name, row]));
/** The parsers whose values are pairs, which may also be written as a table. */
const SEPARATORS = new Map<unknown, string>([
  [header, ":"],
  [mapping, "="],
]);
const SECRET_PROPERTIES = ["tokenFile", "tokenEnv", "username", "passwordFile", "passwordEnv"];

function textOf(node: TomlNode): string {
  if ("value" in node && typeof node.value === "string") return node.value;
  throw usageError(`Give ${"items" in node ? "one value, not a list" : "text in quotes, or a number"}.`);
}

function unknownKey(key: string, inSource: boolean): string {
  if (key === "token" || key === "password")
    return `A secret is not written in this file. Name its place with ${key}-file or ${key}-env.`;
  if (key === "url" || key === "name") return `${key} belongs to a source. Put [[source]] on a line before it.`;
  const hint = suggestion(key, [...(inSource ? ["url", "name"] : ["source"]), ...KEYS.keys()]);
  return `Unknown key ${quoted(key)}.${hint || " The keys are the long options that rsmirror sync --help and the other commands show."}`;
}

class FileReader {
  readonly faults: { line: number; message: string }[] = [];
  readonly #folder;
  readonly #dir;

  constructor(path: string, dir: string) {
    this.#folder = dirname(path);
    this.#dir = dir;
  }

  /** In a code page, a misread letter is harmless only in a comment or a name. */
  refuseBeyondAscii(node: TomlNode, key = ""): void {
    if ("items" in node) for (const item of node.items) this.refuseBeyondAscii(item, key);
    else if ("entries" in node) for (const [name, value] of node.entries) this.refuseBeyondAscii(value, name);
    else if (key !== "name" && /\P{ASCII}/u.test(key + node.value))
      this.#fault(node, "The file is not in UTF-8, so the letters of this value may be misread. Save it as UTF-8.");
  }

  async section({ entries }: TomlTable, inSource: boolean): Promise<Section> {
    const section: Section = { values: {}, lines: {} };
    for (const [key, node] of entries) {
      if (inSource ? key === "url" || key === "name" : key === "source") continue;
      const row = KEYS.get(key);
      if (!row) this.#fault(node, unknownKey(key, inSource));
      else if (inSource && !row.perSource)
        this.#fault(node, `${key} applies to the whole mirror. Move it above the first [[source]].`);
      else {
        try {
          const value = this.#valueOf(row, node);
          if (value === undefined) continue;
          if (!row.namesSources) await checkOption(row.property, value, this.#dir);
          section.values[row.property] = value;
          section.lines[row.property] = node.line;
        } catch (error) {
          this.#fault(node, `${key} is invalid. ${errorMessage(error)}`);
        }
      }
    }
    const fault = faultOf(section.values);
    if (fault) this.#fault({ line: secretLine(section) }, fault);
    return section;
  }

  async sources(node: TomlNode | undefined): Promise<SourceSection[]> {
    const sources: SourceSection[] = [];
    for (const table of node === undefined ? [] : "items" in node ? node.items : [node]) {
      if (table === node || !("entries" in table)) {
        this.#fault(table, "Begin each source with [[source]], in double brackets, and give its url below that.");
        continue;
      }
      const section = await this.section(table, true);
      if (!table.entries.has("url")) this.#fault(table, 'This source has no url. Add url = "https://…" below it.');
      const url = this.#unique(table, "url", sources, sourceUrl);
      const name = this.#unique(table, "name", sources, sourceName);
      if (url !== undefined) sources.push({ ...section, url, name });
    }
    return sources;
  }

  #unique(table: TomlTable, key: "url" | "name", earlier: SourceSection[], parse: (text: string) => string) {
    const node = table.entries.get(key);
    if (!node) return undefined;
    try {
      const value = parse(textOf(node));
      if (!earlier.some((source) => source[key] === value)) return value;
      this.#fault(node, `An earlier source has the ${key} ${value} too. Give each its own.`);
    } catch (error) {
      this.#fault(node, `${key} is invalid. ${errorMessage(error)}`);
    }
    return undefined;
  }

  #valueOf(row: OptionRow, node: TomlNode): unknown {
    if (!row.takesValue) {
      if ("value" in node && typeof node.value === "boolean") return switched(row, node.value);
      throw usageError("Give true or false, without quotes.");
    }
    const separator = SEPARATORS.get(row.parse);
    const texts =
      separator && "entries" in node
        ? [...node.entries].map(([name, value]) => name + separator + textOf(value))
        : (row.repeatable && "items" in node ? node.items : [node]).map(textOf);
    const parse = row.parse ?? ((text: string): string => text);
    return texts.reduce<unknown>(
      (earlier, text) => parse(row.path ? this.#path(text, row.name) : text, earlier as never),
      row.repeatable ? (separator ? {} : []) : undefined,
    );
  }

  #path(text: string, key: string): string {
    if (text === "") throw usageError("Give a path, or leave the key out.");
    // A webhook's URL is a secret, so this error must not repeat it.
    if (key === "webhook-file" && text.includes("://")) throw usageError("Give the path of a file that holds the URL.");
    checkLocalPaths("It", text);
    return resolve(this.#folder, text);
  }

  #fault({ line }: { line: number }, message: string): void {
    this.faults.push({ line, message });
  }
}

function sourceUrl(text: string): string {
  const url = typedUrl(text);
  const { username, password } = new URL(text.trim());
  if (username || password)
    throw usageError("Leave the login out, and give username with password-file or password-env.");
  return url;
}

function sourceName(text: string): string {
  const name = text.trim().normalize();
  if (name !== "" && name === printable(name) && !name.includes("://")) return name;
  throw usageError('Give one line of text that is not a URL, such as "theses".');
}

/** The line of the last key that names a secret. */
function secretLine({ lines }: Section): number {
  return Math.max(...SECRET_PROPERTIES.map((property) => lines[property] ?? 0));
}

/** `dir` is the mirror that it is read for, if that is known. */
export async function readConfig(given: string, dir = ""): Promise<ConfigFile> {
  checkLocalPaths("The configuration file", given);
  const path = resolve(given);
  const { text, guessed } = readTextFile(path, "the configuration file");
  const root = parseToml(text, path);
  const reader = new FileReader(path, dir);
  if (guessed) reader.refuseBeyondAscii(root);
  const top = await reader.section(root, false);
  const sources = await reader.sources(root.entries.get("source"));
  const faults = reader.faults.sort((a, b) => a.line - b.line).slice(0, FAULTS_SHOWN);
  if (faults.length === 0) return { path, top, sources };
  throw usageError(faults.map(({ line, message }) => `${path}, line ${line}: ${message}`).join("\n"));
}

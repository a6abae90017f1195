// Gives each command its options from the table, and their values from the environment and the configuration file.
import { type Command, InvalidArgumentError, Option } from "commander";
import { suggestion } from "../config/nearest.js";
import { isRepeatable, OPTIONS, type OptionRow, optionsOf, switched } from "../config/table.js";
import { usageError } from "../core/errors.js";
import { withoutSecrets } from "../core/secrets.js";
import { shellWord } from "../core/text.js";

/** Options that only count when typed, as a variable left in the environment must not set them off. */
const TYPED_ONLY = new WeakSet<Option>();
const ROWS = new WeakMap<Option, OptionRow>();
/** What Kubernetes and Docker set for a service or a link whose name begins with "rsmirror". */
const SERVICE_VARIABLE = /_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)$/;

export function typedOnly(flags: string, description: string): Option {
  const option = new Option(flags, description);
  TYPED_ONLY.add(option);
  return option;
}

export interface MirrorFlags {
  json?: boolean;
  state?: string;
}

/** The operands of a command that takes `[URL] DIR`. */
export function urlAndDir(command: Command): { url: string | undefined; dir: string } {
  const [first, second] = command.args;
  const [url, dir] = second === undefined ? [undefined, first] : [first, second];
  if (dir === undefined || /^https?:\/\//i.test(dir))
    throw usageError(`Give a directory as the last argument: rsmirror ${fullName(command)} URL DIR`);
  return { url, dir };
}

function leavesOf(command: Command): Command[] {
  return command.commands.length === 0 ? [command] : command.commands.flatMap(leavesOf);
}

/** Such as "sync" or "usage harvest". */
function fullName(command: Command): string {
  return command.parent?.parent ? `${fullName(command.parent)} ${command.name()}` : command.name();
}

/** Gives every command the rows of the table that name it. */
export function addOptions(program: Command): void {
  for (const command of leavesOf(program)) {
    for (const row of optionsOf(fullName(command))) {
      const option = new Option(row.flags, row.help).helpGroup(row.heading ?? "Options:");
      if (row.parse) option.argParser(row.parse as (text: string, earlier: unknown) => unknown);
      ROWS.set(option, row);
      command.addOption(option);
    }
  }
}

/** What was typed or is in the environment, under the library's names. The library lays the file beneath it. */
export function givenOptions<Options>(command: Command): Omit<Options, "dir"> {
  const options: Record<string, unknown> = {};
  for (const option of command.options) {
    const name = option.attributeName();
    if (["default", "config"].includes(command.getOptionValueSource(name) ?? "")) continue;
    options[ROWS.get(option)?.property ?? name] = command.getOptionValue(name);
  }
  const token = process.env.RSMIRROR_TOKEN;
  if (token?.trim() && command.getOptionValueSource("tokenFile") === "env")
    throw usageError("Both RSMIRROR_TOKEN and RSMIRROR_TOKEN_FILE are set. Set only one.");
  return { ...options, token } as Options;
}

/** The arguments for a command that we suggest, which lead to the same mirror with the same secrets. */
export function sameMirror(command: Command, operands = command.args): string {
  const typed = ["state", "config"].filter((name) => command.getOptionValueSource(name) === "cli");
  const options = typed.flatMap((name) => [`--${name}`, command.getOptionValue(name) as string]);
  return [...operands.map(withoutSecrets), ...options].map(shellWord).join(" ");
}

function isOn(variable: string): boolean {
  const value = process.env[variable]?.trim() ?? "";
  if (/^(|0|false|no|off)$/i.test(value)) return false;
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  throw usageError(`${variable} must be 1 or 0 (or true or false).`);
}

const variableOf = (name: string): string => `RSMIRROR_${name.toUpperCase().replaceAll("-", "_")}`;

/** `--max-delete` is also `RSMIRROR_MAX_DELETE`. A repeatable option takes a value a line. What is typed wins. */
export function applyEnvironment(command: Command): void {
  const hasFile = Boolean(command.getOptionValue("config") ?? process.env.RSMIRROR_CONFIG);
  for (const option of command.options) {
    const variable = variableOf(option.name());
    const text = process.env[variable];
    const name = option.attributeName();
    if (!text || TYPED_ONLY.has(option) || command.getOptionValueSource(name) === "cli") continue;
    if (!option.required) {
      // 0 overrules the file. Without one it says nothing, and so leaves what the mirror remembers.
      const on = isOn(variable);
      const value = on || hasFile ? switched({ name: option.name(), negated: option.negate }, on) : undefined;
      if (value !== undefined) command.setOptionValueWithSource(name, value, "env");
      continue;
    }
    const parse = option.parseArg ?? ((value: string): unknown => value);
    const repeatable = ROWS.get(option)?.repeatable ?? isRepeatable(parse);
    const values = repeatable ? text.split(/\r?\n/).filter((line) => line.trim() !== "") : [text];
    try {
      const value = values.reduce<unknown>((earlier, next) => parse(next, earlier), undefined);
      command.setOptionValueWithSource(name, value, "env");
    } catch (error) {
      throw error instanceof InvalidArgumentError ? usageError(`${variable} is invalid. ${error.message}`) : error;
    }
  }
}

/** For the options that the command line acts on itself, such as `--json`. Resolves to the variables that the file names. */
export async function applyFile(command: Command): Promise<unknown[]> {
  const path = command.getOptionValue("config") as string | undefined;
  if (!path) return [];
  const { top, sources } = await (await import("../config/file.js")).readConfig(path);
  for (const option of command.options) {
    const row = ROWS.get(option);
    const name = option.attributeName();
    if (!row || row.perSource || !(row.property in top.values)) continue;
    if ((command.getOptionValueSource(name) ?? "default") === "default")
      command.setOptionValueWithSource(name, top.values[row.property], "config");
  }
  return [top, ...sources].flatMap(({ values }) =>
    Object.keys(values).flatMap((key) => (key.endsWith("Env") ? values[key] : [])),
  );
}

/** A warning for each `RSMIRROR_*` variable that no command reads. `named` are those that the file names. */
export function unknownVariables(program: Command, named: unknown[]): string[] {
  const options = leavesOf(program).flatMap((command) => command.options);
  const known = new Set(
    ["token", ...options.filter((option) => !TYPED_ONLY.has(option)).map((option) => option.name())].map(variableOf),
  );
  const withoutVariable = new Set(
    [...options.map((option) => option.name()), ...OPTIONS.map(({ name }) => name)].map(variableOf),
  );
  return Object.entries(process.env).flatMap(([name, value = ""]) => {
    if (!name.startsWith("RSMIRROR_") || known.has(name) || named.includes(name)) return [];
    if (SERVICE_VARIABLE.test(name) || (name.endsWith("_PORT") && /^(tcp|udp|sctp):\/\//.test(value))) return [];
    if (withoutVariable.has(name)) return `${name} is ignored, as that option cannot be set in the environment.`;
    const hint = suggestion(
      name.slice(9),
      [...known].map((other) => other.slice(9)),
    ).replace("mean ", "mean RSMIRROR_");
    return `${name} is not an option, and is ignored.${hint}`;
  });
}

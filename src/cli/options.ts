// The options that several commands share, and options from the environment.
import { type Command, InvalidArgumentError, Option } from "commander";
import { usageError } from "../core/errors.js";
import type { CredentialOptions } from "../http/credentials.js";
import type { NetworkOptions } from "../http/options.js";
import { decimal, duration, header, hosts, list, mapping, size, wholeNumber } from "./values.js";

const REPEATABLE: unknown[] = [list, hosts, header, mapping];

/** Options that only count when typed, as a variable left in the environment must not set them off. */
const TYPED_ONLY = new WeakSet<Option>();

export function typedOnly(flags: string, description: string): Option {
  const option = new Option(flags, description);
  TYPED_ONLY.add(option);
  return option;
}

export interface MirrorFlags {
  json?: boolean;
  state?: string;
}

export function withMirrorOptions(command: Command, json = "print the result as JSON"): Command {
  return command
    .option("--json", json)
    .option("--state <path>", "where the state is kept, for a mirror on NFS (remembered)");
}

export interface NetworkFlags extends Omit<NetworkOptions, "headers" | "allowHosts" | "token">, CredentialOptions {
  header?: Record<string, string>;
  allowHost?: string[];
}

export function withNetworkOptions(command: Command): Command {
  return command
    .optionsGroup("Network:")
    .option("--concurrency <n>", "requests at once, per host (default: 8)", wholeNumber)
    .option("--rate <n>", "requests a second, per host", decimal)
    .option("--bandwidth <size>", "bytes a second, per host, such as 10M", size)
    .option("--retries <n>", "further attempts for a failed request (default: 3)", wholeNumber)
    .option(
      "--timeout <duration>",
      "give up on a request after this long without progress (default: 60s)",
      duration("s"),
    )
    .option("--header <'K: V'>", "an extra header; repeatable. For a bearer token, set RSMIRROR_TOKEN", header)
    .option("--credentials-for <url>", "the source that the token and headers are for; repeatable", list)
    .option("--allow-host <host>", "let the Source point at this private or local host; repeatable, remembered", hosts);
}

export function networkOptions(flags: NetworkFlags): NetworkOptions & CredentialOptions {
  const { concurrency, rate, bandwidth, retries, timeout, header: headers, allowHost: allowHosts } = flags;
  const credentials = { headers, token: process.env.RSMIRROR_TOKEN, credentialsFor: flags.credentialsFor };
  return { concurrency, rate, bandwidth, retries, timeout, allowHosts, ...credentials };
}

export function isOn(variable: string): boolean {
  const value = process.env[variable]?.trim() ?? "";
  if (/^(|0|false|no|off)$/i.test(value)) return false;
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  throw usageError(`${variable} must be 1 or 0 (or true or false).`);
}

/** `--max-delete` is also `RSMIRROR_MAX_DELETE`. A repeatable option takes a value a line. What is typed wins. */
export function applyEnvironment(command: Command): void {
  for (const option of command.options) {
    const variable = `RSMIRROR_${option.name().toUpperCase().replaceAll("-", "_")}`;
    const text = process.env[variable];
    const name = option.attributeName();
    if (!text || TYPED_ONLY.has(option) || command.getOptionValueSource(name) === "cli") continue;
    if (!option.required) {
      if (isOn(variable)) command.setOptionValueWithSource(name, !option.negate, "env");
      continue;
    }
    const parse = option.parseArg ?? ((value: string): unknown => value);
    const values = REPEATABLE.includes(parse) ? text.split(/\r?\n/).filter((line) => line.trim() !== "") : [text];
    try {
      const value = values.reduce<unknown>((earlier, next) => parse(next, earlier), undefined);
      command.setOptionValueWithSource(name, value, "env");
    } catch (error) {
      throw error instanceof InvalidArgumentError ? usageError(`${variable} is invalid. ${error.message}`) : error;
    }
  }
}

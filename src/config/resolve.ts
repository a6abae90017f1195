// The one place where the options of an operation are completed: from the configuration file, from the files and
// variables that hold secrets, and from the names of sources. What the caller gave always wins.
import { resolve } from "node:path";
import { errorMessage, usageError } from "../core/errors.js";
import { checkMirrorPaths } from "../core/paths.js";
import type { CredentialOptions } from "../http/credentials.js";
import { type NetworkOptions, splitHeaders } from "../http/options.js";
import type { MirrorOptions } from "../mirror/mirror.js";
import type { Configuration, Resolved } from "../sync/configuration.js";
import type { ConfigFile, Section } from "./file.js";
import { authorizationOf, type NamedSecrets, readSecret } from "./secrets.js";
import { type OptionRow, optionsOf } from "./table.js";

type Values = Record<string, unknown>;
type Given = MirrorOptions & NetworkOptions & CredentialOptions & { url?: string };
type Headers = Record<string, string>;

function pick(values: Values, rows: OptionRow[]): Values {
  return Object.fromEntries(rows.flatMap(({ property }) => (property in values ? [[property, values[property]]] : [])));
}

/** The function that gives a section's secret headers, if it has any. */
function secretOf(file: string, { values, lines }: Section): (() => Headers) | undefined {
  const { secret } = splitHeaders({ headers: values.headers as Headers | undefined });
  const authorization = authorizationOf(values as NamedSecrets);
  if (!authorization) return Object.keys(secret).length > 0 ? () => secret : undefined;
  const line = lines.tokenFile ?? lines.tokenEnv ?? lines.passwordFile ?? lines.passwordEnv;
  return () => {
    try {
      return { ...secret, authorization: authorization() };
    } catch (error) {
      throw usageError(`${file}, line ${line}: ${errorMessage(error)}`);
    }
  };
}

/** The secret headers that belong to no one source: the caller's, over those at the top of the file. */
function sharedSecret(given: Given, file: ConfigFile | undefined): () => Headers {
  // A table that names the usual variable or file claims it.
  const claimed = (property: keyof NamedSecrets): (string | undefined)[] =>
    given.credentialsFor?.length
      ? []
      : (file?.sources ?? []).map(({ values }) => values[property] as string | undefined);
  const isClaimed = claimed("tokenEnv").some((name) => name && process.env[name]?.trim() === given.token?.trim());
  const { secret } = splitHeaders({ headers: given.headers, token: isClaimed ? undefined : given.token });
  const tokenFile =
    given.tokenFile && !claimed("tokenFile").includes(resolve(given.tokenFile)) ? given.tokenFile : undefined;
  const fromFile = authorizationOf({ tokenFile });
  const top =
    file &&
    (secret.authorization || fromFile ? { ...file.top, values: { headers: file.top.values.headers } } : file.top);
  const beneath = file && top && secretOf(file.path, top);
  return () => ({ ...beneath?.(), ...secret, ...(fromFile && { authorization: fromFile() }) });
}

function configurationOf(command: string, file: ConfigFile, given: Given): Configuration {
  // `serve` has no flags that say what to mirror, but it follows the file in that.
  const rows = [
    ...optionsOf(command),
    ...(command === "serve" ? optionsOf("sync").filter(({ name }) => name !== "baseline") : []),
  ].filter(({ perSource, property }) => perSource && property !== "tokenFile");
  const withoutSecrets = ({ values }: Section): Values => {
    const options = pick(values, rows);
    return { ...options, headers: splitHeaders(options).common };
  };
  return {
    file: file.path,
    defaults: withoutSecrets(file.top),
    unset: Object.fromEntries(rows.flatMap(({ property, unset }) => (unset === undefined ? [] : [[property, unset]]))),
    sources: file.sources.map((source) => {
      const { url, name } = source;
      return { url, name, options: withoutSecrets(source), readSecret: secretOf(file.path, source) };
    }),
    secretGiven: Boolean(given.tokenFile) || Object.keys(splitHeaders(given).secret).length > 0,
  };
}

/** The keys at the top that hold for the whole run. */
function wholeRun(command: string, { top }: ConfigFile, given: Values): Values {
  const rows = optionsOf(command).filter(({ perSource, yieldsTo }) => !perSource && !(yieldsTo && given[yieldsTo]));
  const values = pick(top.values, rows);
  // For a server that runs no audits, the reports are those of another command.
  if (command === "serve" && (given.auditEvery ?? values.auditEvery) === undefined) delete values.report;
  return values;
}

async function replaceNames(command: string, options: Values & Given, file: ConfigFile | undefined): Promise<void> {
  const urlOf = async (text: unknown, strict = true): Promise<unknown> =>
    typeof text !== "string" || text === "" || text.includes("://")
      ? text
      : (await import("./names.js")).urlOfName(text, options, file?.sources ?? [], strict);
  // `ls` also takes the id of a feed's entry, which may be any text.
  if (options.url !== undefined) options.url = (await urlOf(options.url, command !== "ls")) as string;
  for (const { property, namesSources } of optionsOf(command)) {
    const texts = options[property];
    if (!namesSources || !Array.isArray(texts)) continue;
    const urls = [];
    for (const text of texts) urls.push(await urlOf(text));
    options[property] = urls;
  }
}

/** The options that `command` runs with. Reads no secret yet. Resolving them again changes nothing. */
export async function resolveOptions<T extends Given>(command: string, options: T): Promise<T & Resolved> {
  checkMirrorPaths(options);
  const { config, ...rest } = options;
  if (config !== undefined && typeof config !== "string") throw usageError("config must be the path of a file.");
  const given = Object.fromEntries(Object.entries(rest).filter(([, value]) => value !== undefined)) as Values & Given;
  const file = config ? await (await import("./file.js")).readConfig(config, options.dir) : undefined;
  const resolved: Values & Given & Resolved = { ...(file && wholeRun(command, file, given)), ...given };
  await replaceNames(command, resolved, file);
  if (file) resolved.configuration = configurationOf(command, file, given);
  if (file || given.tokenFile) {
    const readSecret = sharedSecret({ ...given, credentialsFor: resolved.credentialsFor }, file);
    Object.assign(resolved, {
      readSecret,
      token: undefined,
      tokenFile: undefined,
      headers: splitHeaders(given).common,
    });
  }
  return resolved as T & Resolved;
}

/** For an operation without a mirror. */
export function withTokenFile<T extends CredentialOptions & NetworkOptions>(options: T): T {
  return options.tokenFile ? { ...options, token: readSecret("token", options.tokenFile) } : options;
}

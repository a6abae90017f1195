// A process has one set of credentials, and a mirror may have many sources. This is the rule for whose they are:
//   1. the sources that `credentialsFor` names;
//   2. else the source whose URL was typed in this run;
//   3. else the one source that has been synced with credentials, or the only source. Sources on one origin that were
//      given the same credentials count as one.
// Where that leaves a doubt, no source gets them. A user and a password belong to the URL that they are in.
// A source may also have credentials of its own, from a configuration file. It then gets no others.
import { usageError } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import { shellWord } from "../core/text.js";
import { typedUrl } from "../core/url.js";
import { type NetworkOptions, splitHeaders } from "./options.js";

export interface CredentialOptions {
  /**
   * URLs or names of the sources that `token` and secret `headers` are for. Needed if several have been synced with credentials.
   * A user and a password in such a URL go to that source alone.
   */
  credentialsFor?: string[];
  /** A file that holds the `token`. A server reads it anew for each sync. */
  tokenFile?: string;
}

/** For a run that has settled beforehand what a source is sent. */
export interface Granted {
  grant?: Grant & { origin: string };
}

type Options = NetworkOptions & CredentialOptions;

/** A source of a mirror, or a repository of a usage store. */
export interface Recipient {
  url: string;
  /** Whether it has been given credentials before. */
  credentials: boolean;
  /** The `check` of the last that it was given, if that is known. */
  check?: string;
  /** Other URLs that name it. */
  aliases?: string[];
  /** Whether its credentials are its own, or were the last time. */
  own?: boolean;
  /** Whether a configuration file lists it, which is as good as having typed its URL. */
  listed?: boolean;
}

export interface Recipients {
  all: Recipient[];
  /** The URL of one that had credentials, and has been forgotten or has moved. They may still be set somewhere. */
  former?: string;
  /** The command that takes a URL and a directory. */
  command: string;
}

/** What one source is sent. */
export interface Grant {
  headers: Record<string, string>;
  /** Whether `headers` hold credentials. */
  secret: boolean;
  /** Three hex digits of their hash: enough to tell two sets of credentials apart, and too few to recover either. */
  check?: string;
  /** Whether they are the source's own. */
  own?: boolean;
  /** For a 401 or 403, where other credentials alone would not help. */
  advice?: string;
}

const originOf = (url: string): string => new URL(url).origin;
const hasSecrets = (options: Options, url?: string): boolean =>
  Object.keys(splitHeaders(options, url).secret).length > 0;
const namesIn = (options: Options): string[] => (options.credentialsFor ?? []).filter((name) => name !== "");
const eligible = ({ all }: Recipients): Recipient[] =>
  all.filter(({ credentials, own }) => (credentials && !own) || all.length === 1);
const checkOf = (secret: Record<string, string>): string => digestOf(JSON.stringify(Object.entries(secret).sort()), 3);

export function checkCredentialOptions(options: Options): void {
  const names = options.credentialsFor ?? [];
  if (!Array.isArray(names) || names.some((name) => typeof name !== "string"))
    throw usageError("credentialsFor must be an array of strings.");
  for (const name of namesIn(options)) typedUrl(name);
}

/** The recipient that a URL names. An alias on another origin names none, as the credentials are for that origin. */
function named(among: Recipient[], text: string): Recipient | undefined {
  const name = typedUrl(text);
  return (
    among.find(({ url }) => url === name) ??
    among.find(({ url, aliases }) => aliases?.includes(name) && originOf(url) === originOf(name))
  );
}

/** The URLs that credentials are for in a run without a URL. Empty if that is unclear. */
export function ownersOf(options: Options, recipients: Recipients): string[] {
  if (namesIn(options).length > 0) return namesIn(options);
  const candidates = eligible(recipients);
  const distinct = new Set(candidates.map(({ url, check }) => `${originOf(url)} ${check}`));
  return distinct.size === 1 && !recipients.former ? candidates.map(({ url }) => url) : [];
}

/** Whether `credentialsFor` may name this URL. */
export function mayOwn(recipients: Recipients, name: string): boolean {
  const recipient = named(recipients.all, name);
  return (
    recipient !== undefined && Boolean(recipient.listed || recipient.own || eligible(recipients).includes(recipient))
  );
}

/** For a run without a URL. Throws on a wrong name. Returns what to say if the credentials could be several sources'. */
export function checkOwners(options: Options, recipients: Recipients): string | undefined {
  const names = namesIn(options);
  if (![undefined, ...names].some((name) => hasSecrets(options, name))) return undefined;
  const { former, command } = recipients;
  const known = eligible(recipients);
  const candidates = recipients.all.filter((other) => known.includes(other) || (other.listed && !other.own));
  const list = candidates.map(({ url }) => `\n  --credentials-for ${shellWord(url)}`);
  const unknown = names.find((name) => !mayOwn(recipients, name));
  if (unknown) {
    const url = typedUrl(unknown);
    const advice = `To give it credentials, run this once with them: rsmirror ${command} ${shellWord(url)} DIR`;
    const others = list.length > 0 ? `\nOr name another:${list.join("")}` : "";
    throw usageError(`${url} is not a source that has been synced with credentials. ${advice}${others}`);
  }
  if (list.length === 0 || ownersOf(options, recipients).length > 0) return undefined;
  const doubt = former
    ? `They may be those of ${former}, which is no longer followed`
    : known.length > 1
      ? "Several sources need them"
      : "The mirror has several sources";
  return `The credentials are sent to no source. ${doubt}. Name their source with one of these options:${list.join("")}`;
}

/** `typed` is the URL that was given in this run, if one was. */
export function grantFor(
  options: Options & Granted,
  recipients: Recipients,
  recipient: Recipient,
  typed?: string,
): Grant {
  const { url } = recipient;
  if (options.grant) {
    return options.grant.origin === originOf(url)
      ? options.grant
      : { headers: splitHeaders(options).common, secret: false };
  }
  const { all, command } = recipients;
  const among = [recipient, ...all.filter((other) => other.url !== url)];
  const names = namesIn(options);
  const typedHere = typed !== undefined && originOf(typed) === originOf(url) ? typed : undefined;
  const name = (typed === undefined ? ownersOf(options, recipients) : names).find(
    (text) => named(among, text) === recipient || (typedHere && typedUrl(text) === typedUrl(typedHere)),
  );
  const owner = name !== undefined || (typedHere !== undefined && names.length === 0);
  const login = [typedHere, name].find((text) => hasSecrets({}, text));
  const { secret } = splitHeaders(owner ? options : {}, login);
  const grant = { headers: { ...splitHeaders(options).common, ...secret }, secret: Object.keys(secret).length > 0 };
  if (grant.secret) return { ...grant, check: checkOf(secret) };
  if (owner) return grant;
  if (recipient.listed) {
    const advice =
      "No credentials were sent to this source. Give its [[source]] a token-file, or a username and a password-file";
    return { ...grant, advice };
  }
  const how =
    mayOwn(recipients, url) || typedHere
      ? `with --credentials-for ${shellWord(url)}`
      : `and run once: rsmirror ${command} ${shellWord(url)} DIR`;
  return { ...grant, advice: `No credentials were sent to this source. Set its RSMIRROR_TOKEN or --header, ${how}` };
}

/** For a source that has `secret` headers of its own. */
export function ownGrant(options: Options, secret: Record<string, string>): Grant {
  return { headers: { ...splitHeaders(options).common, ...secret }, secret: true, own: true, check: checkOf(secret) };
}

/** The options for a run that has a URL or a file, and no mirror. */
export function forUrl<T extends Options>(options: T, typed: string): T {
  checkCredentialOptions(options);
  if (namesIn(options).length === 0 || !/^\s*https?:\/\//i.test(typed)) return options;
  const recipient = { url: typedUrl(typed), credentials: false };
  const { headers } = grantFor(options, { all: [], command: "sync" }, recipient, typed);
  return { ...options, token: undefined, headers };
}

// A configuration file, once `src/config/` has read it, and how its sources stand to those of the mirror.
import { shellWord } from "../core/text.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { asGiven } from "./move-source.js";
import type { SessionOptions, SyncOptions } from "./options.js";
import { isNewAddressOf } from "./sources.js";

export type SourceOptions = Partial<Omit<SyncOptions, "dir">>;

/** A `[[source]]` of the file. */
export interface ListedSource {
  url: string;
  name?: string;
  options: SourceOptions;
  /** Reads its own secret headers, if it has any. */
  readSecret?(): Record<string, string>;
}

export interface Configuration {
  file: string;
  /** What the top of the file says for every source. */
  defaults: SourceOptions;
  /** For each option that a mirror remembers, the value that undoes it. */
  unset: SourceOptions;
  sources: ListedSource[];
  /** Whether a secret was typed or is in the environment. */
  secretGiven: boolean;
}

/** What resolving adds to the options of an operation. */
export interface Resolved {
  configuration?: Configuration;
  /** Reads the secret headers that belong to no one source. It takes the place of `token` and of secret `headers`. */
  readSecret?(): Record<string, string>;
}

/** The options with the shared secret as it is now. */
export function withSecret<T extends SourceOptions & Resolved>(options: T): T {
  const { readSecret, headers } = options;
  return readSecret ? { ...options, readSecret: undefined, headers: { ...headers, ...readSecret() } } : options;
}

/** The source that a table stands for. Its URL decides which host is trusted, so one on another origin does not count. */
function storedAs(state: State, { url }: ListedSource): SourceRecord | undefined {
  const sources = [...state.sources.values()].filter((source) => new URL(source.url).origin === new URL(url).origin);
  return (
    sources.find((source) => source.url === url) ??
    sources.find((source) => source.configured?.url === url) ??
    sources.find((source) => (source.entryPoint ?? source.feed)?.url === url) ??
    [...state.sources.values()].filter((source) => isNewAddressOf(source, url)).map((source) => asGiven(source, url))[0]
  );
}

/** A source that the mirror follows, that the file lists, or that was typed. */
export interface Candidate {
  url: string;
  /** Missing if it is new. */
  stored?: SourceRecord;
  listed?: ListedSource;
}

/** Those of the file in its order, and then the mirror's others. */
export function candidatesOf(state: State, { configuration }: Resolved): Candidate[] {
  const listed = (configuration?.sources ?? []).map((listed) => {
    const stored = storedAs(state, listed);
    return { url: (stored ?? listed).url, stored, listed };
  });
  const others = [...state.sources.values()].filter(({ id }) => !listed.some(({ stored }) => stored?.id === id));
  return [...listed, ...others.map((stored) => ({ url: stored.url, stored }))];
}

/** Whether a source was in the configuration file, and is no longer. */
export function hasLeft({ stored, listed }: Candidate, { configuration }: Resolved): boolean {
  return configuration !== undefined && !listed && stored?.configured?.url !== undefined;
}

export function leftMessage(root: string, left: Candidate[], { configuration }: Resolved): string {
  const names = left.map(({ url, stored }) => (stored?.name === undefined ? url : `${stored.name} (${url})`));
  const [is, it] = left.length === 1 ? ["is", "it"] : ["are", "each"];
  const command = `rsmirror forget ${left.length === 1 ? shellWord(left[0]?.url ?? "") : "URL"} ${shellWord(root)}`;
  const state = `${is} no longer in ${configuration?.file}, and ${is} not kept up to date`;
  return `${names.join(", ")} ${state}. No file is deleted. Put ${it} back, or run: ${command}`;
}

/** What was given wins, then the source's table, then the top of the file, and only then what the mirror remembers. */
export function optionsOf<T extends SourceOptions & Resolved>(options: T, candidate: Candidate): T & SessionOptions {
  const { configuration } = options;
  if (!configuration) return options;
  const { listed, stored } = candidate;
  const fromFile = { ...configuration.defaults, ...listed?.options };
  const headers = { ...configuration.defaults.headers, ...listed?.options.headers, ...options.headers };
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as T;
  if (hasLeft(candidate, options)) return { ...fromFile, ...given, headers };
  // A table says all there is to say of its source. Of any other source, the file undoes only what it has set.
  const unset = Object.entries(configuration.unset).filter(
    ([name]) => listed || stored?.configured?.options.includes(name),
  );
  const configured = { url: listed?.url, options: Object.keys(configuration.unset).filter((name) => name in fromFile) };
  const otherUrls = configuration.sources.flatMap((other) => (other === listed ? [] : other.url));
  const record = { name: listed?.name, configured: listed || configured.options.length > 0 ? configured : undefined };
  return { ...Object.fromEntries(unset), ...fromFile, ...given, headers, inFile: { record, otherUrls } };
}

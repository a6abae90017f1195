// A process has one token, and a mirror may have many sources. Whose token it is gets settled once, so that a source
// which is added later, or which has another token, never sees it.
import { usageError } from "../core/errors.js";
import { typedUrl } from "../core/url.js";
import { splitHeaders } from "../http/options.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import type { SyncOptions } from "../sync/options.js";

const originOf = ({ url }: SourceRecord): string => new URL(url).origin;

/** The sources that `sync DIR` would send credentials to. */
export function trustedSources(state: State): SourceRecord[] {
  return [...state.sources.values()].filter((source) => source.credentials || state.sources.size === 1);
}

export class Credentials {
  readonly #options;
  readonly #origins: Set<string>;

  constructor(options: SyncOptions, state: State, named: string[] = []) {
    const given = Object.keys(splitHeaders(options).secret).length > 0;
    const trusted = trustedSources(state);
    const list = trusted.map(({ url }) => `\n  ${url}`).join("") || " none";
    const urls = named.map(typedUrl);
    const unknown = urls.find((url) => !trusted.some((source) => source.url === url));
    if (unknown) throw usageError(`${unknown} is no source that has been synced with credentials. These are:${list}`);
    this.#options = options;
    this.#origins = new Set(trusted.filter(({ url }) => urls.length === 0 || urls.includes(url)).map(originOf));
    if (given && urls.length === 0 && this.#origins.size > 1)
      throw usageError(`Several sources need credentials. Say whose these are, with --credentials-for:${list}`);
  }

  /** The engine's options for work that may talk to these sources. */
  optionsFor(sources: SourceRecord[]): SyncOptions {
    if (sources.every((source) => this.#origins.has(originOf(source)))) return this.#options;
    return { ...this.#options, token: undefined, headers: splitHeaders(this.#options).common };
  }
}

// Which sources a run covers, and with which options and credentials each.
import { usageError } from "../core/errors.js";
import { typedUrl } from "../core/url.js";
import { checkOwners, type Grant, grantFor, ownGrant, type Recipients } from "../http/credentials.js";
import { splitHeaders } from "../http/options.js";
import type { State } from "../mirror/state/state.js";
import { type Candidate, candidatesOf, optionsOf, type Resolved, type SourceOptions } from "./configuration.js";
import { recipientsOf } from "./credentials.js";
import { asGiven } from "./move-source.js";
import type { SessionOptions } from "./options.js";
import { sourceAt } from "./sources.js";

export interface Target extends Candidate {
  options: SessionOptions;
  /** The URL as the user gave it in this run, where that says whose the credentials are. */
  typed?: string;
}

type Options = SourceOptions & Resolved;

/** Gives each source of a run its options. Whose the shared credentials are is settled before any source is synced. */
export class Targets {
  readonly candidates: Candidate[];
  readonly #state;
  readonly #options;
  readonly #recipients: Recipients;

  /** The shared secret of `options` must have been read. */
  constructor(state: State, options: Options) {
    this.#state = state;
    this.#options = options;
    this.candidates = candidatesOf(state, options);
    this.#recipients = recipientsOf(state, options);
  }

  /** Throws on a wrong name. Returns what to say if the shared credentials could be several sources'. */
  doubt(): string | undefined {
    return checkOwners(this.#options, this.#recipients);
  }

  /** The one that a typed URL stands for. */
  at(text: string): Candidate {
    const url = typedUrl(text);
    const id = sourceAt(this.#state, text)?.id;
    const found: Candidate = this.candidates.find(({ listed }) => listed?.url === url) ??
      this.candidates.find(({ stored }) => id !== undefined && stored?.id === id) ?? { url };
    const stored = found.stored && asGiven(found.stored, url);
    return stored ? { ...found, stored, url: stored.url } : found;
  }

  /** Reads the source's own secret. `url` is the one that was typed, if one was. */
  target(candidate: Candidate, url?: string): Target {
    const options = optionsOf(this.#options, candidate);
    const { configuration } = options;
    // A new URL may yet prove to be a known source, which decides its credentials.
    if (!candidate.stored && !configuration) return { ...candidate, options, typed: url };
    const hasLogin = url !== undefined && splitHeaders({}, url).secret.authorization !== undefined;
    const own = hasLogin ? undefined : candidate.listed?.readSecret?.();
    // To pick one source of a file's several does not say that the secret at its top is meant for that one.
    const typed = hasLogin || (!own && (!configuration?.sources.length || configuration.secretGiven)) ? url : undefined;
    const grant = own ? ownGrant(options, own) : this.#sharedGrant(options, candidate, typed);
    return { ...candidate, typed, options: { ...options, grant: { ...grant, origin: new URL(candidate.url).origin } } };
  }

  #sharedGrant(options: Options, { url }: Candidate, typed: string | undefined): Grant {
    const recipient = this.#recipients.all.find((other) => other.url === url) ?? { url, credentials: false };
    return grantFor(options, this.#recipients, recipient, typed);
  }
}

/** Refuses options that can be meant for only one source. */
export function checkForSeveral({ sets, metadataPrefixes, map }: SourceOptions): void {
  if (!sets && !metadataPrefixes && !map) return;
  throw usageError(
    "The mirror has several sources. Say which one the sets or the mapping are for: rsmirror sync URL DIR",
  );
}

// Whose the credentials are gets settled once, so that a source which is added while the server runs never sees them.
import { usageError } from "../../core/errors.js";
import { checkOwners, mayOwn, ownersOf } from "../../http/credentials.js";
import { splitHeaders } from "../../http/options.js";
import type { State } from "../../mirror/state/state.js";
import { recipientsOf } from "../../sync/credentials.js";
import type { SyncOptions } from "../../sync/options.js";

export class Credentials {
  readonly #options;
  readonly #owners;

  /** Throws on a doubt, as every poll would fail for as long as the server runs. */
  constructor(options: SyncOptions, state: State) {
    const recipients = recipientsOf(state);
    const doubt = checkOwners(options, recipients);
    if (doubt) throw usageError(doubt);
    this.#options = options;
    this.#owners = ownersOf(options, recipients);
  }

  /** The engine's options, which name those owners that are still followed. */
  optionsFor(state: State): SyncOptions {
    const recipients = recipientsOf(state);
    const credentialsFor = this.#owners.filter((url) => mayOwn(recipients, url));
    if (credentialsFor.length > 0) return { ...this.#options, credentialsFor };
    return { ...this.#options, credentialsFor, token: undefined, headers: splitHeaders(this.#options).common };
  }
}

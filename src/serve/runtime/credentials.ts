// Whose the credentials are gets settled once, so that a source which is added while the server runs never sees them.
import { usageError } from "../../core/errors.js";
import { checkOwners, mayOwn, ownersOf } from "../../http/credentials.js";
import { splitHeaders } from "../../http/options.js";
import type { State } from "../../mirror/state/state.js";
import { type Resolved, withSecret } from "../../sync/configuration.js";
import { recipientsOf } from "../../sync/credentials.js";
import type { SyncOptions } from "../../sync/options.js";

export class Credentials {
  readonly #options;
  readonly #owners;

  /** Throws on a doubt, as every poll would fail for as long as the server runs. */
  constructor(options: SyncOptions & Resolved, state: State) {
    const recipients = recipientsOf(state, options);
    const doubt = checkOwners(withSecret(options), recipients);
    if (doubt) throw usageError(doubt);
    this.#options = options;
    this.#owners = ownersOf(options, recipients);
  }

  /** The engine's options, with the shared secret as it is now. They name those owners that are still followed. */
  optionsFor(state: State): SyncOptions & Resolved {
    const options = withSecret(this.#options);
    const recipients = recipientsOf(state, options);
    const credentialsFor = this.#owners.filter((url) => mayOwn(recipients, url));
    if (credentialsFor.length > 0) return { ...options, credentialsFor };
    return { ...options, credentialsFor, token: undefined, headers: splitHeaders(options).common };
  }
}

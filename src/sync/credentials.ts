// What a mirror remembers about whose credentials are whose. The rule itself is in `src/http/credentials.ts`.
import type { Reporter } from "../core/reporter.js";
import { withoutSecrets } from "../core/secrets.js";
import { typedUrl } from "../core/url.js";
import type { Recipient, Recipients } from "../http/credentials.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { candidatesOf, type Resolved } from "./configuration.js";

/** What a mirror remembers beyond its sources. It holds no credentials. */
interface Remembered {
  former?: string;
  /** From URLs that were typed with credentials to the ids of the sources that they led to. */
  aliases?: Record<string, number>;
}

const KEY = "credentials";
const remembered = (state: State): Remembered => (state.meta.get(KEY) as Remembered | undefined) ?? {};

function remember(state: State, changes: Remembered): void {
  const old = remembered(state);
  const next = { ...old, ...changes };
  if (JSON.stringify(next) !== JSON.stringify(old)) state.transaction(() => state.meta.put(KEY, next));
}

export function recipientOf(
  state: State,
  { id, url, credentials, credentialsCheck, ownCredentials, entryPoint, feed }: SourceRecord,
): Recipient {
  const typed = Object.entries(remembered(state).aliases ?? {}).flatMap(([alias, of]) => (of === id ? alias : []));
  return {
    url,
    credentials,
    check: credentialsCheck,
    own: ownCredentials,
    aliases: [...typed, (entryPoint ?? feed)?.url ?? url],
  };
}

/** The mirror's sources, and those that the configuration file is about to add. */
export function recipientsOf(state: State, options: Resolved = {}): Recipients {
  const all = candidatesOf(state, options).map(({ url, stored, listed }): Recipient => {
    const recipient = stored ? recipientOf(state, stored) : { url, credentials: false };
    if (!listed) return recipient;
    const own = recipient.own || listed.readSecret !== undefined;
    return { ...recipient, own, listed: true, aliases: [...(recipient.aliases ?? []), listed.url] };
  });
  return { all, former: remembered(state).former, command: "sync" };
}

/** Before a source is forgotten or moves to another origin, so that no other inherits its credentials. */
export function noteLeaving(state: State, { url, credentials, ownCredentials }: SourceRecord): void {
  if (credentials && !ownCredentials) remember(state, { former: url });
}

/** After a source was synced by its URL with credentials, which says whose the ones now in use are. */
export function noteOwner(state: State, { id, url }: SourceRecord, typed: string): void {
  const { aliases } = remembered(state);
  const alias = typedUrl(typed);
  remember(state, { former: undefined, aliases: alias === url ? aliases : { ...aliases, [alias]: id } });
}

/** A source is known by its whole URL, so a key in the query cannot be kept out of the state. */
export function warnOfSecretInUrl(reporter: Reporter, url: string): void {
  const shown = withoutSecrets(url);
  if (shown === url) return;
  reporter.warn(
    "secret-in-url",
    `${shown} seems to hold a secret. A source's whole URL is stored in the mirror, and shown by status and in reports. If the Source allows it, use --token-file or --header instead.`,
  );
}

// Why a file is fetched, kept, adopted or deleted, in words for a verbose log.
import { formatHashes, hasHashes } from "../../core/hashes.js";
import type { Reporter } from "../../core/reporter.js";
import { formatBytes } from "../../core/text.js";
import { formatDatetime } from "../../core/time.js";
import type { Operation } from "../../mirror/commit.js";
import { type Claim, type Resource, shownUrl } from "../../mirror/state/records.js";
import { holdsBytes, sameVersion } from "../plan/compare.js";

type Log = NonNullable<Reporter["detail"]>;

/** What a decision is made from: our record, and the claims that need the resource. */
interface Grounds {
  url: string;
  resource: Resource | undefined;
  asking: readonly Claim[];
}

function reasonToFetch({ resource, asking }: Grounds): string {
  const claim = asking.find((one) => !resource || !holdsBytes(resource, one));
  const [version = { hashes: {} }] = claim?.versions ?? [];
  if (claim?.repair) return "our copy is missing or damaged";
  if (claim?.doubt) return "the Source's documents leave open whether it exists, or in which version";
  if (!resource) return "the mirror does not hold it";
  const { hashes, length = resource.length, lastmod } = version;
  const same = sameVersion(version, resource);
  if (same === false && length !== resource.length)
    return `it is listed with ${length} bytes, and ours has ${resource.length}`;
  if (same === false && hasHashes(hashes))
    return `it is listed as ${formatHashes(hashes)}, and ours is ${formatHashes(resource.hashes)}`;
  if (same === false && lastmod !== undefined) return `its lastmod is now ${formatDatetime(lastmod)}`;
  return claim?.announced ? "the Source announced a change" : "its entry gives nothing to compare our copy with";
}

function reasonToLeave(claims: readonly Claim[]): string {
  if (claims.some(({ doubt }) => doubt)) return "the Source, when asked, no longer had it";
  if (claims.some(({ kind }) => kind === "deleted")) return "the Source announced its deletion";
  if (claims.some(({ kind }) => kind === "absent")) return "the full listing no longer has it";
  return "it is no longer selected";
}

const adopted = (path: string): string => `adopted, as ${path} is there with the right hash`;

function outcomeOf(operation: Operation, claims: readonly Claim[]): string | undefined {
  switch (operation.kind) {
    case "store":
      return `stored, ${formatBytes(operation.content.length)}`;
    case "adopt":
      return adopted(operation.path);
    case "remove":
      return `deleted, as ${reasonToLeave(claims)}`;
    case "defer":
      return `put on the retry list: ${operation.retry.message}`;
    case "settle":
      return undefined;
    case "amend": {
      const { keptFor, sets = [] } = operation.changes;
      if (keptFor !== undefined) return `kept by --no-delete, although ${reasonToLeave(claims)}`;
      if (claims.some(({ set }) => sets.includes(set))) return "kept, as its bytes have not changed";
      if (sets.length > 0) return `kept for another set, although ${reasonToLeave(claims)}`;
      return "kept but no longer followed, as it is no longer selected";
    }
  }
}

function say(log: Log, key: string, text: string): void {
  log("decision", shownUrl(key), `${shownUrl(key)}: ${text}`);
}

export function explainFetch(log: Log, grounds: Grounds): void {
  say(log, grounds.url, `to be fetched, as ${reasonToFetch(grounds)}`);
}

/** For a dry run. `adoptable` is where the right bytes lie already. */
export function explainForesight(log: Log, grounds: Grounds, adoptable: string | undefined): void {
  say(log, grounds.url, `would be ${adoptable ? adopted(adoptable) : `fetched, as ${reasonToFetch(grounds)}`}`);
}

/** `dryRun` says that the operation is only foreseen. */
export function explainOutcome(log: Log, operation: Operation, claims: readonly Claim[], dryRun = false): void {
  const text = outcomeOf(operation, claims);
  if (text) say(log, operation.url, dryRun ? `would be ${text}` : text);
}

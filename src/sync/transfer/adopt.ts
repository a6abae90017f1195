import { errorCode, throwIfAborted } from "../../core/errors.js";
import { algorithmsOf, hasHashes, type Measured, sameHashes } from "../../core/hashes.js";
import type { Version } from "../../core/vocabulary.js";
import type { Validators } from "../../http/validators.js";
import { type Resource, recordedHashes } from "../../mirror/state/records.js";
import { sameMtime, Tree } from "../../mirror/tree/files.js";
import { matchingVersion, sameVersion } from "../plan/compare.js";
import type { TransferContext } from "./context.js";
import { type Wanted, wantedOf } from "./receive.js";

type Disk = Pick<TransferContext, "mirror" | "source" | "options">;

export interface Adoption {
  path: string;
  measured: Measured;
  version: Version;
  validators?: Validators;
}

/** Whether a held file still has the size and time that it was given. */
export function looksUntouched(root: string, resource: Resource): boolean {
  const stats = new Tree(root).file(resource.path);
  return stats?.size === resource.length && sameMtime(stats.mtimeMs, resource.mtime);
}

/** A file on disk that may be the wanted version. Only a listed hash can tell. */
export function candidateFor(
  context: Disk,
  wanted: Wanted,
  preferredPath: string,
  resource?: Resource,
): { path: string; length: number } | undefined {
  const { mirror } = context;
  const [version] = wanted.versions;
  if (!version || !hasHashes(version.hashes)) return undefined;
  let file: { path: string; length: number } | undefined;
  if (!resource) file = mirror.placement.adoptable(wanted.url, preferredPath);
  // The record answers for an untouched file, unless the Source has gone over to another algorithm.
  else if (sameHashes(version.hashes, resource.hashes) === undefined || !looksUntouched(mirror.root, resource)) {
    const stats = new Tree(mirror.root).file(resource.path);
    file = stats && { path: resource.path, length: stats.size };
  }
  return file && file.length === (version.length ?? file.length) ? file : undefined;
}

export async function tryAdopting(
  context: Disk,
  wanted: Wanted,
  file: { path: string; length: number },
  resource?: Resource,
): Promise<Adoption | undefined> {
  const { mirror, options } = context;
  try {
    const algorithms = [...new Set([...wanted.algorithms, ...algorithmsOf(resource ? recordedHashes(resource) : {})])];
    const measured = await mirror.workers.run(
      "hashFile",
      { path: `${mirror.root}/${file.path}`, algorithms },
      file.length,
    );
    // Two files can be made to share a weak hash.
    if (
      resource &&
      sameHashes(resource.hashes, measured.hashes) &&
      !sameHashes(recordedHashes(resource), measured.hashes)
    )
      return undefined;
    const version = matchingVersion(measured, wanted.versions.slice(0, 1));
    return version && { path: file.path, measured, version };
  } catch (error) {
    throwIfAborted(options.signal);
    // A file that cannot be read is fetched like one that is not there.
    if (errorCode(error)?.startsWith("E")) return undefined;
    throw error;
  }
}

/**
 * A file without a record that is still as it was fetched, by our own hash. `current` says whether it was fetched as the
 * wanted version; if that cannot be told, only its validators can.
 */
export function recallFetched(
  context: Disk,
  { url, versions: [version] }: Wanted,
  preferredPath: string,
): Promise<(Adoption & { current: boolean }) | undefined> | undefined {
  const { mirror, options, source } = context;
  if (!version || (hasHashes(version.hashes) && !source.keepMismatched)) return undefined;
  const file = mirror.placement.adoptable(url, preferredPath);
  if (!file || !mirror.ownHashes.exists) return undefined;
  return mirror.ownHashes.find(url, options.signal).then(async (own) => {
    const current = own && sameVersion(version, own);
    if (own?.length !== file.length || (own.advertised && !source.keepMismatched)) return undefined;
    if (!(current ?? (own.validators && !hasHashes(version.hashes)))) return undefined;
    const { hashes, length, validators, advertised } = own;
    const found = await tryAdopting(context, wantedOf(url, [{ hashes, length }], undefined, length), file);
    return (
      found && { ...found, version: { ...version, hashes: {}, advertised }, validators, current: current === true }
    );
  });
}

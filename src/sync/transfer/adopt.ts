import { errorCode, throwIfAborted } from "../../core/errors.js";
import { hasHashes, type Measured, sameHashes } from "../../core/hashes.js";
import type { Version } from "../../core/vocabulary.js";
import { sameMtime, Tree } from "../../mirror/files.js";
import type { Resource } from "../../mirror/records.js";
import type { SourceContext } from "../context.js";
import { matchingVersion } from "../plan/compare.js";
import type { Wanted } from "./receive.js";

export interface Adoption {
  path: string;
  measured: Measured;
  version: Version;
}

/** Whether a held file still has the size and time that it was given. */
export function looksUntouched(root: string, resource: Resource): boolean {
  const stats = new Tree(root).file(resource.path);
  return stats?.size === resource.length && sameMtime(stats.mtimeMs, resource.mtime);
}

/** A file on disk that may be the wanted version. Without a listed hash there is no telling, so there is none. */
export function candidateFor(
  context: SourceContext,
  wanted: Wanted,
  resource?: Resource,
): { path: string; length: number } | undefined {
  const { mirror, layout } = context;
  const [version] = wanted.versions;
  if (!version || !hasHashes(version.hashes)) return undefined;
  let file: { path: string; length: number } | undefined;
  if (!resource) file = mirror.placement.adoptable(wanted.url, layout.pathOf(wanted.url));
  // The record answers for an untouched file, unless the Source has gone over to another algorithm.
  else if (sameHashes(version.hashes, resource.hashes) === undefined || !looksUntouched(mirror.root, resource)) {
    const stats = new Tree(mirror.root).file(resource.path);
    file = stats && { path: resource.path, length: stats.size };
  }
  return file && file.length === (version.length ?? file.length) ? file : undefined;
}

export async function tryAdopting(
  context: SourceContext,
  wanted: Wanted,
  file: { path: string; length: number },
): Promise<Adoption | undefined> {
  const { mirror, options } = context;
  try {
    const request = { path: `${mirror.root}/${file.path}`, algorithms: wanted.algorithms };
    const measured = await mirror.workers.run("hashFile", request, file.length);
    const version = matchingVersion(measured, wanted.versions.slice(0, 1));
    return version && { path: file.path, measured, version };
  } catch (error) {
    throwIfAborted(options.signal);
    // A file that cannot be read is fetched like one that is not there.
    if (errorCode(error)?.startsWith("E")) return undefined;
    throw error;
  }
}

import { errorMessage, RsmirrorError } from "../core/errors.js";
import { algorithmsOf, type HashAlgorithm, sameHashes } from "../core/hashes.js";
import { ahead } from "../core/parallel.js";
import { Mirror } from "../mirror/mirror.js";
import { type Resource, recordedHashes } from "../mirror/state/records.js";
import { Tree } from "../mirror/tree/files.js";
import { type LsOptions, resourcesAt } from "./ls.js";

export type Checksum = { path: string } & ({ digest: string } | { code: string; problem: string });

/** A digest that is not on record is computed, but only from bytes that match the ones that are. */
async function digestOf(mirror: Mirror, resource: Resource, algorithm: HashAlgorithm): Promise<string> {
  const recorded = recordedHashes(resource)[algorithm];
  if (recorded !== undefined) return recorded;
  if (!new Tree(mirror.root).file(resource.path)) throw new RsmirrorError("missing", "it is missing");
  const request = {
    path: `${mirror.root}/${resource.path}`,
    algorithms: [algorithm, ...algorithmsOf(resource.hashes)],
  };
  const { hashes } = await mirror.workers.run("hashFile", request, resource.length);
  if (!sameHashes(resource.hashes, hashes)) throw new RsmirrorError("corrupt", "it does not match its recorded hash");
  return hashes[algorithm] as string;
}

/** The digest of each held file in one algorithm. */
export function checksums(options: LsOptions, algorithm: HashAlgorithm): AsyncGenerator<Checksum> {
  return Mirror.stream(options, async function* (mirror): AsyncGenerator<Checksum> {
    const resources = resourcesAt(mirror.state, options.url);
    for await (const [{ path }, outcome] of ahead(resources, 64, (resource) => digestOf(mirror, resource, algorithm))) {
      yield outcome.status === "fulfilled"
        ? { path, digest: outcome.value }
        : {
            path,
            code: outcome.reason instanceof RsmirrorError ? outcome.reason.code : "unreadable",
            problem: errorMessage(outcome.reason),
          };
    }
  });
}

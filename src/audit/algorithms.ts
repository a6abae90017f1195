// Which hashes an audit computes for a file.
import { algorithmsOf, type HashAlgorithm, type Hashes, measure, OWN_ALGORITHM } from "../core/hashes.js";

const STRONG: HashAlgorithm[] = ["sha-256", "sha-384", "sha-512"];
let fastestFirst: HashAlgorithm[] | undefined;

/** SHA-256 wins on a processor that has instructions for it, and SHA-512 on most others. */
function timed(): HashAlgorithm[] {
  const sample = Buffer.alloc(256 * 1024);
  const once = (algorithm: HashAlgorithm): number => {
    const started = performance.now();
    measure(sample, [algorithm]);
    return performance.now() - started;
  };
  const times = STRONG.map((algorithm) => ({ algorithm, time: Math.min(once(algorithm), once(algorithm)) }));
  return times.sort((a, b) => a.time - b.time).map(({ algorithm }) => algorithm);
}

/** One strong hash is enough. A file without any gets SHA-256, in the pass that confirms the hashes that it has. */
export function algorithmsToCheck(hashes: Hashes): HashAlgorithm[] {
  const recorded = algorithmsOf(hashes);
  const strong = recorded.filter((algorithm) => STRONG.includes(algorithm));
  if (strong.length === 0) return [...recorded, OWN_ALGORITHM];
  if (strong.length === 1) return strong;
  fastestFirst ??= timed();
  return fastestFirst.filter((algorithm) => strong.includes(algorithm)).slice(0, 1);
}

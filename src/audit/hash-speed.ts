// How fast this processor computes each strong hash. SHA-256 wins where there are instructions for it. Elsewhere it runs
// at half the speed of MD5, and BLAKE2b is twice as fast.
import { type Algorithm, measure } from "../core/hashes.js";

export const STRONG: readonly Algorithm[] = ["sha-256", "sha-384", "sha-512", "blake2b-512"];
const SAMPLE_BYTES = 32 * 1024;
const ROUNDS = 9;
let times: Map<Algorithm, number> | undefined;

function timeOnce(sample: Buffer, algorithm: Algorithm): number {
  const started = performance.now();
  try {
    measure(sample, [algorithm]);
  } catch {
    // In FIPS mode, OpenSSL has no BLAKE2b.
    return Number.POSITIVE_INFINITY;
  }
  return performance.now() - started;
}

/** They take turns, and each has its median, as a shared core changes its speed from one moment to the next. */
function timeAll(): Map<Algorithm, number> {
  const sample = Buffer.alloc(SAMPLE_BYTES);
  const rounds = Array.from({ length: ROUNDS }, () => STRONG.map((algorithm) => timeOnce(sample, algorithm)));
  const medianOf = (index: number): number =>
    Float64Array.from(rounds, (round) => round[index] as number).sort()[ROUNDS >> 1] as number;
  return new Map(STRONG.map((algorithm, index) => [algorithm, medianOf(index)]));
}

/** The time that a strong algorithm takes for a sample, to compare it with others. Infinite if it is not available. */
export function timeOf(algorithm: Algorithm): number {
  times ??= timeAll();
  return times.get(algorithm) ?? Number.POSITIVE_INFINITY;
}

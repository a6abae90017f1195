// How fast this processor computes each strong hash. SHA-256 wins where there are instructions for it. Elsewhere it runs
// at half the speed of MD5, and BLAKE2b is twice as fast.
import { type Algorithm, measure } from "../core/hashes.js";

const SAMPLE_BYTES = 64 * 1024;
const ROUNDS = 3;
const times = new Map<Algorithm, number>();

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

/** The time that an algorithm takes for a sample, to compare it with others. Infinite if it is not available. */
export function timeOf(algorithm: Algorithm): number {
  let time = times.get(algorithm);
  if (time === undefined) {
    const sample = Buffer.alloc(SAMPLE_BYTES);
    time = Math.min(...Array.from({ length: ROUNDS }, () => timeOnce(sample, algorithm)));
    times.set(algorithm, time);
  }
  return time;
}

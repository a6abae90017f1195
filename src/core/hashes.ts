import { createHash, hash } from "node:crypto";

const DIGEST_BYTES = { md5: 16, "sha-1": 20, "sha-224": 28, "sha-256": 32, "sha-384": 48, "sha-512": 64 } as const;

export type HashAlgorithm = keyof typeof DIGEST_BYTES;

/** Lower-case hex digests by algorithm. */
export type Hashes = { [algorithm in HashAlgorithm]?: string };

/** BLAKE2b is never taken from a Source. Audits use it on processors where it is the fastest strong hash. */
export type Algorithm = HashAlgorithm | "blake2b-512";
export type Digests = { [algorithm in Algorithm]?: string };

/** Recorded where a Source gives no hash, so that every file can be audited. */
export const OWN_ALGORITHM: HashAlgorithm = "sha-256";

export function algorithmsOf<Known extends Digests>(hashes: Known): (keyof Known & Algorithm)[] {
  return Object.keys(hashes) as (keyof Known & Algorithm)[];
}

export function hasHashes(hashes: Hashes): boolean {
  for (const _ in hashes) return true;
  return false;
}

/** Whether two sets of digests are of the same bytes; undefined when they share no algorithm. */
export function sameHashes(a: Digests, b: Digests): boolean | undefined {
  let same: boolean | undefined;
  for (const name in a) {
    const other = b[name as Algorithm];
    if (other === undefined) continue;
    if (other !== a[name as Algorithm]) return false;
    same = true;
  }
  return same;
}

/** Those of `found` that can be set beside `expected`. */
export function comparableHashes(found: Digests, expected: Digests): Digests {
  return Object.fromEntries(algorithmsOf(expected).map((algorithm) => [algorithm, found[algorithm]]));
}

export function formatHashes(hashes: Digests): string {
  return algorithmsOf(hashes)
    .map((algorithm) => `${algorithm}:${hashes[algorithm]}`)
    .join(" ");
}

export type HashOddity = "unknown-hash" | "invalid-hash" | "base64-hash";

const PLAIN_MD5 = /^md5:[0-9a-f]{32}$/;

/** Reads a `hash` attribute. An item that cannot be read is reported and left out: it is no match and no mismatch. */
export function parseHashes(text: string, report: (oddity: HashOddity, item: string) => void): Hashes {
  if (PLAIN_MD5.test(text)) return { md5: text.slice(4) };
  const hashes: Hashes = {};
  for (const item of text.replace(/:\s+(?![\w-]+:)/g, ":").split(/[\s,]+/)) {
    if (item === "") continue;
    const colon = item.indexOf(":");
    const label = item.slice(0, Math.max(colon, 0)).toLowerCase();
    const algorithm = label.replace(/^sha[-_]?/, "sha-") as HashAlgorithm;
    const digest = item.slice(colon + 1);
    if (!Object.hasOwn(DIGEST_BYTES, algorithm)) {
      report(colon < 0 ? "invalid-hash" : "unknown-hash", item);
    } else if (/^[0-9a-f]+$/i.test(digest)) {
      if (digest.length === DIGEST_BYTES[algorithm] * 2) hashes[algorithm] = digest.toLowerCase();
      else report("invalid-hash", item);
    } else if (/^[\w+/-]+=*$/.test(digest) && Buffer.byteLength(digest, "base64") === DIGEST_BYTES[algorithm]) {
      hashes[algorithm] = Buffer.from(digest, "base64").toString("hex");
      report("base64-hash", item);
    } else report("invalid-hash", item);
  }
  return hashes;
}

/** What some bytes turned out to be. */
export interface Measured {
  length: number;
  hashes: Digests;
}

/** For bytes that are all at hand, which saves setting up a hash object. */
export function measure(bytes: Uint8Array, algorithms: readonly Algorithm[]): Measured {
  const hashes: Digests = {};
  for (const algorithm of algorithms) hashes[algorithm] = hash(algorithm.replace("-", ""), bytes);
  return { length: bytes.length, hashes };
}

/** Counts and hashes bytes as they pass. */
export class Meter {
  readonly #hashers;
  #length = 0;

  constructor(algorithms: readonly Algorithm[]) {
    this.#hashers = algorithms.map((algorithm) => [algorithm, createHash(algorithm.replace("-", ""))] as const);
  }

  update(bytes: Uint8Array): void {
    this.#length += bytes.length;
    for (const [, hasher] of this.#hashers) hasher.update(bytes);
  }

  finish(): Measured {
    const hashes: Digests = {};
    for (const [algorithm, hasher] of this.#hashers) hashes[algorithm] = hasher.digest("hex");
    return { length: this.#length, hashes };
  }
}

/** A short stable name for a text of any length. */
export function digestOf(text: string, hexDigits = 32): string {
  return createHash("sha256").update(text).digest("hex").slice(0, hexDigits);
}

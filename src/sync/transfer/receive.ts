// Bytes into a temporary file, and the verdict on them. Every way of getting a resource ends here.
import { rmSync } from "node:fs";
import {
  algorithmsOf,
  comparableHashes,
  formatHashes,
  type HashAlgorithm,
  type Hashes,
  hasHashes,
  type Measured,
  OWN_ALGORITHM,
} from "../../core/hashes.js";
import { formatBytes, formatCount } from "../../core/text.js";
import type { Version } from "../../core/vocabulary.js";
import { FetchError } from "../../http/errors.js";
import type { Validators } from "../../http/validators.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { Resource } from "../../mirror/state/records.js";
import { matchingVersion } from "../plan/compare.js";

/** What is wanted of one URL. */
export interface Wanted {
  url: string;
  /** Any of these is right; the first is expected. */
  versions: Version[];
  /** What to compute: enough to check each version, and to recognise the bytes that we hold. */
  algorithms: HashAlgorithm[];
  /** No right answer is longer. */
  maxLength: number;
  /** Whether `maxLength` comes from the Source. */
  listedLength: boolean;
  /** We know of a change or are repairing, so a cache must check its copy with the origin. */
  fresh?: boolean;
  /** Whether a cache's copy from before this listed date will do for now. It is then recorded without the date. */
  takeUndated?(lastmod: number): boolean;
}

/** A temporary file with verified bytes. */
export interface Received {
  temp: string;
  measured: Measured;
  version: Version;
  mtime: number;
  validators?: Validators;
  /** The URL that answered, after redirects. */
  url?: string;
  /** Whether they come from a file that was held. */
  reused?: boolean;
  headers?: Record<string, string | undefined>;
  /** Where no hash is listed: those that the server sent with the bytes, and that match them. */
  vouched?: Hashes;
  /** The media type that the server named. */
  type?: string;
}

export function wantedOf(url: string, versions: Version[], held: Resource | undefined, maxSize: number): Wanted {
  let algorithms = held && algorithmsOf(held.hashes);
  let maxLength = 0;
  let listedLength = true;
  for (const { hashes, length } of versions) {
    const needed = hasHashes(hashes) ? algorithmsOf(hashes) : [OWN_ALGORITHM];
    algorithms = algorithms ? [...new Set([...algorithms, ...needed])] : needed;
    maxLength = Math.max(maxLength, length ?? maxSize);
    listedLength &&= length !== undefined;
  }
  return { url, versions, algorithms: algorithms ?? [], maxLength, listedLength, fresh: false, takeUndated: undefined };
}

/** The same, with only one version that is right. */
export function narrowed(wanted: Wanted, version: Version): Wanted {
  const { length } = version;
  return { ...wanted, versions: [version], maxLength: length ?? wanted.maxLength, listedLength: length !== undefined };
}

export function isMismatch(error: { code: string }): boolean {
  return error.code === "hash-mismatch" || error.code === "length-mismatch";
}

export function tooLong({ maxLength, listedLength }: Wanted): FetchError {
  if (listedLength)
    return new FetchError("length-mismatch", `it is longer than the listed ${formatCount(maxLength)} bytes`);
  return new FetchError("too-large", `it is larger than ${formatBytes(maxLength)}. If that is right, raise --max-size`);
}

export function mismatch({ versions: [expected] }: Wanted, measured: Measured): FetchError {
  const { length = measured.length, hashes = {} } = expected ?? {};
  if (length !== measured.length) {
    return new FetchError(
      "length-mismatch",
      `it has ${formatCount(measured.length)} bytes, but ${formatCount(length)} are listed`,
    );
  }
  const found = comparableHashes(measured.hashes, hashes);
  return new FetchError("hash-mismatch", `its hash is ${formatHashes(found)}, but ${formatHashes(hashes)} is listed`);
}

/** Accepts a temporary file, or removes it and throws. */
export function verified(wanted: Wanted, temp: string, measured: Measured, mtime: number): Received {
  const version = matchingVersion(measured, wanted.versions);
  if (version) return { temp, measured, version, mtime };
  rmSync(temp, { force: true });
  throw mismatch(wanted, measured);
}

/** Writes and verifies bytes that come from somewhere else than a response. */
export async function receive(
  mirror: Mirror,
  wanted: Wanted,
  bytes: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  mtime: number,
): Promise<Received> {
  const temp = mirror.temporaryPath();
  const writer = mirror.workers.writer(temp, wanted.algorithms, wanted.versions[0]?.length);
  try {
    let length = 0;
    for await (const chunk of bytes) {
      length += chunk.length;
      if (length > wanted.maxLength) throw tooLong(wanted);
      await writer.write(chunk);
    }
    return verified(wanted, temp, await writer.end(mtime), mtime);
  } catch (error) {
    writer.discard();
    throw error;
  }
}

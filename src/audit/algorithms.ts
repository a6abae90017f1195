// Which hashes an audit computes for a file, and which of them it adds to the record.
import { type Algorithm, algorithmsOf, type Digests, OWN_ALGORITHM } from "../core/hashes.js";
import { type Content, recordedHashes } from "../mirror/state/records.js";
import { STRONG, timeOf } from "./hash-speed.js";

const BLAKE2B = "blake2b-512";
/** A further hash makes a record longer, so it must save this share of the time, on a file of at least this length. */
const WORTH_ADDING = { saving: 1 / 4, length: 4096 };

/** Every hash on record that can be computed here. */
export function digestsOf(content: Content): Digests {
  const hashes = recordedHashes(content);
  const usable = content.blake2b !== undefined && Number.isFinite(timeOf(BLAKE2B));
  return usable ? Object.assign({}, hashes, { [BLAKE2B]: content.blake2b }) : hashes;
}

/**
 * The fastest strong hash on record is enough. An audit that is `recording` also computes what makes later ones safer
 * or faster: SHA-256 for a file without a strong hash, and BLAKE2b on a processor where that takes much less time.
 */
export function algorithmsFor(recorded: Digests, length: number, recording: boolean): Algorithm[] {
  let fastest: Algorithm | undefined;
  for (const algorithm of STRONG)
    if (algorithm in recorded && (!fastest || timeOf(algorithm) < timeOf(fastest))) fastest = algorithm;
  const algorithms = fastest ? [fastest] : algorithmsOf(recorded);
  if (!recording) return algorithms;
  if (!fastest) algorithms.push(OWN_ALGORITHM);
  if (length >= WORTH_ADDING.length && timeOf(BLAKE2B) < timeOf(fastest ?? OWN_ALGORITHM) * (1 - WORTH_ADDING.saving))
    algorithms.push(BLAKE2B);
  return algorithms;
}

/** For bytes that have matched their record in the pass that computed `found`. Returns whether it has added any. */
export function addDigests(content: Content, found: Digests): boolean {
  const { sha256, blake2b } = content;
  if (!content.hashes["sha-256"]) content.sha256 ??= found["sha-256"];
  content.blake2b ??= found[BLAKE2B];
  return content.sha256 !== sha256 || content.blake2b !== blake2b;
}

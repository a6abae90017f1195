// Carrying on with a download that broke off, without believing what a server says about ranges.
import { hasHashes } from "../../core/hashes.js";
import { FetchError } from "../../http/errors.js";
import type { Response } from "../../http/exchange.js";
import { giverOf, isGiver, validatorsOf } from "../../http/validators.js";
import type { Part } from "../../mirror/control/partials.js";
import type { Wanted } from "./receive.js";

/** Anything shorter is simply fetched again. */
export const RESUMABLE_FROM = 256 * 1024;
/** With no hash to check the whole, this much is fetched twice, to see that the new bytes join the old. */
export const OVERLAP = 4096;

export function garbled(cause: string): FetchError {
  return new FetchError("bad-range", `the server's answer to a Range request is wrong: ${cause}`, { transient: true });
}

function subjectOf(url: string, { versions }: Wanted): string {
  return JSON.stringify([url, versions.map(({ hashes, length, lastmod }) => [hashes, length, lastmod])]);
}

export function isHashed({ versions }: Wanted): boolean {
  return versions.every(({ hashes }) => hasHashes(hashes));
}

/** If-Range needs a strong validator. */
export function validatorOf(response: Response): string | undefined {
  const { etag, lastModified } = validatorsOf(response, response.url) ?? {};
  return etag?.startsWith('"') ? etag : lastModified;
}

/** `end` is the first byte after the range. */
export function contentRangeOf({ headers }: Response): { start: number; end: number; total?: number } | undefined {
  const [, first, last, total] = /^bytes[ =](\d+)-(\d+)\/(\d+|\*)$/i.exec(headers["content-range"]?.trim() ?? "") ?? [];
  if (total === undefined) return undefined;
  return { start: Number(first), end: Number(last) + 1, total: total === "*" ? undefined : Number(total) };
}

/** Notes that a whole body is about to be written to `part`. False if it could not be resumed anyway. */
export function beginPart(part: Part, url: string, wanted: Wanted, response: Response): boolean {
  const validator = validatorOf(response);
  if (validator === undefined && !isHashed(wanted)) return false;
  const total = Number(response.headers["content-length"]) || wanted.versions[0]?.length;
  // After a redirect, the subject ends in what stands for the URL that answered.
  part.begin({ subject: subjectOf(url, wanted) + (giverOf(response, url) ?? ""), validator, total });
  return true;
}

/** Where a part's bytes came from, and whether a hash will check the whole. */
interface Provenance {
  cameFrom(url: string): boolean;
  validator: string | undefined;
  hashed: boolean;
}

export class Resumption {
  /** How many of the part's bytes stay. */
  readonly offset: number;
  total: number | undefined;
  readonly #provenance;
  #overlap: Buffer;

  private constructor(offset: number, overlap: Buffer, provenance: Provenance, total: number | undefined) {
    this.offset = offset;
    this.total = total;
    this.#provenance = provenance;
    this.#overlap = overlap;
  }

  static of(part: Part, url: string, wanted: Wanted): Resumption | undefined {
    const note = part.recall();
    const hashed = isHashed(wanted);
    const subject = subjectOf(url, wanted);
    if (!note?.subject?.startsWith(subject) || !(hashed || note.intact)) return undefined;
    // Even a whole part is asked about, for its last byte, as it may have been replaced.
    const size = Math.min(part.size, (note.total ?? Number.POSITIVE_INFINITY) - 1);
    const overlap = hashed ? 0 : Math.min(OVERLAP, size);
    if (size <= overlap) return undefined;
    const givenBy = note.subject.slice(subject.length) || undefined;
    const provenance = { cameFrom: (hop: string) => isGiver(givenBy, hop, url), validator: note.validator, hashed };
    return new Resumption(size - overlap, part.read(size - overlap, overlap), provenance, note.total);
  }

  /** Another URL than the one that began the part may continue it only where a hash will tell. */
  headersFor(url: string): Record<string, string> | undefined {
    const { cameFrom, validator, hashed } = this.#provenance;
    const range = `bytes=${this.offset}-`;
    if (cameFrom(url)) return { range, ...(validator && { "if-range": validator }) };
    return hashed ? { range } : undefined;
  }

  /** Whether a response carries on from the offset, or else starts over. Some servers send a range with status 200. */
  continuedBy(response: Response): boolean {
    const { status, headers } = response;
    const asked = this.headersFor(response.url);
    if (!asked) return false;
    const [before, now] = [asked["if-range"], validatorOf(response)];
    const replaced = before !== undefined && now !== undefined && now !== before;
    if (headers["content-range"] === undefined) {
      if (status === 206) throw garbled("it has no Content-Range");
      const length = Number(headers["content-length"] ?? this.total);
      if (!replaced && this.total !== undefined && length < this.total)
        throw garbled("it is a part, sent as the whole");
      return false;
    }
    const { start, total = this.total } = contentRangeOf(response) ?? {};
    if (start !== this.offset) throw garbled("it starts at another place");
    if (replaced || total !== (this.total ?? total)) throw garbled("it is of another version");
    this.total = total;
    if (this.total === undefined) throw garbled("it does not say how long the whole is");
    return true;
  }

  /** Give it each chunk of a continuation. */
  check(chunk: Buffer): void {
    if (this.#overlap.length === 0) return;
    const length = Math.min(chunk.length, this.#overlap.length);
    if (chunk.compare(this.#overlap, 0, length, 0, length) !== 0) throw garbled("its bytes do not join ours");
    this.#overlap = this.#overlap.subarray(length);
  }
}

// Where a list or the feed is cut into documents. Each resource and event keeps its number for good. A page is a fixed
// range of numbers, and is one document unless that would be too large; then it has several parts. A new part begins
// at a new number, so an entry stays in the document in which a Destination has seen it.
import type { Series } from "./series.js";

/** How large a document may be. URLs depend on `part` and `feed`, so those are fixed for good. */
export interface PageSizes {
  /** A list with more entries is an index. */
  list: number;
  /** The numbers on a page of a list, and of the feed. */
  part: number;
  feed: number;
  /** Of a document's entries. The Sitemap protocol allows 52,428,800 in all. */
  bytes?: number;
}

export const MAX_BYTES = 50_000_000;
export const PAGE_SIZES: PageSizes = { list: 50_000, part: 10_000, feed: 500 };

/** How full a part gets. The rest is room for the entries of a Resource List to grow when resources are updated. */
const FILL = 0.8;

/** The numbers from `start` up to, but not including, `end`. */
export interface Part {
  start: number;
  end: number;
}

export type EntrySize = [number: number, bytes: number];

export class Parts {
  /** By the first number of a part: how many bytes its entries have at most. */
  readonly #sizes;
  readonly #pageSize;
  readonly #maxBytes;

  constructor(sizes: Series<number>, pageSize: number, maxBytes = MAX_BYTES) {
    this.#sizes = sizes;
    this.#pageSize = pageSize;
    this.#maxBytes = maxBytes;
  }

  /** The part that a number belongs to. */
  at(number: number): Part {
    const page = number - (number % this.#pageSize);
    return {
      start: Math.max(page, this.#sizes.seek(number, true) ?? page),
      end: Math.min(page + this.#pageSize, this.#sizes.seek(number + 1) ?? Number.POSITIVE_INFINITY),
    };
  }

  /** The parts in which `entries` has a number from `first` to `last`. */
  *covering(entries: Pick<Series<unknown>, "seek">, first: number, last: number): Generator<Part> {
    for (let number = entries.seek(first); number !== undefined && number <= last; ) {
      const part = this.at(number);
      yield part;
      number = entries.seek(part.end);
    }
  }

  /** `7` for the first part of page 7, and `7_00120` for the part that begins 120 numbers into it. Names sort in order. */
  nameOf({ start }: Part, digits = 1): string {
    const page = String(Math.floor(start / this.#pageSize)).padStart(digits, "0");
    const offset = start % this.#pageSize;
    return offset === 0 ? page : `${page}_${String(offset).padStart(5, "0")}`;
  }

  named(name: string): Part | undefined {
    const [page = 0, offset = 0] = name.split("_").map(Number);
    const start = page * this.#pageSize + offset;
    const part = this.at(start);
    return offset < this.#pageSize && part.start === start ? part : undefined;
  }

  /** Takes in entries whose numbers ascend, and are above any that their part has had. */
  append(entries: Iterable<EntrySize>): void {
    let part: Part | undefined;
    let used = 0;
    for (const [number, bytes] of entries) {
      if (!part || number >= part.end || (used > 0 && used + bytes > this.#maxBytes * FILL)) {
        if (part) this.#sizes.put(part.start, used);
        part = this.at(number);
        used = this.#sizes.get(part.start) ?? 0;
        if (used > 0 && used + bytes > this.#maxBytes * FILL) [part.start, used] = [number, 0];
      }
      used += bytes;
    }
    if (part) this.#sizes.put(part.start, used);
  }

  /**
   * Takes in an entry that has changed, or that comes after higher numbers. It is counted as new, so now and then its
   * part is measured again. Only a part that has really outgrown the limit is split.
   */
  revise([number, bytes]: EntrySize, entriesOf: (part: Part) => Iterable<EntrySize>): void {
    const part = this.at(number);
    let used = (this.#sizes.get(part.start) ?? 0) + bytes;
    if (used > this.#maxBytes) {
      used = 0;
      for (const [, size] of entriesOf(part)) used += size;
    }
    const outgrown = used > this.#maxBytes;
    this.#sizes.put(part.start, outgrown ? 0 : used);
    if (outgrown) this.append(entriesOf(part));
  }
}

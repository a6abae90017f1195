// Which spans of datestamps to ask ListRecords for, to get the records that are lacking with the fewest requests.

/** Beyond this many, buckets are made wider. */
const MAX_BUCKETS = 20_000;
/** What a list costs beyond its pages, in requests. So a few records are asked for one by one. */
const OVERHEAD = 3;

export interface Bucket {
  /** Its first and last datestamp. */
  from: number;
  until: number;
  records: number;
  lacking: number;
}

/** Buckets that follow each other. The first and the last lack something. */
export type Window = Bucket[];

/** How many records there are, and how many are lacking, by datestamp. */
export class Histogram {
  #width = 1000;
  #buckets = new Map<number, Bucket>();

  add(time: number, lacking: boolean): void {
    this.#merge({ from: time, until: time, records: 1, lacking: Number(lacking) });
    while (this.#buckets.size > MAX_BUCKETS) {
      const narrow = this.#buckets;
      this.#width *= 2;
      this.#buckets = new Map();
      for (const bucket of narrow.values()) this.#merge(bucket);
    }
  }

  /** A record that was lacking has come. */
  received(time: number): void {
    const bucket = this.#buckets.get(Math.floor(time / this.#width));
    if (bucket) bucket.lacking--;
  }

  get all(): Bucket[] {
    return [...this.#buckets.values()].sort((a, b) => a.from - b.from);
  }

  #merge(bucket: Bucket): void {
    const key = Math.floor(bucket.from / this.#width);
    const known = this.#buckets.get(key);
    if (!known) return void this.#buckets.set(key, bucket);
    known.from = Math.min(known.from, bucket.from);
    known.until = Math.max(known.until, bucket.until);
    known.records += bucket.records;
    known.lacking += bucket.lacking;
  }
}

export function trimmed(buckets: Bucket[]): Window {
  const isLacking = ({ lacking }: Bucket): boolean => lacking > 0;
  return buckets.slice(Math.max(buckets.findIndex(isLacking), 0), buckets.findLastIndex(isLacking) + 1);
}

export function halves(window: Window): Bucket[][] {
  const middle = window.length >> 1;
  return middle === 0 ? [] : [window.slice(0, middle), window.slice(middle)];
}

/** The cheapest of one list, a request for each record, and the same choice for each half. */
export function cheapestWindows(buckets: Bucket[], pageSize: number): { windows: Window[]; requests: number } {
  const window = trimmed(buckets);
  const sum = (field: "records" | "lacking"): number => window.reduce((total, bucket) => total + bucket[field], 0);
  const parts = halves(window).map((half) => cheapestWindows(half, pageSize));
  const apart = parts.length > 0 ? parts.reduce((total, { requests }) => total + requests, 0) : sum("lacking");
  const whole = OVERHEAD + sum("records") / pageSize;
  if (whole < apart) return { windows: [window], requests: whole };
  return { windows: parts.flatMap(({ windows }) => windows), requests: apart };
}

/** Inclusive. A missing end is open. */
export interface Span {
  from?: number;
  until?: number;
}

/** None for a single `unit` of time. `earliest` and `latest` stand in for open ends, which stay open. */
export function halvesOf({ from, until }: Span, earliest: number, latest: number, unit: number): Span[] {
  const [first, last] = [Math.floor((from ?? earliest) / unit), Math.floor((until ?? latest) / unit)];
  const middle = Math.floor((first + last) / 2) * unit;
  return first < last
    ? [
        { from, until: middle },
        { from: middle + unit, until },
      ]
    : [];
}

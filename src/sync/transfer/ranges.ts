// One large body over several connections. The first response goes on as it began, while further requests fetch ranges
// ahead of it, each into a file of its own. Those are appended in order, so the hash keeps pace and no file has a hole.
import { rmSync } from "node:fs";
import type { Get, RequestOptions } from "../../http/client.js";
import { codingsOf } from "../../http/content-encoding.js";
import type { BodySink, Response } from "../../http/exchange.js";
import { giverOf } from "../../http/validators.js";
import type { Part } from "../../mirror/control/partials.js";
import type { FileWriter } from "../../mirror/threads/file-writer.js";
import type { FetchContext } from "./context.js";
import { contentRangeOf, garbled, OVERLAP, validatorOf } from "./resume.js";

/** Anything shorter comes over one connection. */
export const SPLIT_FROM = 8_000_000;
const MAX_CONNECTIONS = 8;
/** Each connection gets about this many ranges in turn, so that little is left to hash when the last ones end. */
const ROUNDS = 3;
const RANGE_BYTES = { min: 2_000_000, max: 32_000_000 };
/** The milliseconds between looks at the first connection's speed, and for free turns. */
const LOOK_EVERY = 100;
/** A connection is left alone if it will finish within this many milliseconds, or times its wait for the answer. */
const SOON = { milliseconds: 500, waits: 3 };

export interface SplitDownload {
  url: string;
  part: Part;
  /** The first response, the milliseconds that it took to begin, and where in the whole it does. */
  response: Response;
  wait: number;
  offset: number;
  total: number;
  /** Whether a listed hash will check the whole. */
  hashed: boolean;
  /** False to use the ranges that an earlier attempt has left, and no further connection. */
  allowed: boolean;
  /** What each request repeats of the first. */
  headers: Record<string, string> | undefined;
  options: RequestOptions;
  /** These take the bytes of the whole, in order. */
  append(chunk: Buffer): Promise<void> | undefined;
  appendFile(path: string, start: number, length: number): Promise<void>;
  /** Called when `ahead` has changed. */
  onProgress(): void;
}

/** Each begins `OVERLAP` bytes early, to show that it joins what comes before. */
interface Range {
  start: number;
  /** As asked for, and once the request is over, as far as it came. */
  end: number;
  received: number;
  /** While its request is under way. */
  request?: { over: Promise<void>; controller: AbortController };
  error?: unknown;
}

function invitesRanges({ response, hashed, offset }: SplitDownload): boolean {
  const units = response.headers["accept-ranges"];
  if (!hashed && validatorOf(response) === undefined) return false;
  return offset > 0 || (units === undefined ? hashed : /\bbytes\b/i.test(units));
}

export class Split {
  /** Whether the first response was ended for a range to take over. */
  handedOver = false;
  readonly #context;
  readonly #download;
  /** Those that have not been appended yet, in order. */
  readonly #ranges: Range[];
  readonly #requests = new Set<Promise<void>>();
  readonly #timer;
  /** How many bytes of the whole have been appended, and the last of them. */
  #position;
  #tail: Buffer = Buffer.alloc(0);
  #firstIsOpen = true;
  /** How much of the whole is for the first connection. */
  #reserved = 0;
  #rangeBytes = RANGE_BYTES.max;
  /** One range is tried before the others are asked for. After any failure, no further connection is opened. */
  #stage: "watching" | "trying" | "splitting" | "ended";
  #lastLook;
  /** Whether the disk or the hash has held the first connection back since the last look. */
  #heldBack = false;

  constructor(context: FetchContext, download: SplitDownload) {
    const { part, offset, total } = download;
    this.#context = context;
    this.#download = download;
    this.#position = offset;
    this.#ranges = (offset > 0 ? part.ranges() : [])
      .map(({ start, length }) => ({ start, end: start + length, received: length }))
      .filter(({ start, end }) => end > start + OVERLAP && end <= total);
    this.#stage = download.allowed && invitesRanges(download) ? "watching" : "ended";
    this.#lastLook = { time: performance.now(), position: offset };
    this.#timer = setInterval(() => this.#look(), LOOK_EVERY);
  }

  /** How many bytes have come that are yet to be appended. */
  get ahead(): number {
    let [sum, counted] = [0, this.#position];
    for (const { start, received } of this.#ranges) {
      sum += Math.max(start + received - Math.max(start + OVERLAP, counted), 0);
      counted = Math.max(counted, start + received);
    }
    return sum;
  }

  /** Takes the body of the first response, and ends it where a range takes over. */
  readonly sink: BodySink = (chunk) => {
    this.#position += chunk.length;
    // A copy, as the chunk is freed once it has been written.
    this.#tail = Buffer.concat([this.#tail, chunk.subarray(-OVERLAP)]).subarray(-OVERLAP);
    const ready = this.#download.append(chunk);
    if (ready) this.#heldBack = true;
    for (let next = this.#reached(); next; next = this.#reached()) {
      this.handedOver = next.received > 0 && next.end > this.#position;
      if (this.handedOver) return false;
      if (next.received === 0) this.#stage = "ended";
      this.#remove(next);
    }
    return ready;
  };

  /** Appends all that comes after the first response. What no range covers is asked for with the download's own `get`. */
  async complete(get: Get): Promise<void> {
    this.#firstIsOpen = false;
    // A first response that has ended by itself is judged as it is.
    while (this.handedOver && this.#position < this.#download.total) {
      const reached = this.#reached();
      const range = reached ?? this.#request(this.#nextGap() as Range, get);
      this.#spread();
      await range.request?.over;
      await this.#join(range);
      if (!reached && range.error) throw range.error;
    }
  }

  /** Calls off the requests, and waits until the files of their ranges are closed. A later attempt may use them. */
  async close(): Promise<void> {
    this.#stage = "ended";
    clearInterval(this.#timer);
    for (const { request } of this.#ranges) request?.controller.abort();
    await Promise.all(this.#requests);
  }

  /** The next range, if the bytes so far reach it. */
  #reached(): Range | undefined {
    const [next] = this.#ranges;
    return next && next.start + OVERLAP <= this.#position && this.#tail.length === OVERLAP ? next : undefined;
  }

  async #join(range: Range): Promise<void> {
    if (range.end > this.#position) {
      const { part, appendFile } = this.#download;
      const overlapBefore = (end: number): Buffer => part.read(end - OVERLAP - range.start, OVERLAP, range.start);
      if (!this.#tail.equals(overlapBefore(this.#position))) throw garbled("its bytes do not join ours");
      const from = this.#position;
      this.#tail = overlapBefore(range.end);
      this.#position = range.end;
      await appendFile(part.rangePath(range.start), from - range.start, range.end - from);
    }
    this.#remove(range);
  }

  #remove(range: Range): void {
    this.#ranges.splice(this.#ranges.indexOf(range), 1);
    range.request?.controller.abort();
    if (!range.request) rmSync(this.#download.part.rangePath(range.start), { force: true });
  }

  #look(): void {
    this.#spread();
    if (this.#stage !== "watching") return;
    const { total, wait } = this.#download;
    const [last, time, left] = [this.#lastLook, performance.now(), total - this.#position];
    const timeLeft = (left * (time - last.time)) / (this.#position - last.position);
    const slow = !this.#heldBack && timeLeft > Math.max(SOON.milliseconds, SOON.waits * wait);
    this.#lastLook = { time, position: this.#position };
    this.#heldBack = false;
    if (!slow || left < 2 * RANGE_BYTES.min || !this.#hasRoom()) return;
    const share = Math.ceil(left / (ROUNDS * Math.min(MAX_CONNECTIONS, this.#context.client.concurrency)));
    this.#rangeBytes = Math.min(Math.max(share, RANGE_BYTES.min), RANGE_BYTES.max);
    this.#reserved = this.#position + this.#rangeBytes;
    if (this.#requestAhead()) this.#stage = "trying";
  }

  #hasRoom(): boolean {
    const { client } = this.#context;
    const { url, response } = this.#download;
    // The second limit keeps the ranges from running far ahead of one that is slow, or of the hash.
    const within =
      this.#requests.size + Number(this.#firstIsOpen) < MAX_CONNECTIONS && this.#ranges.length < 2 * MAX_CONNECTIONS;
    return within && client.hasRoom(url) && client.hasRoom(response.url);
  }

  #spread(): void {
    while (this.#stage === "splitting" && this.#hasRoom() && this.#requestAhead());
  }

  #requestAhead(): boolean {
    const gap = this.#nextGap();
    if (gap) this.#request(gap, (...request) => this.#context.client.getOnce(this.#download.url, ...request));
    return gap !== undefined;
  }

  /** The first stretch that no connection is fetching. */
  #nextGap(): Range | undefined {
    let from = this.#position;
    if (this.#firstIsOpen) from = Math.max(this.#reserved, from + RANGE_BYTES.min / 2);
    let until = this.#download.total;
    for (const { start, end } of this.#ranges) {
      if (start + OVERLAP > from) {
        until = start + OVERLAP;
        break;
      }
      from = Math.max(from, end);
    }
    if (from >= until) return undefined;
    return { start: from - OVERLAP, end: Math.min(from + this.#rangeBytes, until), received: 0 };
  }

  #request(range: Range, get: Get): Range {
    const index = this.#ranges.findIndex(({ start }) => start > range.start);
    this.#ranges.splice(index < 0 ? this.#ranges.length : index, 0, range);
    const controller = new AbortController();
    const over = this.#fetch(range, get, controller.signal).then(() => {
      this.#requests.delete(over);
      range.request = undefined;
      this.#spread();
    });
    this.#requests.add(over);
    range.request = { over, controller };
    return range;
  }

  /** Never rejects. The range ends up with what came, and with the error if that is not all. */
  async #fetch(range: Range, get: Get, signal: AbortSignal): Promise<void> {
    const { part, response: first, headers, options, onProgress } = this.#download;
    const length = range.end - range.start;
    const validator = validatorOf(first);
    const conditions = { range: `bytes=${range.start}-${range.end - 1}`, ...(validator && { "if-range": validator }) };
    let writer: FileWriter | undefined;
    const receiver = (response: Response): BodySink => {
      this.#check(range, response);
      const file = this.#context.mirror.workers.writer(part.newRange(range.start), [], length, 0);
      writer = file;
      if (this.#stage === "trying") this.#stage = "splitting";
      this.#spread();
      return (chunk) => {
        if (range.received + chunk.length > length) throw garbled("it is longer than it says");
        const ready = file.write(chunk);
        range.received += chunk.length;
        onProgress();
        return ready;
      };
    };
    try {
      const either = options.signal ? AbortSignal.any([signal, options.signal]) : signal;
      await get(receiver, headers, { ...options, signal: either, headersFor: () => conditions });
      if (range.received < length) throw garbled("it is shorter than it says");
    } catch (error) {
      range.error = error;
      if (!signal.aborted) this.#stage = "ended";
    }
    await writer?.end(Date.now()).catch((error) => {
      // The writer has removed its file.
      Object.assign(range, { error, received: 0 });
      this.#stage = "ended";
    });
    range.end = range.start + range.received;
  }

  #check(range: Range, response: Response): void {
    const { url, response: first, total, hashed } = this.#download;
    const given = contentRangeOf(response);
    if (response.status !== 206 || !given) throw garbled("it is not a range");
    if (given.start !== range.start || given.end !== range.end) throw garbled("it is another range");
    if (codingsOf(response.headers).length > 0) throw garbled("it has a Content-Encoding");
    const validator = validatorOf(first);
    if (given.total !== total || (validator !== undefined && validatorOf(response) !== validator))
      throw garbled("it is of another version");
    // A validator says nothing of another URL's bytes.
    if (!hashed && giverOf(response, url) !== giverOf(first, url)) throw garbled("it comes from another URL");
  }
}

// One list, from page to page, and what its pages say about whether it was whole.

import { createHash } from "node:crypto";
import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { formatCount } from "../../core/text.js";
import { DAY, parseDatetime } from "../../core/time.js";
import type { WorkingMap } from "../../core/vocabulary.js";
import { failureOf } from "../common/documents.js";
import { type Arguments, requestUrl, type Scope } from "./names.js";
import { type Answer, isCondition, type Repository } from "./repository.js";
import type { Entry } from "./response.js";

/** A provider that filters after it has cut its pages sends empty ones. So many in a row are taken for a loop. */
const MAX_EMPTY_PAGES = 1000;
/** How far a provider's datestamps may lag behind its `responseDate`, by their time zone or by a slow index. */
const MAX_LAG = DAY;
/** The faults that one page can have while the rest of the repository works. */
const PAGE_FAULT = /^(malformed|not-oai-pmh|limit-exceeded|timeout|connection|http-(400|404|410|414|422|500|502|504))$/;

export interface ListQuery extends Partial<Scope> {
  from?: number;
  until?: number;
  /** Continues a list that an earlier run has begun. */
  token?: string;
}

export class List {
  /** What continues it after the last page that was read to its end. */
  token: string | undefined;
  /** What has ended it early. */
  failure: Failure<Code> | undefined;
  /** Whether other requests may get what that failure has cost. */
  recoverable = false;
  /** The first fault that may have cost an entry, and no more. */
  flaw: Failure<Code> | undefined;
  /** Whether it changed while it was read. Most providers page by position, and then skip entries. */
  shifted = false;
  /** Whether it has a datestamp far outside the span that was asked for. */
  strayed = false;
  pageCount = 0;
  count = 0;
  /** As the provider gives it, which may be an estimate. */
  size: number | undefined;
  /** The times of its first and last response, and the latest datestamp that is not after them. */
  started: number | undefined;
  #ended = 0;
  #newest = Number.NEGATIVE_INFINITY;
  #emptyPages = 0;
  readonly #repository;
  readonly #verb;
  readonly #query;
  /** The page of each identifier, and how often each page has come. */
  readonly #seen;

  constructor(repository: Repository, verb: string, query: ListQuery, seen: WorkingMap<number>) {
    this.#repository = repository;
    this.#verb = verb;
    this.#query = query;
    this.#seen = seen;
    this.token = query.token;
  }

  /** Whether it has ended with fewer entries than it promised. */
  get short(): boolean {
    return this.#query.token === undefined && this.count < (this.size ?? 0);
  }

  /**
   * A time that no change which this list may lack has a datestamp before. That should be `started`, but only the
   * datestamps themselves show how far their clock had come.
   */
  get reach(): number | undefined {
    const { started } = this;
    if (started === undefined) return undefined;
    return Math.min(Math.max(this.#newest - Math.max(this.#ended - started, 0), started - MAX_LAG), started);
  }

  has(identifier: string): boolean {
    return this.#seen.get(`id ${identifier}`) !== undefined;
  }

  /** Each page must be read to its end before the next. Its successor is requested from then on. */
  async *pages(): AsyncGenerator<AsyncGenerator<Entry[]>> {
    let next: Promise<Answer | RsmirrorError> | undefined = this.#request();
    const onRead = (): void => {
      if (this.token !== undefined && !this.failure) next = this.#request();
    };
    try {
      while (next) {
        const answer: Answer | RsmirrorError = await next;
        next = undefined;
        if (answer instanceof Error) this.#fail(answer);
        else yield this.#read(answer, onRead);
      }
    } finally {
      void next?.then((answer) => answer instanceof Error || answer.discard());
    }
  }

  get #arguments(): Arguments {
    if (this.token !== undefined) return { resumptionToken: this.token };
    const { metadataPrefix, set, from, until } = this.#query;
    return { metadataPrefix, set, from: this.#repository.datestamp(from), until: this.#repository.datestamp(until) };
  }

  get url(): string {
    return requestUrl(this.#repository.base, this.#verb, this.#arguments);
  }

  /** Never rejects, as it may be a while until it is awaited. */
  #request(): Promise<Answer | RsmirrorError> {
    return this.#repository.ask(this.#verb, this.#arguments).catch((error) => error);
  }

  async *#read(answer: Answer, onRead: () => void): AsyncGenerator<Entry[]> {
    const { response } = answer;
    const digest = createHash("sha256");
    const before = this.count;
    try {
      for await (const entries of answer.entries()) {
        throwIfAborted(this.#repository.context.signal);
        this.#noteTime(answer);
        digest.update(entries.map((entry) => this.#note(entry)).join(""));
        yield entries;
      }
      this.#turn(answer, this.count > before ? digest.digest("base64") : undefined);
    } catch (error) {
      if (this.#fallsBackToDays(error)) return yield* this.#again(onRead);
      if (!isCondition(error, "noRecordsMatch", ...(this.#verb === "ListSets" ? ["noSetHierarchy"] : [])))
        return this.#fail(error);
      // After a token, this is how some providers end a list whose last page was full, and how others lose their place.
      if (this.token !== undefined && this.count !== this.size) this.shifted = true;
      this.token = undefined;
    }
    this.#noteTime(answer);
    if (response.flaw) this.flaw ??= failureOf(answer.url, response.flaw);
    this.pageCount++;
    onRead();
  }

  /** Some providers declare seconds and take only days. */
  #fallsBackToDays(error: unknown): boolean {
    const dated = this.token === undefined && this.#query.from !== undefined;
    if (!dated || !this.#repository.takesSeconds || !isCondition(error, "badArgument")) return false;
    this.#repository.takesSeconds = false;
    return true;
  }

  async *#again(onRead: () => void): AsyncGenerator<Entry[]> {
    const answer = await this.#request();
    if (answer instanceof Error) this.#fail(answer);
    else yield* this.#read(answer, onRead);
  }

  #noteTime({ time }: Answer): void {
    this.started ??= time;
    this.#ended = time ?? this.#ended;
  }

  /** Returns what tells the entry from others. */
  #note({ identifier, datestamp, fields }: Entry): string {
    this.count++;
    if (identifier === "") return `${[...fields.values()]}\n`;
    const time = parseDatetime(datestamp) ?? Number.NaN;
    if (time <= this.#ended) this.#newest = Math.max(this.#newest, time);
    const { from = time, until = time } = this.#query;
    if (time < from - 2 * DAY || time > until + 2 * DAY) this.strayed = true;
    const key = `id ${identifier}`;
    // Only a list of several pages can have an entry on two.
    if (this.pageCount > 0 && (this.#seen.get(key) ?? this.pageCount) !== this.pageCount) this.shifted = true;
    this.#seen.set(key, this.pageCount);
    return `${identifier} ${datestamp}\n`;
  }

  /** Takes the token of a page that has been read. A token may stay the same while the pages differ. */
  #turn({ response: { token, completeListSize } }: Answer, digest: string | undefined): void {
    // Some providers give 0 on the last page.
    if (completeListSize && completeListSize !== (this.size ?? completeListSize)) this.shifted = true;
    this.size = completeListSize || this.size;
    if (token) this.#checkForLoop(token, digest);
    else if (token === undefined && this.token !== undefined && this.short) {
      const counts = `${formatCount(this.count)} of its ${formatCount(this.size ?? 0)} entries`;
      throw new RsmirrorError("malformed", `the list breaks off after ${counts}`);
    }
    this.token = token || undefined;
  }

  #checkForLoop(token: string, digest: string | undefined): void {
    const repeats = (key: string): number => {
      const times = this.#seen.get(key) ?? 0;
      this.#seen.set(key, times + 1);
      return times;
    };
    this.#emptyPages = digest ? 0 : this.#emptyPages + 1;
    // A page may come twice where the list has shifted by just its length.
    const again = digest ? repeats(`page ${digest}`) > 1 : repeats(`token ${token}`) > 1;
    if (!again && this.#emptyPages <= MAX_EMPTY_PAGES) return;
    const message = "its resumption tokens go round in a loop, so the list never ends. Tell the repository's operator";
    throw new RsmirrorError("token-loop", message);
  }

  #fail(error: unknown): void {
    const { code } = survivable(error);
    this.failure = failureOf(this.url, error);
    this.recoverable = PAGE_FAULT.test(code) || (code === "oai-pmh-error" && this.token !== undefined);
  }
}

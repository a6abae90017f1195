// What reading a set's listing and reading its changes have in common: pages go to a sink, and records that a list has
// failed to bring are got in another way.
import type { Code } from "../../core/codes.js";
import type { Failure } from "../../core/reporter.js";
import { DAY, parseDatetime } from "../../core/time.js";
import type { Checkpoint, DocumentSink, Listed, Needs, WorkingMap } from "../../core/vocabulary.js";
import type { OfferRequest } from "../common/protocol.js";
import { List, type ListQuery } from "./list.js";
import { type Scope, setUrl } from "./names.js";
import type { Repository } from "./repository.js";
import type { Entry } from "./response.js";
import { cheapestWindows, Histogram, halves, halvesOf, type Span, trimmed } from "./windows.js";

/** Halving the widest span down to one broken record takes fewer failures than this. */
const MAX_FRUITLESS = 16;
/** The most records that one request is taken to bring, as pages of headers are often longer than those of records. */
const MAX_PAGE_SIZE = 100;
/** When as many records in a row fail by themselves too, the rest is left for another run. */
const BATCH = 100;

/** Pages are committed together until they reach one of these. `share` is of the records before them. */
const GROUP = { records: 2000, share: 1 / 8, milliseconds: 2000 };

export interface SetReader {
  repository: Repository;
  scope: Scope;
  request: Pick<OfferRequest, "context" | "workingMap">;
}

/** Where a list of records stands. This is stored format. */
export interface Memo {
  /** For changes: the position that it leads on from. */
  since?: number;
  /** Its reach, as of the run that began it. */
  reach?: number;
  token?: string;
}

export type Steps<Outcome = void> = AsyncGenerator<Checkpoint, Outcome>;

/** Whether a header's record is lacking. With `skip`, it is not, and the sink is not told of it either. */
export type Verdict = (record: Listed, entry: Entry) => boolean | "skip";

/** Lacking records by URL. Null stands for one that has come since. */
type Lacking = WorkingMap<Listed | null>;

export abstract class Harvest<Item> {
  readonly failures: Failure<Code>[] = [];
  documents = 0;
  /** Stored with each page that is committed. */
  protected memo: Memo = {};
  /** All pages are one document to the engine, so that its memory does not grow with them. */
  protected readonly url: string;
  protected readonly reader: SetReader;
  readonly #sink;
  #lacking: Lacking | undefined;
  #histogram = new Histogram();
  #pageSize = MAX_PAGE_SIZE;

  constructor(reader: SetReader, sink: DocumentSink<Item> & Needs) {
    this.reader = reader;
    this.url = setUrl(reader.repository.base, reader.scope);
    this.#sink = sink;
  }

  /** What the sink gets for a record. Undefined for nothing. */
  protected abstract itemFor(record: Listed, deleted: boolean): Item | undefined;

  protected list(verb: "ListRecords" | "ListIdentifiers", query: ListQuery): List {
    const { repository, scope, request } = this.reader;
    return new List(repository, verb, { ...scope, ...query }, request.workingMap());
  }

  /** Commits a list of records as it comes. `onPage` may update the memo. */
  protected async *records(list: List, onPage?: () => void): Steps {
    const received = (record: Listed, { deleted }: Entry): Item | undefined => this.#received(record, deleted);
    for await (const _ of this.#give(list, received, onPage)) yield { document: this.url };
  }

  /** Gives the sink a list of headers, except for those that `isLacking`. They wait for `fetchLacking`. */
  protected async headers(list: List, isLacking: Verdict): Promise<void> {
    const isFirst = !this.#lacking;
    const lacking = this.#lacking ?? this.reader.request.workingMap<Listed | null>();
    this.#lacking = lacking;
    const sort = (record: Listed, entry: Entry): Item | undefined => {
      const verdict = isLacking(record, entry);
      const isNew = verdict === true && !lacking.get(record.url);
      const { lastmod } = record.version;
      if (isNew) lacking.set(record.url, record);
      if (lastmod !== undefined && (isNew || isFirst)) this.#histogram.add(lastmod, isNew);
      return verdict === false ? this.itemFor(record, entry.deleted) : undefined;
    };
    for await (const _ of this.#give(list, sort));
    if (list.pageCount > 1) this.#pageSize = Math.min(list.count / list.pageCount, MAX_PAGE_SIZE);
  }

  /**
   * For a list of headers that fails at some page: halves its span of time until the parts can be read. That gets past
   * a broken record, and past tokens that do not last. Resolves to whether every part was whole.
   */
  protected async headersInParts({ started }: List, from: number | undefined, isLacking: Verdict): Promise<boolean> {
    const { identity, takesSeconds, identifiedAt = 0 } = this.reader.repository;
    const earliest = from ?? parseDatetime(identity.get("earliestDatestamp") ?? "") ?? 0;
    const split = (span: Span): Span[] => halvesOf(span, earliest, started ?? identifiedAt, takesSeconds ? 1000 : DAY);
    const queue = split({ from });
    let whole = queue.length > 0;
    for (let fruitless = 0; queue.length > 0; ) {
      const span = queue.shift() as Span;
      const list = this.list("ListIdentifiers", span);
      await this.headers(list, isLacking);
      fruitless = list.pageCount > 0 ? 0 : fruitless + 1;
      if ((list.failure && !list.recoverable) || fruitless >= MAX_FRUITLESS / 2) return false;
      const parts = list.failure ? split(span) : [];
      if (parts.length === 0 && (list.failure || list.flaw || list.shifted)) whole = false;
      // A provider that ignores the dates would be asked for every second.
      if (list.strayed) return false;
      queue.push(...parts);
    }
    return whole;
  }

  /** Lists the spans of time where many records are lacking. The engine asks for the rest one by one. */
  protected async *fetchLacking(): Steps {
    const lacking = this.#lacking;
    if (!lacking) return;
    const plan = (buckets: Histogram["all"]) => cheapestWindows(buckets, this.#pageSize).windows;
    const queue = plan(this.#histogram.all);
    for (let fruitless = 0; queue.length > 0 && fruitless < MAX_FRUITLESS; ) {
      const window = trimmed(queue.shift() ?? []);
      if (window.length === 0) continue;
      const list = this.list("ListRecords", { from: window[0]?.from, until: window.at(-1)?.until });
      const left = (): number => window.reduce((sum, bucket) => sum + bucket.lacking, 0);
      const before = left();
      yield* this.records(list);
      fruitless = left() < before ? 0 : fruitless + 1;
      // The next run finds them again, where the retry list would have each asked for by itself.
      if (list.failure && !list.recoverable) return void this.failures.push(list.failure);
      if (list.failure) queue.unshift(...halves(trimmed(window)).flatMap(plan));
    }
    yield* this.#oneByOne(lacking);
    this.#lacking = undefined;
    this.#histogram = new Histogram();
  }

  async *#oneByOne(lacking: Lacking): Steps {
    const batch: Listed[] = [];
    for (const record of lacking.values()) {
      if (!record || batch.push(record) < BATCH) continue;
      yield* this.giveAll(batch);
      if (batch.splice(0).some((asked) => !this.#sink.needs(asked))) continue;
      const message = "the missing records cannot be fetched with ListRecords or with GetRecord. Run again later";
      return void this.failures.push({ url: this.url, code: "records-unavailable", message });
    }
    if (batch.length > 0) yield* this.giveAll(batch);
  }

  /** Says why the headers are asked for. */
  protected explain(list: List): void {
    const { url, message } = list.failure ?? list.flaw ?? {};
    const cause = url ? `${url}: ${message}` : `${this.url} may have changed since its first page`;
    const { context } = this.reader.request;
    const text = `${cause}. The remaining records are found with ListIdentifiers.`;
    if (list.failure) context.warn("list-interrupted", text);
    else context.info(text);
  }

  #received(record: Listed, deleted: boolean): Item | undefined {
    const waiting = this.#lacking?.get(record.url);
    if (waiting) this.#lacking?.set(record.url, null);
    if (waiting?.version.lastmod !== undefined) this.#histogram.received(waiting.version.lastmod);
    return this.itemFor(record, deleted);
  }

  /** Yields after each group of pages. The groups grow with the list, so that fast pages share the cost of a commit. */
  async *#give(
    list: List,
    itemFor: (record: Listed, entry: Entry) => Item | undefined,
    onPage?: () => void,
  ): AsyncGenerator<void> {
    const { repository, scope } = this.reader;
    const pages = list.pages();
    async function* group(first: AsyncIterable<Entry[]>): AsyncGenerator<Item[]> {
      const full = list.count + Math.min(list.count * GROUP.share, GROUP.records);
      const due = performance.now() + GROUP.milliseconds;
      for (let page: AsyncIterable<Entry[]> | undefined = first; page; ) {
        for await (const entries of page)
          yield entries.flatMap((entry) => itemFor(repository.itemOf(scope.metadataPrefix, entry), entry) ?? []);
        onPage?.();
        page = list.count < full && performance.now() < due ? (await pages.next()).value : undefined;
      }
    }
    for await (const page of pages) {
      const before = list.pageCount + list.count;
      await this.#sink.read({ url: this.url, items: group(page), memo: () => this.memo });
      if (list.pageCount + list.count > before) this.documents++;
      yield;
    }
  }

  /** Commits these records, and the memo. */
  protected async *giveAll(records: Listed[]): Steps {
    const batch = records.flatMap((record) => this.itemFor(record, false) ?? []);
    async function* items(): AsyncGenerator<Item[]> {
      yield batch;
    }
    await this.#sink.read({ url: this.url, items: items(), memo: () => this.memo });
    yield { document: this.url };
  }
}

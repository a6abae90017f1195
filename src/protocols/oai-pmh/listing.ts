// All that a set holds: by ListRecords the first time, and after that by ListIdentifiers.
import { formatCount } from "../../core/text.js";
import type { Listed, Listing, ListingQuery, ListingSink } from "../../core/vocabulary.js";
import { Harvest, type Memo, type SetReader, type Steps, type Verdict } from "./harvest.js";
import type { List } from "./list.js";

function earliestOf(...times: (number | undefined)[]): number | undefined {
  const known = times.filter((time) => time !== undefined);
  return known.length > 0 ? Math.min(...known) : undefined;
}

export class ListingHarvest extends Harvest<Listed> {
  readonly #sink;
  readonly #query;
  /** How many held records the last list has marked as deleted. */
  #tombstones = 0;
  #doubtful = false;

  constructor(reader: SetReader, sink: ListingSink, query: ListingQuery) {
    super(reader, sink);
    this.#sink = sink;
    this.#query = query;
  }

  async *read(): Steps<Listing> {
    const { applying, mostlyNew, position } = this.#query;
    const stored = this.#sink.recall<Memo>(this.url);
    const begun = stored && (stored.token !== undefined || position === undefined) ? stored : undefined;
    // Equal datestamps hide a change of the same day, so only the changes can move the position.
    this.memo = { reach: earliestOf(position, begun?.reach), token: begun?.token };
    const harvesting = applying && (begun ? begun.token !== undefined : mostlyNew);
    // Nothing says since when the files of an unfinished harvest are held, so all records are read as changes.
    const undated = !harvesting && this.memo.reach === undefined && this.#sink.unlisted > 0;
    if (!harvesting || (yield* this.#harvest())) yield* this.#compare();
    const { documents, failures } = this;
    if (documents > 0) yield* this.giveAll([]);
    return { at: undated ? undefined : this.memo.reach, live: false, shifted: this.#doubtful, documents, failures };
  }

  protected itemFor(record: Listed, deleted: boolean): Listed | undefined {
    if (deleted && this.#sink.isUnlisted(record.url)) this.#tombstones++;
    return deleted ? undefined : record;
  }

  /** Resolves to whether the set must be compared all the same. */
  async *#harvest(): Steps<boolean> {
    const { reach, token } = this.memo;
    const list = this.list("ListRecords", { token });
    if (token !== undefined) this.reader.request.context.info(`${this.url}: going on where the last run stopped`);
    yield* this.records(list, () => {
      this.memo = { reach: token === undefined ? earliestOf(reach, list.reach) : reach, token: list.token };
    });
    if (list.failure && !list.recoverable) {
      this.failures.push(list.failure);
      if (list.failure.code === "token-loop") this.memo = { reach: this.memo.reach };
      return false;
    }
    const whole = !list.failure && !list.flaw && !list.shifted && !list.short;
    if (whole && token === undefined && this.#sink.unlisted <= this.#tombstones) return false;
    this.explain(list);
    return true;
  }

  async *#compare(): Steps {
    const stopped = this.memo.token;
    let list = await this.#identifiers();
    // A record that moves while the list is read makes another slip from one page to the one before.
    const unsure = list.shifted || (list.pageCount > 1 && this.#hasAbsences && (list.size === undefined || list.short));
    if (list.failure ? list.recoverable && list.pageCount > 0 : unsure) list = await this.#identifiers();
    const madeUp = list.recoverable && this.#query.applying && (await this.#inParts(list));
    const failure = madeUp ? undefined : (list.failure ?? list.flaw);
    if (failure) this.failures.push(failure);
    else if (list.short && !madeUp) this.#noteShort(list);
    else this.#doubtful = list.shifted && this.#hasAbsences;
    // With nothing to go by, the token is still the best way on.
    this.memo = { reach: this.memo.reach, token: list.count === 0 && failure ? stopped : undefined };
    yield* this.fetchLacking();
  }

  /** Parts can bring what is lacking, but are no ground for a deletion. */
  async #inParts(list: List): Promise<boolean> {
    const whole = await this.headersInParts(list, undefined, this.#isLacking);
    return whole && this.memo.reach !== undefined && this.#sink.unlisted === 0;
  }

  readonly #isLacking: Verdict = (record, { deleted }) => this.#query.applying && !deleted && this.#sink.needs(record);

  get #hasAbsences(): boolean {
    return this.#sink.unlisted > this.#tombstones;
  }

  async #identifiers(): Promise<List> {
    const list = this.list("ListIdentifiers", {});
    this.#tombstones = 0;
    await this.headers(list, this.#isLacking);
    const { reach } = this.memo;
    // A position in the future comes from a clock that has been set right since.
    if (reach === undefined || reach > (list.started ?? reach)) this.memo = { ...this.memo, reach: list.reach };
    return list;
  }

  #noteShort({ count, size = 0 }: List): void {
    this.#doubtful = this.#hasAbsences;
    const counts = `${formatCount(count)} records, but says that it has ${formatCount(size)}`;
    this.reader.request.context.warn(
      "short-list",
      `${this.url} lists ${counts}. A record that is not listed is asked for before it is deleted.`,
    );
  }
}

// What has changed in a set: ListRecords with `from`.
import { randomUUID } from "node:crypto";
import { formatDatetime } from "../../core/time.js";
import type { Change, ChangeQuery, ChangeSink, Changes, Listed } from "../../core/vocabulary.js";
import { Harvest, type Memo, type SetReader, type Steps, type Verdict } from "./harvest.js";
import type { List } from "./list.js";

/** By how much the clocks of a repository's servers may differ. */
const CLOCK_TOLERANCE = 300_000;

export class ChangeHarvest extends Harvest<Change> {
  readonly #sink;
  readonly #query;
  /** Nothing shows whether a header stands for the same change as in another run. */
  readonly #identity = randomUUID();

  constructor(reader: SetReader, sink: ChangeSink, query: ChangeQuery) {
    super(reader, sink);
    this.#sink = sink;
    this.#query = query;
  }

  async *read(): Steps<Changes> {
    const { since, stopAtGap } = this.#query;
    const stored = this.#sink.recall<Memo>(this.url);
    let from = since;
    if (stored?.token !== undefined && stored.since === since) from = (yield* this.#listFrom(since, stored)).reach;
    const { failures } = this;
    if (failures.length > 0) return { documents: this.documents, failures };
    const { reach, started = Number.POSITIVE_INFINITY } = yield* this.#listFrom(from);
    const { documents } = this;
    if (stopAtGap && since !== undefined && since > started + CLOCK_TOLERANCE)
      return { gap: `its clock has gone back from ${formatDatetime(since)}`, documents, failures };
    return { until: failures.length === 0 ? reach : undefined, documents, failures };
  }

  protected itemFor({ url, version }: Listed, deleted: boolean): Change {
    const time = version.lastmod ?? 0;
    return { url, version, deleted, time, basis: "event", current: true, identity: this.#identity };
  }

  /** Gives the sink all changes from a time on, or what is left of a list that was `begun` by an earlier run. */
  async *#listFrom(from: number | undefined, begun?: Memo): Steps<{ reach?: number; started?: number }> {
    const list = this.list("ListRecords", { from, token: begun?.token });
    // Past a broken record, a later run could not tell that it is lacking.
    const token = (): string | undefined => (list.flaw || list.shifted ? undefined : list.token);
    yield* this.records(list, () => {
      this.memo = { since: this.#query.since, reach: begun ? begun.reach : list.reach, token: token() };
    });
    let timed: List = list;
    if (list.failure && !list.recoverable) this.failures.push(list.failure);
    else if (begun || list.failure || list.flaw || list.shifted || list.short) {
      const headers = yield* this.#makeUpFor(list, from, begun !== undefined && !list.failure && !list.flaw);
      if (list.started === undefined) timed = headers;
    }
    return begun ?? timed;
  }

  /** With `byDatestamp`, a record that is held with the listed datestamp counts as received. */
  async *#makeUpFor(records: List, from: number | undefined, byDatestamp: boolean): Steps<List> {
    this.explain(records);
    this.memo = {};
    const list = this.list("ListIdentifiers", { from });
    const isLacking: Verdict = (record, { identifier, deleted }) => {
      if (deleted) return false;
      if (records.has(identifier)) return "skip";
      return (byDatestamp ? this.#sink.needs(record) : this.#sink.selects(record.url)) || "skip";
    };
    await this.headers(list, isLacking);
    const madeUp = list.recoverable && (await this.headersInParts(list, from, isLacking));
    const failure = madeUp ? undefined : (list.failure ?? list.flaw);
    if (failure) this.failures.push(failure);
    yield* this.fetchLacking();
    return list;
  }
}

import type { JournalRecord, Resource, Totals } from "./records.js";
import { type State, WHOLE_MIRROR } from "./state.js";
import { keyOf } from "./table.js";
import type { VersionContent, VersionRecord, Whereabouts } from "./versions.js";

export function contentOf({
  length,
  hashes,
  mtime,
  lastmod,
  type,
  ownHash,
  vouched,
  advertised,
}: Resource): VersionContent {
  return { length, hashes, mtime, lastmod, type, ownHash, vouched, advertised };
}

/** Within one transaction: changes resources, and keeps the journal, the versions and the totals in step with them. */
export class Ledger {
  readonly #state;
  readonly #totals = new Map<number, Totals>();
  readonly #batches = new Map<string, Totals>();
  readonly #sourceOfSet = new Map<number, number | undefined>();
  readonly #time: number;
  #seq;

  constructor(state: State) {
    this.#state = state;
    this.#seq = state.counter("journal");
    this.#time = Math.max(Date.now(), state.journal.get(this.#seq)?.time ?? 0);
  }

  /** Returns the number of the new entry. */
  log(change: JournalRecord["change"], { url, path }: Resource, source: number, entry?: string): number {
    this.#state.journal.put(++this.#seq, { time: this.#time, change, url, path, source, entry });
    return this.#seq;
  }

  /** Records the version that the last entry has ended. */
  endVersion(before: Resource, change: VersionRecord["change"], source: number, whereabouts: Whereabouts): void {
    const { url, path, sets, seq: fromSeq, length } = before;
    const span = { fromSeq, from: this.#state.journal.get(fromSeq)?.time, seq: this.#seq, until: this.#time };
    this.#state.versions.put({ url, path, source, sets, ...span, change, content: contentOf(before), ...whereabouts });
    const { batch } = whereabouts;
    // A batch of damaged files also holds what repairs replaced, and their lengths are not those on record.
    if (batch === undefined || batch.endsWith("-damaged")) return;
    const { files = 0, bytes = 0 } = this.#batches.get(batch) ?? {};
    this.#batches.set(batch, { files: files + 1, bytes: bytes + length });
  }

  replace(before: Resource | undefined, after: Resource | undefined): void {
    if (before) this.#count(before, -1);
    if (after) this.#count(after, 1);
    if (after) this.#state.resources.put(keyOf(after.url), after);
    else if (before) this.#state.resources.remove(keyOf(before.url));
    if (before && after && after.verified !== before.verified) this.#state.verifications.renewed(after);
  }

  close(): void {
    this.#state.setCounter("journal", this.#seq);
    for (const [id, totals] of this.#totals) this.#state.totals.put(id, totals);
    for (const [batch, totals] of this.#batches) this.#state.versions.trashBatches.put(batch, totals);
  }

  #count({ sets, length }: Resource, sign: number): void {
    const owners = [WHOLE_MIRROR];
    for (const set of sets) {
      if (!this.#sourceOfSet.has(set)) this.#sourceOfSet.set(set, this.#state.sets.get(set)?.source);
      const source = this.#sourceOfSet.get(set);
      if (source !== undefined && !owners.includes(source)) owners.push(source);
      owners.push(set);
    }
    for (const id of owners) {
      const totals = this.#totals.get(id) ?? this.#state.totalsOf(id);
      totals.files += sign;
      totals.bytes += sign * length;
      this.#totals.set(id, totals);
    }
  }
}

// When each file was last read and found right. Its record has such a time, but an audit that changed it there would
// rewrite most of the state. So files with neighbouring ids share a row of times, and the later of the two counts.
import type { Resource } from "./records.js";
import { keyOf, type Table } from "./table.js";

/** A row is a text with the times of this many ids, each in base 36 and of this width. This is the stored format. */
const ROW = { ids: 64, width: 9 };
const BLANK_ROW = "0".repeat(ROW.ids * ROW.width);

/** By the place of an id in its row. */
type Times = Map<number, number>;

const rowOf = (id: number): number => Math.floor(id / ROW.ids);
const digitsAt = (text: string, place: number): string => text.slice(place * ROW.width, (place + 1) * ROW.width);

/** Verifications that are to be stored together. */
export class VerificationGroup {
  /** The records to write, with their new times. */
  readonly records: Resource[] = [];
  /** A file that is alone in its row goes into its record, as records lie in the order of an audit and rows may not. */
  readonly rows = new Map<number, Resource | Times>();

  /** How many writes it takes. */
  get size(): number {
    return this.records.length + this.rows.size;
  }

  /** `rewrite` is for a record that must be written in any case. */
  add(resource: Resource, time: number, rewrite: boolean): void {
    const { id, verified } = resource;
    // Never the same time again, which would keep a mark of damage alive.
    resource.verified = time === verified ? time + 1 : time;
    // A row could not correct a time from a clock that was ahead.
    if (rewrite || verified > time) {
      this.records.push(resource);
      return;
    }
    const row = rowOf(id);
    const gathered = this.rows.get(row);
    if (gathered instanceof Map) gathered.set(id % ROW.ids, resource.verified);
    else this.rows.set(row, gathered ? timesOf(gathered, resource) : resource);
  }
}

function timesOf(...resources: Resource[]): Times {
  return new Map(resources.map(({ id, verified }) => [id % ROW.ids, verified]));
}

export class Verifications {
  readonly #resources;
  readonly #rows;

  constructor(resources: Table<string, Resource>, rows: Table<number, string>) {
    this.#resources = resources;
    this.#rows = rows;
  }

  timeOf(resource: Resource): number {
    return this.reader()(resource);
  }

  /** A `timeOf` for one pass over many records. It keeps the last row, so it may miss what is stored meanwhile. */
  reader(): (resource: Resource) => number {
    let [row, text] = [-1, BLANK_ROW];
    return ({ id, verified }) => {
      if (rowOf(id) !== row) [row, text] = [rowOf(id), this.#rows.get(rowOf(id)) ?? BLANK_ROW];
      return Math.max(verified, Number.parseInt(digitsAt(text, id % ROW.ids), 36));
    };
  }

  /** In a transaction. */
  store({ records, rows }: VerificationGroup): void {
    for (const resource of records) this.#putRecord(resource);
    for (const [row, gathered] of rows) {
      if (gathered instanceof Map) this.#putTimes(row, gathered);
      else this.#putRecord(gathered);
    }
  }

  /** In a transaction: makes the new time in a record count, even if the clock was ahead in an earlier audit. */
  renewed(resource: Resource): void {
    if (this.timeOf(resource) > resource.verified) this.#putTimes(rowOf(resource.id), timesOf(resource));
  }

  #putRecord(resource: Resource): void {
    this.#resources.put(keyOf(resource.url), resource);
    this.renewed(resource);
  }

  #putTimes(row: number, times: Times): void {
    const before = this.#rows.get(row) ?? BLANK_ROW;
    let text = "";
    for (let place = 0; place < ROW.ids; place++) {
      const digits = times.get(place)?.toString(36).padStart(ROW.width, "0");
      text += digits ?? digitsAt(before, place);
    }
    this.#rows.put(row, text);
  }
}

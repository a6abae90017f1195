// When each file was last read and found right. Its record has such a time, but an audit that changed it there would
// rewrite most of the state. So files with neighbouring ids share a row of times, and the later of the two counts.
import type { Resource } from "./records.js";
import { keyOf, type Table } from "./table.js";

/** A row is a text with the times of this many ids, each in base 36 and of this width. This is the stored format. */
const ROW = { ids: 64, width: 9 };
const BLANK_ROW = "0".repeat(ROW.ids * ROW.width);
/**
 * Records lie in the order of an audit, and about this many share a page of the state. Rows need not, so each may cost
 * a page of its own.
 */
const WORTH_A_ROW = 16;

/** By the place of an id in its row. */
type Times = Map<number, number>;

const rowOf = (id: number): number => Math.floor(id / ROW.ids);
const digitsAt = (text: string, place: number): string => text.slice(place * ROW.width, (place + 1) * ROW.width);

function timesOf(resources: Resource[]): Times {
  return new Map(resources.map(({ id, verified }) => [id % ROW.ids, verified]));
}

/** Verifications that are to be stored together. */
export class VerificationGroup {
  /** How many records and rows it will write. */
  size = 0;
  /** The rows that are worth writing. */
  readonly rows = new Map<number, Times>();
  readonly #rewritten: Resource[] = [];
  /** By row, the files that have too few neighbours so far. */
  readonly #scattered = new Map<number, Resource[]>();

  /** The records to write, with their new times. */
  get records(): Resource[] {
    return [this.#rewritten, ...this.#scattered.values()].flat();
  }

  /** `rewrite` is for a record that must be written in any case. */
  add(resource: Resource, time: number, rewrite: boolean): void {
    const { id, verified } = resource;
    // Never the same time again, which would keep a mark of damage alive.
    resource.verified = time === verified ? time + 1 : time;
    const times = this.rows.get(rowOf(id));
    // A row could not correct a time from a clock that was ahead.
    if (rewrite || verified > time) {
      this.#rewritten.push(resource);
      this.size++;
    } else if (times) times.set(id % ROW.ids, resource.verified);
    else this.#gather(rowOf(id), resource);
  }

  #gather(row: number, resource: Resource): void {
    const neighbours = this.#scattered.get(row) ?? [];
    this.#scattered.set(row, neighbours);
    this.size++;
    if (neighbours.push(resource) < WORTH_A_ROW) return;
    this.#scattered.delete(row);
    this.rows.set(row, timesOf(neighbours));
    this.size -= WORTH_A_ROW - 1;
  }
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
    for (const resource of records) {
      this.#resources.put(keyOf(resource.url), resource);
      this.renewed(resource);
    }
    for (const [row, times] of rows) this.#putTimes(row, times);
  }

  /** In a transaction: makes the new time in a record count, even if the clock was ahead in an earlier audit. */
  renewed(resource: Resource): void {
    if (this.timeOf(resource) > resource.verified) this.#putTimes(rowOf(resource.id), timesOf([resource]));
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

import { type Database, type Environment, Table } from "../../mirror/state/table.js";

/** A table whose keys are numbers, with gaps between them. */
export class Series<V> extends Table<number, V> {
  readonly #database: Database<number> | undefined;

  constructor(environment: Environment, name: string) {
    super(environment, name);
    this.#database = environment.openDB({ name, encoding: "string" });
  }

  /** The first key from `start` on, or in reverse the last one up to it. */
  seek(start: number, reverse = false): number | undefined {
    const [found] = this.#database?.getRange({ start, reverse, limit: 1 }) ?? [];
    return found?.key;
  }
}

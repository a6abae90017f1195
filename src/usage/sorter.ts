import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Scratch, type Spool } from "../mirror/state/scratch.js";

const RUN_CHARACTERS = 8_000_000;
const BLOCK_CHARACTERS = 64_000;
const FAN_IN = 64;

type Lines = Iterable<string>;

function* linesOf(run: Spool<string[]>): Generator<string> {
  for (const block of run) yield* block;
}

function* merged(sources: Lines[]): Generator<string> {
  if (sources.length <= 1) return yield* sources[0] ?? [];
  const half = sources.length >> 1;
  const right = merged(sources.slice(half));
  let next = right.next();
  for (const line of merged(sources.slice(0, half))) {
    for (; !next.done && next.value < line; next = right.next()) yield next.value;
    yield line;
  }
  for (; !next.done; next = right.next()) yield next.value;
}

/** Sorts any number of strings in flat memory: sorted runs go to a temporary LMDB, and are merged. */
export class Sorter {
  readonly #limit;
  /** By how often they have been merged. */
  readonly #levels: Spool<string[]>[][] = [];
  #lines: string[] = [];
  #characters = 0;
  #scratch: Scratch | undefined;

  constructor(runCharacters = RUN_CHARACTERS) {
    this.#limit = runCharacters;
  }

  add(line: string): void {
    this.#lines.push(line);
    this.#characters += line.length;
    if (this.#characters < this.#limit) return;
    this.#spill(this.#lines.sort(), 0);
    this.#lines = [];
    this.#characters = 0;
  }

  sorted(): Lines {
    return merged([...this.#levels.flat().map(linesOf), this.#lines.sort()]);
  }

  async close(): Promise<void> {
    await this.#scratch?.close();
  }

  #spill(lines: Lines, level: number): void {
    this.#scratch ??= new Scratch(mkdtempSync(join(tmpdir(), "rsmirror-")));
    const run = this.#scratch.spool<string[]>();
    let block: string[] = [];
    let characters = 0;
    for (const line of lines) {
      block.push(line);
      characters += line.length;
      if (characters < BLOCK_CHARACTERS) continue;
      run.push(block);
      block = [];
      characters = 0;
    }
    run.push(block);
    const runs = [...(this.#levels[level] ?? []), run];
    this.#levels[level] = runs.length < FAN_IN ? runs : [];
    if (runs.length < FAN_IN) return;
    this.#spill(merged(runs.map(linesOf)), level + 1);
    for (const used of runs) this.#scratch.transaction(() => used.clear());
  }
}

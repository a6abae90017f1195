// What the readers of all formats give, and the limit that they share.
import { RsmirrorError } from "../../core/errors.js";
import { formatBytes } from "../../core/text.js";
import type { Member } from "./member.js";

/** A package may give this many bytes, plus this many for each of its own. */
const INFLATION_LIMIT = { base: 256_000_000, ratio: 200 };

/** A folder has no `member`. A text says why the member cannot be read. */
export type Entry = [name: string, member?: Member | string];

export function refusal(message: string): RsmirrorError {
  return new RsmirrorError("package-unusable", message);
}

/** Counts what a download inflates to, with all the packages in it. */
export class Inflation {
  readonly #size;
  readonly #limit;
  #total = 0;

  constructor(size: number) {
    this.#size = size;
    this.#limit = INFLATION_LIMIT.base + INFLATION_LIMIT.ratio * size;
  }

  add(bytes: number): void {
    this.#total += bytes;
    if (this.#total <= this.#limit) return;
    const sizes = `${formatBytes(this.#size)} would inflate past the limit of ${formatBytes(this.#limit)}`;
    throw new RsmirrorError("limit-exceeded", `the package's ${sizes}`);
  }
}

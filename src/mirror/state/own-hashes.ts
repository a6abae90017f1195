// A second copy of the hashes that we computed because the Source lists none. After the state is lost, it is the only
// proof that those files are intact. Each line stands alone, and losing one costs one download,
// so lines are only appended and never synced.
import { appendFileSync, createReadStream, existsSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, throwIfAborted } from "../../core/errors.js";
import { OWN_ALGORITHM } from "../../core/hashes.js";
import type { Resource } from "./records.js";
import { Scratch } from "./scratch.js";
import type { State } from "./state.js";
import { keyOf, type Table } from "./table.js";

/** What was fetched from a URL. */
export type OwnHash = Pick<Resource, "url" | "length" | "hashes" | "lastmod" | "validators" | "advertised">;

/** The key in `meta` of how many lines have been written. */
export const OWN_HASH_LINES = "own-hashes";
const BATCH = 2000;
/** More than any URL and its validators, so a longer line is damage. */
const MAX_LINE = 4_000_000;

function lineOf(resource: Resource | undefined): string | undefined {
  if (!resource?.ownHash) return undefined;
  const { url, length, hashes, lastmod, validators, advertised } = resource;
  return JSON.stringify({ url, length, hashes, lastmod, validators, advertised } satisfies OwnHash);
}

function parse(line: string): OwnHash | undefined {
  try {
    const found = JSON.parse(line);
    return typeof found?.url === "string" && typeof found.hashes?.[OWN_ALGORITHM] === "string" ? found : undefined;
  } catch {
    return undefined;
  }
}

export class OwnHashes {
  readonly #path;
  readonly #state;
  readonly #scratchPath;
  #scratch: Scratch | undefined;
  #index: Promise<Table<string, OwnHash>> | undefined;

  constructor(control: string, state: State, scratchPath: () => string) {
    this.#path = `${control}/own-hashes.jsonl`;
    this.#state = state;
    this.#scratchPath = scratchPath;
  }

  get exists(): boolean {
    return existsSync(this.#path);
  }

  /** Call it in the transaction that changes these records. */
  note(changes: readonly { before?: Resource; after?: Resource }[]): void {
    const lines: string[] = [];
    for (const { before, after } of changes) {
      const line = lineOf(after);
      if (line !== undefined && line !== lineOf(before)) lines.push(line);
    }
    if (lines.length === 0) return;
    // The first line break ends any line that a crash has cut short.
    appendFileSync(this.#path, `\n${lines.join("\n")}`);
    this.#state.meta.put(OWN_HASH_LINES, (this.#lines ?? 0) + lines.length);
  }

  /** The latest line for a URL. The first call reads the whole file. */
  async find(url: string, signal?: AbortSignal): Promise<OwnHash | undefined> {
    this.#index ??= this.#load(signal);
    return (await this.#index).get(keyOf(url));
  }

  /** Writes the file anew from the state, if it is missing or mostly outdated. */
  async renew(signal?: AbortSignal): Promise<void> {
    const state = this.#state;
    if (this.exists ? (this.#lines ?? 0) <= 2 * state.resources.size + BATCH : this.#lines === 0) return;
    const temporary = `${this.#path}.new`;
    let [text, lines, seen] = ["", 0, 0];
    writeFileSync(temporary, "");
    for (const resource of state.resources.values()) {
      const line = lineOf(resource);
      if (line !== undefined) [text, lines] = [`${text}\n${line}`, lines + 1];
      if (++seen % BATCH > 0) continue;
      appendFileSync(temporary, text);
      text = "";
      await yieldToEvents();
      throwIfAborted(signal);
    }
    writeFileSync(temporary, text, { flag: "a", flush: true });
    renameSync(temporary, this.#path);
    if (lines === 0) rmSync(this.#path);
    state.transaction(() => state.meta.put(OWN_HASH_LINES, lines));
  }

  async close(): Promise<void> {
    await this.#index?.catch(() => {});
    await this.#scratch?.close();
  }

  get #lines(): number | undefined {
    return this.#state.meta.get(OWN_HASH_LINES) as number | undefined;
  }

  async #load(signal?: AbortSignal): Promise<Table<string, OwnHash>> {
    const scratch = new Scratch(this.#scratchPath());
    this.#scratch = scratch;
    const table = scratch.table<string, OwnHash>("own-hashes");
    const add = (lines: string[]): void =>
      scratch.transaction(() => {
        for (const found of lines.map(parse)) if (found) table.put(keyOf(found.url), found);
      });
    let rest = "";
    try {
      for await (const text of createReadStream(this.#path, { encoding: "utf8", highWaterMark: 1 << 19 })) {
        throwIfAborted(signal);
        const lines = (rest + text).split("\n");
        rest = lines.pop()?.slice(0, MAX_LINE) ?? "";
        add(lines);
      }
    } catch (error) {
      // What cannot be read is fetched again.
      if (!errorCode(error)?.startsWith("E")) throw error;
    }
    add([rest]);
    return table;
  }
}

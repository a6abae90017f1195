import { deflateRawSync, inflateRawSync } from "node:zlib";
import type { Scratch, Spool } from "../mirror/scratch.js";
import type { DocumentKind, MemoKey, State } from "../mirror/state.js";
import { keyOf, under } from "../mirror/table.js";

const LINES_PER_BLOCK = 4000;

/** Collects what a document holds, a line an item, in compressed blocks. */
export class Contents {
  readonly blocks: Spool<string>;
  #lines: string[] = [];

  constructor(scratch: Scratch) {
    this.blocks = scratch.spool();
  }

  add(line: string): void {
    if (this.#lines.push(line) >= LINES_PER_BLOCK) this.flush();
  }

  flush(): void {
    if (this.#lines.length > 0)
      this.blocks.push(deflateRawSync(this.#lines.join("\n"), { level: 1 }).toString("base64"));
    this.#lines = [];
  }
}

/** What is remembered of one set's documents of one kind. What this run learns is stored only once it is applied. */
export class DocumentMemory {
  readonly #state;
  readonly #prefix: [set: number, kind: DocumentKind];
  /** By `keyOf(url)`. Without `contents` the stored ones still hold. */
  readonly #learnt = new Map<string, { memo: unknown; contents?: Contents }>();

  constructor(state: State, set: number, kind: DocumentKind) {
    this.#state = state;
    this.#prefix = [set, kind];
  }

  /** Whether the documents seen in this run are exactly the remembered ones, all unchanged. */
  get allUnchanged(): boolean {
    const learnt = [...this.#learnt.values()];
    return (
      learnt.every(({ contents }) => !contents) && learnt.length === this.#state.memos.count(under(...this.#prefix))
    );
  }

  recall<Memo>(url: string): Memo | undefined {
    return this.#state.memos.get(this.#key(url)) as Memo | undefined;
  }

  *contents(url: string): Generator<string[]> {
    for (const block of this.#state.blocks.values(under(...this.#key(url)))) {
      yield inflateRawSync(Buffer.from(block, "base64")).toString().split("\n");
    }
  }

  learn(url: string, memo: unknown, contents?: Contents): void {
    contents?.flush();
    this.#learnt.set(keyOf(url), { memo, contents });
  }

  /** In a transaction: forgets the documents that have changed or gone, before their successors are acted on. */
  dropOutdated(): void {
    for (const { key } of this.#state.memos.stored(under(...this.#prefix))) {
      const learnt = this.#learnt.get(key[2]);
      if (!learnt || learnt.contents) this.#drop(key);
    }
  }

  /** In a transaction. Unless `whole` is set, documents that were not seen in this run stay remembered. */
  save(whole: boolean): void {
    if (whole) this.dropOutdated();
    for (const [name, { memo, contents }] of this.#learnt) {
      const key: MemoKey = [...this.#prefix, name];
      if (contents) this.#drop(key);
      let number = 0;
      for (const block of contents?.blocks ?? []) this.#state.blocks.put([...key, number++], block);
      if (JSON.stringify(memo) !== JSON.stringify(this.#state.memos.get(key))) this.#state.memos.put(key, memo);
    }
  }

  #drop(key: MemoKey): void {
    this.#state.memos.remove(key);
    this.#state.blocks.removeAll(under(...key));
  }

  #key(url: string): MemoKey {
    return [...this.#prefix, keyOf(url)];
  }
}

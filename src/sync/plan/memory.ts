import { deflateRawSync, inflateRawSync } from "node:zlib";
import type { Scratch, Spool } from "../../mirror/state/scratch.js";
import type { DocumentKind, MemoKey, State } from "../../mirror/state/state.js";
import { keyOf, under } from "../../mirror/state/table.js";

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

  /** Has `save` leave nothing remembered. */
  unlearn(): this {
    this.#learnt.clear();
    return this;
  }

  /** In a transaction: what was learnt takes the place of all that was remembered. */
  save(): void {
    this.dropOutdated();
    for (const name of this.#learnt.keys()) this.#saveOne(name);
  }

  /** In a transaction: for a document that has been applied ahead of the others. */
  saveEarly(url: string): void {
    this.#saveOne(keyOf(url));
  }

  #saveOne(name: string): void {
    const learnt = this.#learnt.get(name);
    if (!learnt) return;
    const key: MemoKey = [...this.#prefix, name];
    if (learnt.contents) this.#drop(key);
    let number = 0;
    for (const block of learnt.contents?.blocks ?? []) this.#state.blocks.put([...key, number++], block);
    if (JSON.stringify(learnt.memo) !== JSON.stringify(this.#state.memos.get(key)))
      this.#state.memos.put(key, learnt.memo);
  }

  #drop(key: MemoKey): void {
    this.#state.memos.remove(key);
    this.#state.blocks.removeAll(under(...key));
  }

  #key(url: string): MemoKey {
    return [...this.#prefix, keyOf(url)];
  }
}

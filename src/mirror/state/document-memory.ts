import { deflateRawSync, inflateRawSync } from "node:zlib";
import type { DocumentToRead } from "../../core/vocabulary.js";
import type { Scratch, Spool } from "./scratch.js";
import type { DocumentKind, MemoKey, State, StateReader } from "./state.js";
import { keyOf, under } from "./table.js";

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

/** What a run has learnt of a document. Without `contents`, the stored ones still hold. */
interface Learnt {
  memo: unknown;
  contents?: Contents;
}

/** What is remembered of one set's documents of one kind. What a run learns is stored only once it has been applied. */
export class DocumentMemory {
  readonly #state;
  readonly #prefix: [set: number, kind: DocumentKind];
  /** By `keyOf(url)`. */
  readonly #learnt = new Map<string, Learnt>();
  /** Where a protocol manages its memos itself: those that are to go. All the others then stay. */
  #forgotten: Set<string> | undefined;

  constructor(state: StateReader, set: number, kind: DocumentKind) {
    this.#state = state;
    this.#prefix = [set, kind];
  }

  /** Whether the documents seen in this run are exactly the remembered ones, all unchanged. */
  get allUnchanged(): boolean {
    const learnt = [...this.#learnt.values()];
    return learnt.every(({ contents }) => !contents) && learnt.length === this.#state.memoCount(...this.#prefix);
  }

  recall<Memo>(url: string): Memo | undefined {
    return this.#state.memo(this.#key(url)) as Memo | undefined;
  }

  *contents(url: string): Generator<string> {
    for (const block of this.#state.blocksOf(this.#key(url))) {
      yield* inflateRawSync(Buffer.from(block, "base64")).toString().split("\n");
    }
  }

  /** A flawed document is not learnt. It would pass for unchanged in the next run, and so for whole. */
  learn(document: DocumentToRead<unknown>, contents: Contents): void {
    if (document.flawed?.()) return;
    contents.flush();
    this.#learnt.set(keyOf(document.url), { memo: document.memo(), contents });
  }

  keep(url: string, memo: unknown): void {
    this.#learnt.set(keyOf(url), { memo });
  }

  remember(key: string, memo: unknown): void {
    this.#forgotten ??= new Set();
    this.keep(key, memo);
  }

  forget(key: string): void {
    this.#forgotten ??= new Set();
    this.#forgotten.add(keyOf(key));
  }

  /** Has `save` leave nothing remembered. */
  unlearn(): void {
    this.#learnt.clear();
  }

  /** Has `save` leave the stored memos as they are, but for those that the protocol has asked to forget. */
  keepAsStored(): void {
    this.unlearn();
    this.#forgotten ??= new Set();
  }

  /** In a transaction: drops the memos that the protocol has asked to forget. */
  dropForgotten(state: State): void {
    for (const name of this.#forgotten ?? []) this.#drop(state, name);
  }

  /** In a transaction: drops the memos of documents that have changed or gone, before their successors are applied. */
  dropOutdated(state: State): void {
    this.dropForgotten(state);
    for (const { key } of this.#forgotten ? [] : state.memos.stored(under(...this.#prefix))) {
      const learnt = this.#learnt.get(key[2]);
      if (!learnt || learnt.contents) this.#drop(state, key[2]);
    }
  }

  /** In a transaction: what was learnt takes the place of what was remembered. */
  save(state: State): void {
    this.dropOutdated(state);
    for (const name of this.#learnt.keys()) this.#save(state, name);
  }

  /** For a document that has been applied ahead of the others. */
  saveOne(state: State, url: string): void {
    state.transaction(() => this.#save(state, keyOf(url)));
  }

  #save(state: State, name: string): void {
    const learnt = this.#learnt.get(name);
    if (!learnt) return;
    const key: MemoKey = [...this.#prefix, name];
    if (learnt.contents) this.#drop(state, name);
    let number = 0;
    for (const block of learnt.contents?.blocks ?? []) state.blocks.put([...key, number++], block);
    if (JSON.stringify(learnt.memo) !== JSON.stringify(state.memos.get(key))) state.memos.put(key, learnt.memo);
  }

  #drop(state: State, name: string): void {
    state.memos.remove([...this.#prefix, name]);
    state.blocks.removeAll(under(...this.#prefix, name));
  }

  #key(url: string): MemoKey {
    return [...this.#prefix, keyOf(url)];
  }
}

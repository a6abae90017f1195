// The links of one source as a dry run would leave them: its changes, in scratch, laid over the state.
import {
  LinkedItems,
  type LinkedItemsReader,
  type LinkRecord,
  type LinkUpdate,
  type PendingFile,
} from "./linked-items.js";
import type { Scratch } from "./scratch.js";
import { ScratchMap } from "./working-map.js";

export type FileLinks = Pick<LinkedItems, "linksTo" | "files" | "pendingFile" | "pendingFiles">;

export class LinkForecast implements FileLinks {
  readonly #stored;
  readonly #source;
  readonly #scratch;
  readonly #changed;
  readonly #items;

  constructor(stored: LinkedItemsReader, source: number, scratch: Scratch) {
    this.#stored = stored;
    this.#source = source;
    this.#scratch = scratch;
    this.#changed = new LinkedItems((name) => scratch.table(name));
    this.#items = new ScratchMap<"begun" | "updated">(scratch);
  }

  /** False if an earlier round has dealt with the item. */
  begin(item: string): boolean {
    if (this.#items.get(item)) return false;
    this.#items.set(item, "begun");
    return true;
  }

  update(item: string, update: LinkUpdate): void {
    const source = this.#source;
    const page = this.#stored.page(source, item);
    const files = page?.files.flatMap((key) => this.#stored.link(source, key, item) ?? []);
    this.#items.set(item, "updated");
    this.#scratch.transaction(() => {
      if (page) this.#changed.update(source, item, { kind: "visited", page, files, changed: false });
      this.#changed.update(source, item, update);
    });
  }

  *linksTo(source: number, key: string): Generator<LinkRecord> {
    for (const link of this.#stored.linksTo(source, key)) if (this.#items.get(link.item) !== "updated") yield link;
    yield* this.#changed.linksTo(source, key);
  }

  /** Those that are new are pending too. */
  files(source: number): Generator<string> {
    return this.#stored.files(source);
  }

  pendingFile(source: number, key: string): PendingFile | undefined {
    const [stored, changed] = [this.#stored.pendingFile(source, key), this.#changed.pendingFile(source, key)];
    return changed ? { ...stored, ...changed } : stored;
  }

  *pendingFiles(source: number): Generator<PendingFile> {
    yield* this.#stored.pendingFiles(source);
    // A file that a list names too has been counted with that list.
    for (const file of this.#changed.pendingFiles(source)) if (!this.#items.get(file.key)) yield file;
  }
}

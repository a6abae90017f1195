// Items whose files change each by itself: a landing page, and the files that it links to. Several pages may hold one file.
import { digestOf } from "../../core/hashes.js";
import type { LinkedFile, PageFacts } from "../../core/landing-pages.js";
import { type Key, keyOf, type Table, under } from "./table.js";

/** What was found at the last visit to an item's landing page. This is stored format, like the two types below. */
export interface PageRecord extends PageFacts {
  /** The landing page. It is the item's own URL, unless the item is a record about that page. */
  url: string;
  visited: number;
  /** The relations that were followed, with spaces between them. */
  relations: string;
  /** The keys of its files. */
  files: string[];
}

/** One item's link to one file. */
export interface LinkRecord extends LinkedFile {
  key: string;
  item: string;
  page: string;
  citeAs?: string;
}

/** A file whose links have been seen or changed since the file itself was last looked at. */
export interface PendingFile {
  key: string;
  /** Whether its page or its link is known to have changed. */
  changed?: boolean;
  /** Why a page has let go of it. */
  dropped?: "absent" | "deleted" | "released";
}

/** What a commit does to these tables, together with its operation on the item or the file. */
export type LinkUpdate =
  | {
      kind: "visited";
      page: Omit<PageRecord, "files">;
      /** Missing if they are as before. */
      files?: LinkedFile[];
      changed: boolean;
      /** The page may have more files, so none is dropped and it stays due. */
      partial?: boolean;
    }
  | { kind: "visit-due" }
  | { kind: "item-left"; dropped: "deleted" | "released" }
  | { kind: "file-settled" };

/** A file that is one of several at its URL gets a fragment, like the file of a compound item. */
export function keyOfLinked({ url, variant, version }: LinkedFile): string {
  return variant ? `${url}#${digestOf(version.type?.toLowerCase().replace(/\s/g, "") ?? "", 16)}` : url;
}

export type LinkedItemsReader = Omit<LinkedItems, "update" | "settleFile" | "removeSource">;

export class LinkedItems {
  readonly #pages: Table<[source: number, item: string], PageRecord>;
  readonly #links: Table<[source: number, file: string, item: string], LinkRecord>;
  readonly #visits: Table<[source: number, item: string], string>;
  readonly #pending: Table<[source: number, file: string], PendingFile>;

  constructor(table: <K extends Key, V>(name: string) => Table<K, V>) {
    this.#pages = table("pages");
    this.#links = table("links");
    this.#visits = table("pending-visits");
    this.#pending = table("pending-files");
  }

  page(source: number, item: string): PageRecord | undefined {
    return this.#pages.get([source, keyOf(item)]);
  }

  pages(source: number): Iterable<PageRecord> {
    return this.#pages.values(under(source));
  }

  link(source: number, key: string, item: string): LinkRecord | undefined {
    return this.#links.get([source, keyOf(key), digestOf(item)]);
  }

  linksTo(source: number, key: string): Generator<LinkRecord> {
    return this.#links.values(under(source, keyOf(key)));
  }

  /** Whether some other item than `item` links to a file. */
  isShared(source: number, key: string, item: string): boolean {
    for (const link of this.linksTo(source, key)) if (link.item !== item) return true;
    return false;
  }

  /** The key of each linked file, once. */
  *files(source: number): Generator<string> {
    let last: string | undefined;
    for (const { key } of this.#links.values(under(source))) {
      if (key !== last) yield key;
      last = key;
    }
  }

  /** The items that have changed without their pages being read. */
  visitsDue(source: number): Iterable<string> {
    return this.#visits.values(under(source));
  }

  pendingFile(source: number, key: string): PendingFile | undefined {
    return this.#pending.get([source, keyOf(key)]);
  }

  pendingFiles(source: number): Iterable<PendingFile> {
    return this.#pending.values(under(source));
  }

  /** In a transaction. `key` is that of the item, or for `file-settled` of the file. */
  update(source: number, key: string, update: LinkUpdate): void {
    const id: [number, string] = [source, keyOf(key)];
    if (update.kind === "file-settled") this.settleFile(source, key);
    else if (update.kind === "visit-due") this.#visits.put(id, key);
    else if (update.kind === "item-left") {
      this.#replaceLinks(source, key, [], () => update.dropped, false);
      this.#pages.remove(id);
      this.#visits.remove(id);
    } else {
      const { page, files, changed, partial } = update;
      const held = this.#pages.get(id)?.files ?? [];
      const about = { item: key, page: page.url, citeAs: page.citeAs };
      const links = files?.map((file) => ({ ...file, ...about, key: keyOfLinked(file) }));
      // A relation that the user no longer follows is no word from the Source.
      const fate = (rel: string): PendingFile["dropped"] =>
        page.relations.split(" ").includes(rel) ? "absent" : "released";
      if (links) this.#replaceLinks(source, key, links, partial ? undefined : fate, changed);
      const keys = new Set([...(links?.map((link) => link.key) ?? []), ...(partial || !links ? held : [])]);
      this.#pages.put(id, { ...page, files: [...keys] });
      if (partial) this.#visits.put(id, key);
      else this.#visits.remove(id);
    }
  }

  settleFile(source: number, key: string): void {
    this.#pending.remove([source, keyOf(key)]);
  }

  removeSource(source: number): void {
    for (const table of [this.#pages, this.#links, this.#visits, this.#pending]) table.removeAll(under(source));
  }

  /** `fate` says what becomes of a file that has lost its link. Without it, the links are only added. */
  #replaceLinks(
    source: number,
    item: string,
    links: LinkRecord[],
    fate: ((rel: string) => PendingFile["dropped"]) | undefined,
    changed: boolean,
  ): void {
    const idOf = (key: string): [number, string, string] => [source, keyOf(key), digestOf(item)];
    const note = (key: string, news: Omit<PendingFile, "key">): void =>
      this.#pending.put([source, keyOf(key)], { ...this.pendingFile(source, key), ...news, key });
    const staying = new Set(links.map(({ key }) => key));
    for (const key of this.page(source, item)?.files ?? []) {
      if (!fate || staying.has(key)) continue;
      note(key, { dropped: fate(this.#links.get(idOf(key))?.rel ?? "") });
      this.#links.remove(idOf(key));
    }
    for (const link of links) {
      const before = this.#links.get(idOf(link.key));
      const revised = before !== undefined && JSON.stringify(before.version) !== JSON.stringify(link.version);
      this.#links.put(idOf(link.key), link);
      note(link.key, changed || revised ? { changed: true } : {});
    }
  }
}

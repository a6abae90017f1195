// The Resource List or Resource Dump that was current at some time, among the present ones and their archives.

import { failureOf } from "../common/documents.js";
import { type Entry, kindOf, linkOf, snapshotTime } from "./document.js";
import type { Documents } from "./documents.js";
import { checkDepth, openDump, pointerTo } from "./pointers.js";
import { listsSnapshots } from "./resource-dumps.js";

export interface Snapshot {
  entry: Entry;
  at: number;
}

class Search {
  best: Snapshot | undefined;
  earliest = Number.POSITIVE_INFINITY;
  readonly #documents;
  readonly #kind;
  readonly #asOf;
  readonly #seen = new Set<string>();

  constructor(documents: Documents, kind: string, asOf: number) {
    this.#documents = documents;
    this.#kind = kind;
    this.#asOf = asOf;
  }

  /** `archive` says that the entry was given as one, whatever the document calls itself. Snapshots are never united. */
  async visit(entry: Entry, archive: boolean, depth: number): Promise<void> {
    if (this.#seen.has(entry.loc)) return;
    this.#seen.add(entry.loc);
    if (!archive && entry.at !== undefined) return this.#consider(entry, entry.at);
    try {
      checkDepth(depth);
      const document = await openDump(this.#documents, entry);
      if (document === "package") return this.#consider(entry, entry.lastmod);
      const { head } = document;
      const isArchive = kindOf(head) === `${this.#kind}-archive` || (archive && head.root === "sitemapindex");
      const children = isArchive || head.root === "sitemapindex" ? await document.children() : [];
      document.close();
      if (isArchive || (this.#kind === "resourcedump" && listsSnapshots(head, children))) {
        for (const child of children) await this.visit(child, false, depth + 1);
      } else this.#consider(entry, snapshotTime(head) ?? entry.lastmod);
      const linked = linkOf(head, "archives");
      if (linked !== undefined) await this.visit(pointerTo(linked), true, depth + 1);
    } catch (error) {
      const { url, message } = failureOf(entry.loc, error);
      this.#documents.context.onProblem(url, { severity: "warning", code: "archive-unreadable", message });
    }
  }

  #consider(entry: Entry, at: number | undefined): void {
    this.earliest = Math.min(this.earliest, at ?? this.earliest);
    if (at !== undefined && at <= this.#asOf && at > (this.best?.at ?? Number.NEGATIVE_INFINITY))
      this.best = { entry: { ...entry, at }, at };
  }
}

/** `earliest` is the time of the oldest that there is, or Infinity. */
export async function snapshotAsOf(
  documents: Documents,
  kind: "resourcelist" | "resourcedump",
  capabilities: ReadonlyMap<string, Entry[]>,
  asOf: number,
): Promise<{ best?: Snapshot; earliest: number }> {
  const search = new Search(documents, kind, asOf);
  for (const entry of capabilities.get(kind) ?? []) await search.visit(entry, false, 0);
  for (const entry of capabilities.get(`${kind}-archive`) ?? []) await search.visit(entry, true, 0);
  return search;
}

import type { Version } from "../core/vocabulary.js";
import { capabilityOf, type Entry, kindOf } from "./document.js";
import type { SourceDocument } from "./documents.js";

export function versionOf({ hashes, length, lastmod, type, encoding, links }: Entry): Version {
  return { hashes, length, lastmod, type, encoding, links };
}

/** Whether a document's entries are its parts. WEKO writes its indexes as `urlset`, with a capability on each entry. */
export function isIndex({ head, first }: SourceDocument, capability: string): boolean {
  if (head.root === "sitemapindex") return true;
  return first !== undefined && first.change === undefined && capabilityOf(first) === kindOf(head, capability);
}

/** Oldest first, if every entry has a time; otherwise as they came. */
export function chronological(entries: readonly Entry[]): Entry[] {
  const timeOf = (entry: Entry): number => entry.from ?? entry.until ?? entry.at ?? entry.lastmod ?? Number.NaN;
  if (entries.some((entry) => Number.isNaN(timeOf(entry)))) return [...entries];
  return entries.toSorted((a, b) => timeOf(a) - timeOf(b));
}

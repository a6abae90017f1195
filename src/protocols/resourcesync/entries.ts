import type { Version } from "../../core/vocabulary.js";
import { capabilityOf, type Entry, kindOf } from "./document.js";
import type { SourceDocument } from "./documents.js";
import { contentsTime } from "./on-request.js";
import { isLabelledPackage } from "./pointers.js";

export function versionOf({ hashes, length, lastmod, type, encoding, links }: Entry): Version {
  return { hashes, length, lastmod, type, encoding, links };
}

/** Whether a document's entries are its parts. WEKO writes its indexes as `urlset`, with a capability on each entry. */
export function isIndex({ head, first }: SourceDocument, capability: string): boolean {
  if (head.root === "sitemapindex") return true;
  return first !== undefined && first.change === undefined && capabilityOf(first) === kindOf(head, capability);
}

type Span = Entry & { from: number; until: number };

function isSpan(entry: Entry): entry is Span {
  const { from, until } = entry;
  return from !== undefined && until !== undefined && from !== contentsTime(entry) && isLabelledPackage(entry);
}

/**
 * CORE has a package for a week beside packages for days within it. The one that ends last has the last word, so those
 * within it go first, and are taken to begin with it.
 */
function innerFirst(packages: readonly Span[]): Entry[] {
  let from = Number.POSITIVE_INFINITY;
  return packages
    .toSorted((a, b) => a.until - b.until || a.from - b.from)
    .reverse()
    .map((entry) => {
      from = Math.min(from, entry.from);
      return { ...entry, from };
    })
    .reverse();
}

/** Oldest first, if every entry has a time; otherwise as they came. */
export function chronological(entries: readonly Entry[]): Entry[] {
  if (entries.every(isSpan)) return innerFirst(entries);
  const timeOf = (entry: Entry): number => entry.from ?? entry.until ?? entry.at ?? entry.lastmod ?? Number.NaN;
  if (entries.some((entry) => Number.isNaN(timeOf(entry)))) return [...entries];
  return entries.toSorted((a, b) => timeOf(a) - timeOf(b));
}

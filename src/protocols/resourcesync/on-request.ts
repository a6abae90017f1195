// WEKO makes each package when it is asked for. This takes the traces of that out of its manifest.
import { hasHashes, sameHashes } from "../../core/hashes.js";
import { DAY } from "../../core/time.js";
import type { Entry } from "./document.js";
import type { ManifestBatches } from "./manifest.js";

/** How many entries back a deletion's counterpart is looked for, at least. Such a manifest covers one record. */
const REACH = 10_000;

/** When the contents last changed, for a package that has no length or hash yet, and a `lastmod` that is more than a date. */
export function contentsTime({ length, hashes, lastmod }: Entry): number | undefined {
  return length === undefined && !hasHashes(hashes) && (lastmod ?? 0) % DAY !== 0 ? lastmod : undefined;
}

/** A replaced file is listed as created and then as deleted, with a `path` that no ordinary deletion has. */
function isReplaced(deletion: Entry, successor: Entry | undefined): boolean {
  if (!successor || deletion.path === undefined) return false;
  const sameLength = (deletion.length ?? successor.length) === (successor.length ?? deletion.length);
  return !sameLength || sameHashes(deletion.hashes, successor.hashes) === false;
}

/** Sets back the dates that are those of the request, and leaves out the deletions of replaced files. */
export async function* asOfContents(batches: ManifestBatches, time: number): ManifestBatches {
  let brought = new Map<string, Entry>();
  let earlier = brought;
  const weigh = (entry: Entry): Entry[] => {
    if (entry.datetime !== undefined) return [entry];
    if (entry.change === "deleted") {
      if (isReplaced(entry, brought.get(entry.loc) ?? earlier.get(entry.loc))) return [];
    } else if (entry.change !== undefined) {
      if (brought.size >= REACH) [earlier, brought] = [brought, new Map()];
      brought.set(entry.loc, entry);
    }
    return [(entry.lastmod ?? time) > time ? { ...entry, lastmod: time } : entry];
  };
  for await (const batch of batches) yield { ...batch, entries: batch.entries.flatMap(weigh) };
}

// The packages that dumps point at, and their manifests.
import { RsmirrorError } from "../../core/errors.js";
import { formatHashes, hasHashes } from "../../core/hashes.js";
import type { Archive, Member, Package } from "../../core/vocabulary.js";
import { type Entry, linkOf } from "./document.js";
import type { Documents } from "./documents.js";
import { versionOf } from "./entries.js";
import { asOfContents, contentsTime } from "./on-request.js";
import { type ManifestBatches, manifestsIn } from "./package-manifests.js";

export type { ManifestBatches };

export interface DumpPackage extends Package {
  manifest(archive: Archive): ManifestBatches;
  manifestCopy?(): ManifestBatches;
}

async function* manifestAt(documents: Documents, url: string): ManifestBatches {
  const document = await documents.open(url);
  try {
    if (document.head.root !== "urlset") throw new RsmirrorError("wrong-capability", "it is not a whole manifest");
    for await (const entries of document.entries()) yield { head: document.head, entries };
    if (document.flaw) throw document.flaw;
  } finally {
    document.close();
  }
}

async function* membersOf(batches: ManifestBatches): AsyncGenerator<Member[]> {
  for await (const { head, entries, placement } of batches) {
    yield entries.map((entry) => ({
      url: entry.loc,
      version: versionOf(entry),
      path: entry.change === "deleted" ? undefined : entry.path,
      placement,
      time: entry.datetime ?? (head.draft ? entry.lastmod : undefined),
    }));
  }
}

/** `times` are those of the package. `edition` tells one publication of its dump from the next. */
export function packageOf(
  documents: Documents,
  entry: Entry,
  times: Pick<Package, "from" | "until">,
  edition?: number,
): DumpPackage {
  const { loc: url, hashes, length, type } = entry;
  const copy = linkOf(entry, "contents");
  const changed = contentsTime(entry);
  const steady = (batches: ManifestBatches): ManifestBatches =>
    changed === undefined ? batches : asOfContents(batches, changed);
  // The `until` of a package that is made on request moves with each request.
  const until = changed === undefined ? entry.until : undefined;
  const dates = [entry.lastmod, entry.at, entry.completed, until].filter((time) => time !== undefined);
  const said = hasHashes(hashes)
    ? [formatHashes(hashes)]
    : dates.length > 0
      ? dates
      : edition === undefined
        ? []
        : [edition];
  const manifest = (archive: Archive): ManifestBatches => steady(manifestsIn(documents, url, archive));
  const manifestCopy = copy === undefined ? undefined : (): ManifestBatches => steady(manifestAt(documents, copy));
  return {
    url,
    version: { hashes, length, type },
    ...times,
    seal: said.length > 0 ? [...said, length].join(" ") : undefined,
    manifest,
    manifestCopy,
    members: (archive) => membersOf(manifest(archive)),
    contents: manifestCopy && (() => membersOf(manifestCopy())),
  };
}

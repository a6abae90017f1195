// The packages that dumps point at, and their manifests.
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import { formatHashes, hasHashes } from "../../core/hashes.js";
import { quoted } from "../../core/text.js";
import type { Archive, Member, Package } from "../../core/vocabulary.js";
import { type DocumentHead, type Entry, isSitemap, linkOf } from "./document.js";
import { type Documents, flawOf, MAX_INDEX_DEPTH, MAX_INDEX_ENTRIES } from "./documents.js";
import { versionOf } from "./entries.js";
import { asOfContents, contentsTime } from "./on-request.js";
import { DocumentReader, located, NotASitemap } from "./reader.js";

/** Entries of a manifest. `head` is that of the document they are in, as far as it has been read. */
export type ManifestBatches = AsyncIterable<{ head: DocumentHead; entries: Entry[]; flaw?: RsmirrorError }>;

export interface DumpPackage extends Package {
  manifest(archive: Archive): ManifestBatches;
  manifestCopy?(): ManifestBatches;
}

/** Versions up to 0.5 may split a manifest under an index, whose parts are in the package too. */
async function* manifestIn(
  documents: Documents,
  url: string,
  archive: Archive,
  path: string,
  seen: Set<string>,
  depth = 0,
): ManifestBatches {
  if (depth > MAX_INDEX_DEPTH)
    throw new RsmirrorError("limit-exceeded", `its manifests are nested more than ${MAX_INDEX_DEPTH} deep`);
  const bytes = archive.read(path);
  if (!bytes) throw new RsmirrorError("manifest-missing", `the package has no manifest ${quoted(path)}`);
  const { signal, onProblem } = documents.context;
  let flaw: RsmirrorError | undefined;
  const reader = new DocumentReader(bytes, {
    url,
    onProblem(problem) {
      flaw ??= flawOf(problem);
      if (reader.head.root !== "sitemapindex") onProblem(`${url} (${path})`, problem);
    },
  });
  const { head } = reader;
  const parts: string[] = [];
  try {
    for await (const entries of reader.batches()) {
      throwIfAborted(signal);
      if (head.root !== "sitemapindex") yield { head, entries };
      else if (
        parts.push(...entries.map((part) => part.path ?? URL.parse(part.loc)?.pathname ?? part.loc)) > MAX_INDEX_ENTRIES
      ) {
        throw new RsmirrorError("limit-exceeded", "it has too many parts");
      }
    }
    if (!isSitemap(head)) throw new NotASitemap(head);
  } catch (error) {
    throw located(survivable(error), path);
  }
  if (flaw) yield { head, entries: [], flaw: located(flaw, path) };
  for (const part of parts)
    if (!seen.has(part)) yield* manifestIn(documents, url, archive, part, seen.add(part), depth + 1);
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
  for await (const { head, entries } of batches) {
    yield entries.map((entry) => ({
      url: entry.loc,
      version: versionOf(entry),
      path: entry.change === "deleted" ? undefined : entry.path,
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
  const manifest = (archive: Archive): ManifestBatches =>
    steady(manifestIn(documents, url, archive, "manifest.xml", new Set(["manifest.xml", "/manifest.xml"])));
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

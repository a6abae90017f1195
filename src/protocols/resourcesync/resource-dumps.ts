import { RsmirrorError, survivable } from "../../core/errors.js";
import { DAY, latestOf } from "../../core/time.js";
import type { Checkpoint, DocumentSink, Fingerprint, Listed, Listing, PackageOpener } from "../../core/vocabulary.js";
import { failureOf } from "../common/documents.js";
import { type DocumentHead, type Entry, snapshotTime } from "./document.js";
import type { Documents, SourceDocument } from "./documents.js";
import { versionOf } from "./entries.js";
import { type DumpPackage, type ManifestBatches, packageOf } from "./manifest.js";
import { provesIndex } from "./nested-lists.js";
import { contentsTime } from "./on-request.js";
import { checkDepth, isLabelledPackage, openDump } from "./pointers.js";
import { located } from "./reader.js";

/** Told of each dump's document that names packages, or nothing. */
type OnDump = (document: SourceDocument, entries: readonly Entry[]) => void;

/** Up to version 0.5 an index of dumps lists separate snapshots, and from 0.6 the parts of one, made together. */
export function listsSnapshots(head: DocumentHead, entries: readonly Entry[]): boolean {
  if (head.root !== "sitemapindex" || head.modified === undefined || head.at !== undefined) return false;
  const times = entries.flatMap(({ lastmod }) => lastmod ?? []).sort((a, b) => a - b);
  const spread = (times.at(-1) ?? 0) - (times[0] ?? 0);
  return times.length === entries.length && (head.draft ? spread > 0 : spread >= DAY / 2);
}

async function* packagesUnder(
  documents: Documents,
  entry: Entry,
  above: DocumentHead | undefined,
  seen: Set<string>,
  depth: number,
  onDump?: OnDump,
): AsyncGenerator<DumpPackage> {
  const packaged = (item: Entry, head: DocumentHead | undefined): DumpPackage => {
    const edition = head && snapshotTime(head);
    return packageOf(
      documents,
      item,
      { from: snapshotTime(item) ?? edition, until: item.completed ?? head?.completed },
      edition,
    );
  };
  if (seen.has(entry.loc)) return;
  seen.add(entry.loc);
  let children: Entry[];
  let index: boolean;
  let document: Awaited<ReturnType<typeof openDump>>;
  try {
    checkDepth(depth);
    document = await openDump(documents, entry);
    if (document === "package") return yield packaged(entry, above);
    const opened = document;
    children = await opened.children("resourcedump").finally(() => opened.close());
    index = await provesIndex(documents, opened, "resourcedump");
  } catch (error) {
    throw located(survivable(error), entry.loc);
  }
  const { head } = document;
  if (children.length === 0 || !index) onDump?.(document, children);
  if (listsSnapshots(head, children)) children = children.sort((a, b) => (a.lastmod ?? 0) - (b.lastmod ?? 0)).slice(-1);
  for (const child of children) {
    if (index && (head.root === "sitemapindex" || !isLabelledPackage(child))) {
      yield* packagesUnder(documents, child, head, seen, depth + 1, onDump);
    } else if (!seen.has(child.loc) && seen.add(child.loc)) yield packaged(child, head);
  }
}

/** The packages of Resource Dumps and their indexes. Throws unless all could be listed. */
export async function dumpPackages(
  documents: Documents,
  dumps: readonly Entry[],
  onDump?: OnDump,
): Promise<DumpPackage[]> {
  const packages: DumpPackage[] = [];
  const seen = new Set<string>();
  for (const dump of dumps)
    for await (const item of packagesUnder(documents, dump, undefined, seen, 0, onDump)) packages.push(item);
  return packages;
}

interface PackageMemo extends Partial<Fingerprint> {
  seal?: string;
  at?: number;
  completed?: number;
}

async function* readPackage(
  item: DumpPackage,
  sink: DocumentSink<Listed>,
  opener: PackageOpener,
): AsyncGenerator<Checkpoint, PackageMemo & { flaw?: RsmirrorError }> {
  let flaw: RsmirrorError | undefined;
  const known = sink.recall<PackageMemo>(item.url);
  const memo: PackageMemo = { seal: item.seal, at: item.from, completed: item.until };
  async function* items(batches: ManifestBatches): AsyncGenerator<Listed[]> {
    for await (const batch of batches) {
      const { head, entries } = batch;
      flaw ??= batch.flaw;
      if (head.capability === "changedump-manifest")
        throw new RsmirrorError("wrong-capability", "it is a package of changes, where one of resources should be");
      // Of several manifests, the oldest says from when on the changes are needed.
      const at = item.from ?? snapshotTime(head);
      if (at !== undefined) memo.at = Math.min(at, memo.at ?? at);
      memo.completed = item.until ?? latestOf(memo.completed, head.completed);
      yield entries.map((entry) => ({ url: entry.loc, version: versionOf(entry) }));
    }
  }
  if (item.seal === undefined || known?.seal !== item.seal) {
    if (item.manifestCopy && opener.preferContents) {
      try {
        await sink.read({ url: item.url, items: items(item.manifestCopy()), memo: () => memo });
        return memo;
      } catch (error) {
        // The package has its own.
        survivable(error);
      }
    }
    const before = known?.digest === undefined ? undefined : (known as Fingerprint);
    const opened = await opener.open(item, before);
    if (opened) {
      try {
        const { url } = item;
        const remembered = (): PackageMemo => ({ ...memo, ...opened.fingerprint });
        await sink.read({ url, items: items(item.manifest(opened.archive)), memo: remembered, flawed: () => !!flaw });
        yield { document: url, package: opened };
      } finally {
        await opened.close();
      }
      return { ...memo, flaw };
    }
  }
  // A package that has not changed is still a part of the dump that names it now.
  const same = { ...known, seal: item.seal, at: item.from ?? known?.at, completed: item.until ?? known?.completed };
  sink.unchanged(item.url, same);
  return same;
}

/** For a set without a Resource List: the manifests of its dump, as one listing. */
export async function* readDumpListing(
  documents: Documents,
  dumps: readonly Entry[],
  sink: DocumentSink<Listed>,
  opener: PackageOpener,
): AsyncGenerator<Checkpoint, Listing> {
  const listing: Listing = { live: false, documents: 0, failures: [] };
  const note = (at: number | undefined, completed: number | undefined): void => {
    if (at !== undefined) listing.at = Math.min(at, listing.at ?? at);
    listing.completed = latestOf(listing.completed, completed, at);
  };
  const onDump: OnDump = ({ head, download }, entries) => {
    // A dump without packages still says from when on the changes are needed.
    if (entries.length === 0) note(snapshotTime(head), head.completed);
    // Packages that are made on request are no older than the newest contents. A day allows for careless time zones.
    for (const time of entries.map(contentsTime)) {
      if (time !== undefined && time <= (download.date ?? 0))
        listing.notBefore = latestOf(listing.notBefore, time - DAY);
    }
  };
  let packages: DumpPackage[];
  try {
    packages = await dumpPackages(documents, dumps, onDump);
  } catch (error) {
    const failure = failureOf(dumps[0]?.loc ?? "", error);
    return { ...listing, failures: [{ ...failure, message: failure.message.replace(`${failure.url}: `, "") }] };
  }
  if (packages.length === 0) listing.documents++;
  for (const item of packages) {
    try {
      const { at, completed, flaw } = yield* readPackage(item, sink, opener);
      note(at, completed);
      listing.documents++;
      if (flaw) throw flaw;
    } catch (error) {
      listing.failures.push(failureOf(item.url, error));
    }
  }
  return listing;
}

// Finds and reads the manifests in a package, and those of the packages inside it.
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { Archive, Placement } from "../../core/vocabulary.js";
import { type DocumentHead, type Entry, isSitemap } from "./document.js";
import { type Documents, flawOf, MAX_INDEX_DEPTH, MAX_INDEX_ENTRIES } from "./documents.js";
import { DocumentReader, located, NotASitemap } from "./reader.js";

/** Entries of a manifest. `head` is that of the document they are in, as far as it has been read. */
interface ManifestBatch {
  head: DocumentHead;
  entries: Entry[];
  flaw?: RsmirrorError;
  placement?: Placement;
}

export type ManifestBatches = AsyncIterable<ManifestBatch>;

/** The standard's name, and the one in a release of CORE. */
const MANIFEST_NAMES = ["manifest.xml", "manifest_.xml"];
/** Office documents have a manifest of their own kind, and macOS adds a "._" file beside each that it packs. */
const FOREIGN = /(^|\/)(META-INF\/manifest\.xml|\._[^/]*)$/;

function missing(path: string): RsmirrorError {
  return new RsmirrorError("manifest-missing", `the package has no manifest ${quoted(path)}`);
}

function folderOf(name: string): string {
  return name.slice(0, name.lastIndexOf("/") + 1);
}

/** The manifests with no other in their folder or above it. Any below is an ordinary file. */
function* manifestNames(archive: Archive): Generator<string> {
  const manifestOf = (folder: string): string | undefined =>
    MANIFEST_NAMES.map((name) => folder + name).find((name) => archive.has(name));
  const top = manifestOf("");
  if (top !== undefined) return yield top;
  for (const name of archive.unclaimed()) {
    if (!MANIFEST_NAMES.includes(name.slice(folderOf(name).length)) || FOREIGN.test(name)) continue;
    let found: string | undefined;
    for (let end = name.indexOf("/"); found === undefined; end = name.indexOf("/", end + 1))
      found = manifestOf(name.slice(0, end + 1));
    if (found === name) yield name;
  }
}

class ManifestReader {
  readonly #context;
  readonly #url;

  constructor({ context }: Documents, url: string) {
    this.#context = context;
    this.#url = url;
  }

  async *all(archive: Archive, depth = 0): AsyncGenerator<ManifestBatch> {
    let head: DocumentHead | undefined;
    let found = false;
    for (const name of manifestNames(archive)) {
      if (depth > 1) throw new RsmirrorError("limit-exceeded", "packages are nested more than one level deep");
      found = true;
      const seen = new Set([name, `/${name}`]);
      for await (const batch of this.#manifest(archive, folderOf(name), name, undefined, seen)) {
        head = batch.head;
        yield batch;
      }
    }
    // What a manifest names is a resource, whatever its format.
    for (const name of depth > 1 ? [] : archive.unclaimed()) {
      let begun = false;
      try {
        const inner = FOREIGN.test(name) ? undefined : await archive.inner(name);
        if (!inner) continue;
        for await (const batch of this.all(inner, depth + 1)) {
          begun = true;
          yield batch;
        }
        found = true;
      } catch (error) {
        const fault = located(survivable(error), `the package ${quoted(name)} in it`);
        if (!head) throw fault;
        // Beside a manifest, an archive that is not a package is just an unlisted file. A broken one may hide resources.
        if (begun || !["manifest-missing", "not-a-sitemap", "unsupported-format"].includes(fault.code))
          yield { head, entries: [], flaw: fault };
      }
    }
    if (!found) throw missing("manifest.xml");
  }

  /** Versions up to 0.5 may split a manifest under an index, whose parts are in the package too. */
  async *#manifest(
    archive: Archive,
    folder: string,
    path: string,
    at: Placement | undefined,
    seen: Set<string>,
    depth = 0,
  ): AsyncGenerator<ManifestBatch> {
    if (depth > MAX_INDEX_DEPTH)
      throw new RsmirrorError("limit-exceeded", `its manifests are nested more than ${MAX_INDEX_DEPTH} deep`);
    const bytes = archive.read(path, at);
    if (!bytes) throw missing(path);
    const { signal, onProblem } = this.#context;
    let flaw: RsmirrorError | undefined;
    const reader = new DocumentReader(bytes, {
      url: this.#url,
      onProblem: (problem) => {
        flaw ??= flawOf(problem);
        if (reader.head.root !== "sitemapindex") onProblem(`${this.#url} (${path})`, problem);
      },
    });
    const { head } = reader;
    const parts: string[] = [];
    let placement: Placement | undefined;
    try {
      for await (const entries of reader.batches()) {
        throwIfAborted(signal);
        if (head.root === "sitemapindex") {
          parts.push(...entries.map((part) => part.path ?? URL.parse(part.loc)?.pathname ?? part.loc));
          if (parts.length > MAX_INDEX_ENTRIES) throw new RsmirrorError("limit-exceeded", "it has too many parts");
          continue;
        }
        const paths = entries.flatMap(pathsOf);
        placement ??= archive.place(paths, folder);
        for (const member of paths) archive.claim(member, placement);
        yield { head, entries, placement: placement ?? archive.top };
      }
      if (!isSitemap(head)) throw new NotASitemap(head);
    } catch (error) {
      throw located(survivable(error), path);
    }
    if (flaw) yield { head, entries: [], flaw: located(flaw, path) };
    placement = archive.place(parts, folder);
    for (const part of parts)
      if (!seen.has(part)) yield* this.#manifest(archive, folder, part, placement, seen.add(part), depth + 1);
  }
}

/** Of a resource, and of its patches. */
function pathsOf({ path, links = [] }: Entry): string[] {
  return [path, ...links.map((link) => link.path)].filter((each) => each !== undefined);
}

export function manifestsIn(documents: Documents, url: string, archive: Archive): ManifestBatches {
  return new ManifestReader(documents, url).all(archive);
}

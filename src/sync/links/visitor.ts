// Reads the links of an item's landing page as the item is transferred, and has them committed together with it.
import { createReadStream, rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes, sameHashes } from "../../core/hashes.js";
import type { FetchedPage, LinkedFile, LinkReader, PageFacts, PageLinks } from "../../core/landing-pages.js";
import type { Link, Offer } from "../../core/vocabulary.js";
import type { Operation } from "../../mirror/commit.js";
import { keyOfLinked, type LinkUpdate, type PageRecord } from "../../mirror/state/linked-items.js";
import type { Resource } from "../../mirror/state/records.js";
import { Tree } from "../../mirror/tree/files.js";
import { sameVersion } from "../plan/compare.js";
import { looksUntouched } from "../transfer/adopt.js";
import type { LinkHook, TransferContext } from "../transfer/context.js";
import type { Decision, Obtain } from "../transfer/decide.js";
import type { Received } from "../transfer/receive.js";

export function pageOf({ url, headers, temp }: Received): FetchedPage | undefined {
  return url && headers ? { url, headers, bytes: () => createReadStream(temp) } : undefined;
}

/** Whether an offer's items come in packages, and may not be served by themselves. */
export function isPackaged({ sets = [] }: Partial<Offer>): boolean {
  return sets.length > 0 && sets.every((set) => set.packagesOnly);
}

export class Visitor implements LinkHook {
  readonly #context;
  readonly #reader;
  readonly #offer;

  constructor(context: TransferContext, reader: LinkReader, offer: Partial<Offer>) {
    this.#context = context;
    this.#reader = reader;
    this.#offer = offer;
  }

  async operationFor(decision: Decision, obtain: Obtain): Promise<Operation> {
    const { url, resource, asking } = decision;
    const before = this.#record(url);
    let found: PageLinks | undefined;
    let notModified = false;
    const withLinks: Obtain = async (wanted, validators) => {
      // A page's links can change in its headers or its linkset while its HTML stays the same.
      const mayHaveLinks = before?.signposted || /html/i.test(resource?.type ?? (resource ? "html" : ""));
      const received = await obtain(wanted, mayHaveLinks ? undefined : validators);
      const page = received && !this.#offer.landingPageOf ? pageOf(received) : undefined;
      notModified = !received && resource !== undefined;
      if (!received || !page) return received;
      let worthStoring = false;
      try {
        found = await this.#read(decision, url, page);
        worthStoring = !(await this.#differsOnlyByChance(decision, received, page, found));
        return worthStoring ? received : undefined;
      } finally {
        if (!worthStoring) rmSync(received.temp, { force: true });
      }
    };
    const operation = await decision.operation(withLinks);
    const due = asking.some(({ visit }) => visit) && resource !== undefined;
    if (this.#leaves(operation) || !(found || due)) return this.annotated(operation, decision);
    if (notModified && before?.relations === this.#relations && !asking.some(({ visit }) => visit === "changed"))
      return { ...operation, links: { kind: "visited", page: { ...before, visited: Date.now() }, changed: false } };
    try {
      return { ...operation, links: this.#updateOf(decision, found ?? (await this.#visit(decision))) };
    } catch (error) {
      if (operation.kind === "store") rmSync(operation.temp, { force: true });
      throw error;
    }
  }

  /** For an operation that was made without reading the item's page. */
  annotated(operation: Operation, { url, resource, claims }: Decision): Operation {
    let links: LinkUpdate | undefined;
    if (this.#leaves(operation)) {
      links = { kind: "item-left", dropped: claims.every(({ kind }) => kind === "released") ? "released" : "deleted" };
    } else if (operation.kind === "store" || operation.kind === "adopt") links = { kind: "visit-due" };
    else if (operation.kind === "amend" && claims.some(({ kind }) => kind === "hold")) {
      const { links: listed = [], lastmod } = operation.changes;
      const same = JSON.stringify(listed) === JSON.stringify(resource?.links ?? []) && lastmod === resource?.lastmod;
      if (!same || !this.#record(url)) links = { kind: "visit-due" };
    }
    return { ...operation, links };
  }

  /** For a dry run: what a task would do to its item's links. */
  async foresee(decision: Decision): Promise<LinkUpdate | undefined> {
    const operation = decision.withoutBytes();
    if (operation && !decision.asking.some(({ visit }) => visit)) {
      const { links } = this.annotated(operation, decision);
      if (links?.kind !== "visit-due") return links;
    }
    if (!decision.claims.some(({ kind }) => kind === "hold")) return { kind: "item-left", dropped: "deleted" };
    const found = await this.#visit(decision);
    if (found.fault) throw new RsmirrorError(found.fault.code, found.fault.message);
    return this.#updateOf(decision, found);
  }

  /** Whether a page has another title, other metadata or other files than at the last visit. */
  differsFromRecord(item: string, { appearance }: PageFacts, files: LinkedFile[]): boolean {
    const before = this.#record(item);
    const now = [appearance, files.map(keyOfLinked).sort()];
    return (
      before?.relations === this.#relations &&
      JSON.stringify(now) !== JSON.stringify([before.appearance, before.files.toSorted()])
    );
  }

  get #relations(): string {
    return this.#context.source.selection.follow?.join(" ") ?? "";
  }

  #record(item: string): PageRecord | undefined {
    return this.#context.mirror.state.linked.page(this.#context.source.id, item);
  }

  #landingPage(decision: Decision): string | undefined {
    return this.#offer.landingPageOf ? this.#offer.landingPageOf(listedLinks(decision)) : decision.url;
  }

  /** Reads an item's page without storing it. */
  async #visit(decision: Decision): Promise<PageLinks> {
    const { url, resource, asking } = decision;
    const landing = this.#landingPage(decision);
    if (landing === undefined) return { files: [], signposted: false, appearance: {} };
    if (!this.#offer.landingPageOf) {
      const { lookup } = await import("mrmime");
      const type = asking[0]?.versions[0]?.type ?? resource?.type ?? lookup(url.replace(/\?.*/, ""));
      const held = this.#held(url, resource, type);
      if (isPackaged(this.#offer) || !this.#reader.mayBePage(type)) return this.#read(decision, url, held);
    }
    let page: Awaited<ReturnType<LinkReader["fetch"]>> | undefined;
    try {
      page = await this.#reader.fetch(landing);
      return await this.#read(decision, landing, page);
    } catch (error) {
      const { code, message } = survivable(error);
      throw landing === url ? error : new RsmirrorError(code, `its landing page ${landing}: ${message}`);
    } finally {
      page?.close();
    }
  }

  #held(url: string, resource: Resource | undefined, type = resource?.type): FetchedPage {
    const { root } = this.#context.mirror;
    async function* bytes(): AsyncGenerator<Uint8Array> {
      if (!resource) return;
      if (!new Tree(root).file(resource.path))
        throw new RsmirrorError("missing", "our copy of it is missing. Restore it with: rsmirror audit --repair DIR");
      yield* createReadStream(`${root}/${resource.path}`);
    }
    return { url, headers: { "content-type": type }, bytes };
  }

  #read(decision: Decision, url: string, page: FetchedPage): Promise<PageLinks> {
    const before = this.#record(decision.url);
    const guarded = before?.files.length && !this.#context.source.keepMismatched ? before : undefined;
    return this.#reader.read(url, page, this.#offer.landingPageOf ? [] : listedLinks(decision), guarded);
  }

  /**
   * Of a page that cannot be read whole, the new links count and nothing is dropped. It stays due, and fails in the round
   * of visits, where nothing comes after it that could report the fault.
   */
  #updateOf(decision: Decision, { files, fault, ...facts }: PageLinks): LinkUpdate {
    const { url, asking } = decision;
    const { mirror, source } = this.#context;
    const known = new Set(fault && this.#record(url)?.files);
    const isLastRound = asking.some(({ visit }) => visit) && !mirror.state.retry(source.id, url);
    if (fault && (isLastRound || files.every((file) => known.has(keyOfLinked(file)))))
      throw new RsmirrorError(fault.code, fault.message);
    const page = { ...facts, url: this.#landingPage(decision) ?? url, visited: Date.now(), relations: this.#relations };
    return { kind: "visited", page, files, changed: this.#hasChanged(decision, facts), partial: fault && true };
  }

  /** Whether the item is in none of the source's lists afterwards. */
  #leaves(operation: Operation): boolean {
    const { mirror, source } = this.#context;
    const lists = (id: number): boolean => {
      const set = mirror.state.sets.get(id);
      // A dry run stores no new set.
      return !set || (set.source === source.id && !set.linkedFiles);
    };
    return operation.kind === "remove" || (operation.kind === "amend" && operation.changes.sets?.some(lists) === false);
  }

  /** Whether the Source has said or shown that the item has changed, and so its files may have too. */
  #hasChanged({ url, resource, asking }: Decision, { appearance }: PageFacts): boolean {
    const before = this.#record(url);
    if (!before || !resource) return false;
    const said = asking.some(({ visit, announced, versions: [version] }) =>
      visit ? visit !== "turn" : announced || (version !== undefined && sameVersion(version, resource) === false),
    );
    return said || appearance.metadata !== before.appearance.metadata;
  }

  /** Many pages hold a token or a counter that is new on each request. Storing each would fill the trash. */
  async #differsOnlyByChance(
    decision: Decision,
    received: Received,
    page: FetchedPage,
    found: PageLinks,
  ): Promise<boolean> {
    const { url, resource, asking } = decision;
    const { hashes, length } = received.version;
    if (!resource || found.appearance.metadata === undefined || hasHashes(hashes) || length !== undefined) return false;
    if (sameHashes(resource.hashes, received.measured.hashes) || asking.some(({ repair }) => repair)) return false;
    if (!looksUntouched(this.#context.mirror.root, resource)) return false;
    if (!found.fault && this.differsFromRecord(url, found, found.files)) return false;
    return !(await this.#reader.isEdited(url, this.#held(url, resource), page));
  }
}

function listedLinks({ asking, resource }: Decision): Link[] {
  return asking[0]?.versions[0]?.links ?? resource?.links ?? [];
}

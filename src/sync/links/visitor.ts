// Reads the links of an item's landing page as the item is transferred, and has them committed together with it.
import { createReadStream, rmSync } from "node:fs";
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes, sameHashes } from "../../core/hashes.js";
import type { FetchedPage, Link, LinkReader, Offer, PageLinks } from "../../core/vocabulary.js";
import type { Operation } from "../../mirror/commit.js";
import { keyOfLinked, type LinkUpdate, type PageRecord } from "../../mirror/state/linked-items.js";
import { sameVersion } from "../plan/compare.js";
import { looksUntouched } from "../transfer/adopt.js";
import type { LinkHook, TransferContext } from "../transfer/context.js";
import type { Decision, Obtain } from "../transfer/decide.js";
import type { Received } from "../transfer/receive.js";

/** After this many pages in a row have proved to differ on every request, the others are taken to do so too. */
const VOLATILE_PAGES = 3;

export const isHtml = (type: string | undefined): boolean => type === undefined || /html/i.test(type);

export function pageOf({ url, headers, temp }: Received): FetchedPage | undefined {
  return url && headers ? { url, headers, bytes: () => createReadStream(temp) } : undefined;
}

export class Visitor implements LinkHook {
  readonly #context;
  readonly #reader;
  readonly #landingPageOf;
  #volatile = 0;

  constructor(context: TransferContext, reader: LinkReader, landingPageOf: Offer["landingPageOf"]) {
    this.#context = context;
    this.#reader = reader;
    this.#landingPageOf = landingPageOf;
  }

  async operationFor(decision: Decision, obtain: Obtain): Promise<Operation> {
    const { url, resource, asking } = decision;
    let found: PageLinks | undefined;
    let notModified = false;
    const withLinks: Obtain = async (wanted, validators) => {
      // A page's links can change in its headers or its linkset while its HTML stays the same.
      const received = await obtain(wanted, isHtml(resource?.type) ? undefined : validators);
      const page = received && !this.#landingPageOf ? pageOf(received) : undefined;
      notModified = !received;
      if (!received || !page) return received;
      try {
        found = await this.#read(url, url, page, listedLinks(decision));
        if (!(await this.#differsOnlyByChance(decision, received, found))) return received;
      } catch (error) {
        rmSync(received.temp, { force: true });
        throw error;
      }
      rmSync(received.temp, { force: true });
      found.appearance = this.#record(url)?.appearance ?? found.appearance;
      return undefined;
    };
    const operation = decision.withoutBytes() ?? (await decision.withBytes(withLinks));
    const before = this.#record(url);
    const due = asking.some(({ visit }) => visit) && resource !== undefined;
    if (this.#leaves(operation) || !(found || due)) return this.annotated(operation, decision);
    if (notModified && before?.relations === this.#relations)
      return { ...operation, links: { kind: "visited", page: { ...before, visited: Date.now() }, changed: false } };
    const landing = this.landingPage(decision);
    try {
      const { files, ...page } = found ?? (await this.visit(decision));
      const record = { ...page, url: landing ?? url, visited: Date.now(), relations: this.#relations };
      return {
        ...operation,
        links: { kind: "visited", page: record, files, changed: this.#hasChanged(decision, page) },
      };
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

  landingPage(decision: Decision): string | undefined {
    return this.#landingPageOf ? this.#landingPageOf(listedLinks(decision)) : decision.url;
  }

  /** Reads an item's page without storing it. */
  async visit(decision: Decision): Promise<PageLinks> {
    const landing = this.landingPage(decision);
    if (landing === undefined) return { files: [], signposted: false, appearance: {} };
    let page: Awaited<ReturnType<LinkReader["fetch"]>> | undefined;
    try {
      page = await this.#reader.fetch(landing);
      return await this.#read(decision.url, landing, page, this.#landingPageOf ? [] : listedLinks(decision));
    } catch (error) {
      const { code, message } = survivable(error);
      throw landing === decision.url ? error : new RsmirrorError(code, `its landing page ${landing}: ${message}`);
    } finally {
      page?.close();
    }
  }

  get #relations(): string {
    return this.#context.source.selection.follow?.join(" ") ?? "";
  }

  #record(item: string): PageRecord | undefined {
    return this.#context.mirror.state.linked.page(this.#context.source.id, item);
  }

  /** Whether the item is in none of the source's lists afterwards. */
  #leaves(operation: Operation): boolean {
    const { mirror, source } = this.#context;
    const lists = (id: number): boolean => {
      const set = mirror.state.sets.get(id);
      return set?.source === source.id && !set.linkedFiles;
    };
    return operation.kind === "remove" || (operation.kind === "amend" && operation.changes.sets?.some(lists) === false);
  }

  /** Throws for what looks like a login page or an error in the place of a page that had files. */
  async #read(item: string, url: string, page: FetchedPage, listed: readonly Link[]): Promise<PageLinks> {
    const found = await this.#reader.read(url, page, listed);
    const { files = [], appearance: before = {} } = this.#record(item) ?? {};
    const { title, hasPasswordField } = found.appearance;
    const looksTheSame = title === before.title && hasPasswordField === before.hasPasswordField;
    if (found.signposted || files.length === 0 || looksTheSame || this.#context.source.keepMismatched) return found;
    const advice = "Its files are kept. If the page is really like that now, take it with --keep-mismatched";
    throw new RsmirrorError(
      "wrong-type",
      `another page without any links came, perhaps a login or error page. ${advice}`,
    );
  }

  /** Whether the Source has said or shown that the item has changed, and so its files may have too. */
  #hasChanged({ url, resource, asking }: Decision, { appearance }: Omit<PageLinks, "files">): boolean {
    const before = this.#record(url);
    if (!before || !resource) return false;
    const said = asking.some(({ visit, announced, versions: [version] }) =>
      visit ? visit !== "turn" : announced || (version !== undefined && sameVersion(version, resource) === false),
    );
    return said || appearance.metadata !== before.appearance.metadata;
  }

  /** Many pages hold a token or a counter that is new on each request. Storing each would fill the trash. */
  async #differsOnlyByChance(
    { url, resource, asking }: Decision,
    received: Received,
    found: PageLinks,
  ): Promise<boolean> {
    const before = this.#record(url);
    const { title, metadata, text } = found.appearance;
    if (!before || !resource || text === undefined || hasHashes(received.version.hashes)) return false;
    if (sameHashes(resource.hashes, received.measured.hashes) || asking.some(({ repair }) => repair)) return false;
    if (received.version.length !== undefined || !looksUntouched(this.#context.mirror.root, resource)) return false;
    const sameLinks = JSON.stringify(found.files.map(keyOfLinked).sort()) === JSON.stringify(before.files.toSorted());
    if (!sameLinks || title !== before.appearance.title || metadata !== before.appearance.metadata) return false;
    if (text === before.appearance.text) return true;
    if (this.#volatile >= VOLATILE_PAGES) return true;
    const again = await this.#reader.fetch(url);
    const volatile = (await this.#reader.appearanceOf(again).finally(again.close)).text !== text;
    this.#volatile = volatile ? this.#volatile + 1 : 0;
    return volatile;
  }
}

function listedLinks({ asking, resource }: Decision): Link[] {
  return asking[0]?.versions[0]?.links ?? resource?.links ?? [];
}

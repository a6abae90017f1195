// From the documents that describe a Source to the sets that the engine follows.
import type { Code } from "../../core/codes.js";
import { RsmirrorError, usageError } from "../../core/errors.js";
import { ahead, unwrap } from "../../core/parallel.js";
import type { Failure } from "../../core/reporter.js";
import { typedUrl } from "../../core/url.js";
import type { EntryPoint, Offer, ResourceSet } from "../../core/vocabulary.js";
import { failureOf } from "../common/documents.js";
import { type OfferRequest, refuseMetadataPrefixes } from "../common/protocol.js";
import { type Discovery, describesSets } from "./discovery.js";
import { capabilityOf, type Entry, kindOf } from "./document.js";
import { type Documents, MAX_INDEX_DEPTH, type SourceDocument } from "./documents.js";
import { pointerTo } from "./pointers.js";
import { separateDumpCheck } from "./separate-dumps.js";
import { type Capabilities, onlyKinds, resourceSet } from "./sets.js";

/** The name of a set that is one document. CORE puts the time of the last sync, in milliseconds, in its Change List's URL. */
function nameOf(url: string, capability: string): string {
  return capability === "changelist" ? url.replace(/(?<!\d)1\d{12}(?!\d)/, "TIME") : url;
}

class Survey {
  readonly sets = new Map<string, Capabilities>();
  readonly failures: Failure<Code>[] = [];
  readonly #documents;
  readonly #wanted;
  readonly #seen = new Set<string>();

  constructor(documents: Documents, wanted: readonly string[]) {
    this.#documents = documents;
    this.#wanted = wanted;
  }

  /** A document is what it says it is, whatever the entry that led to it said. */
  async visit(document: SourceDocument, depth = 0): Promise<void> {
    const { url, head } = document;
    this.#seen.add(url);
    if (!describesSets(document)) {
      this.sets.set(nameOf(url, kindOf(head)), new Map([[kindOf(head), [pointerTo(url)]]]));
      this.#documents.keep(document);
      return;
    }
    const children = await document.children(undefined, this.failures).finally(() => document.close());
    if (kindOf(head) === "capabilitylist" && head.root === "urlset") return this.#addSet(url, children);
    if (depth >= MAX_INDEX_DEPTH) {
      throw new RsmirrorError("limit-exceeded", `descriptions are nested more than ${MAX_INDEX_DEPTH} deep`);
    }
    const urls = [...new Set(children.map((child) => child.loc))].filter((loc) => !this.#seen.has(loc));
    const suffices = this.#wanted.length > 0 && this.#wanted.every((set) => urls.includes(set));
    for (const loc of urls) this.#seen.add(loc);
    for await (const [loc, opened] of ahead(suffices ? this.#wanted : urls, 8, (loc) => this.#documents.open(loc))) {
      try {
        await this.visit(unwrap(opened), depth + 1);
      } catch (error) {
        this.failures.push(failureOf(loc, error));
      }
    }
  }

  async #addSet(url: string, entries: Entry[]): Promise<void> {
    const capabilities: Capabilities = new Map();
    for (const entry of entries) {
      const capability = capabilityOf(entry) ?? (await this.#askCapability(entry.loc));
      if (capability !== undefined) capabilities.set(capability, [...(capabilities.get(capability) ?? []), entry]);
    }
    this.sets.set(url, capabilities);
  }

  async #askCapability(url: string): Promise<string | undefined> {
    try {
      const document = await this.#documents.open(url);
      this.#documents.keep(document);
      return kindOf(document.head);
    } catch (error) {
      this.failures.push(failureOf(url, error));
      return undefined;
    }
  }
}

/** Whether an HTML page in robots.txt may stand where a sitemap was, whose resources would then seem withdrawn. */
function mayHideSet(page: string, { knownSets, sets }: OfferRequest, offered: Survey["sets"]): boolean {
  const wanted = knownSets.filter((set) => sets.length === 0 || sets.includes(set));
  // A sitemap that led up to a Capability List is known by that list's URL.
  return (
    wanted.includes(page) ||
    (!/htm/i.test(new URL(page).pathname) && wanted.some((set) => !offered.has(set.replace(/#dumps$/, ""))))
  );
}

/** The Source's sets, and what is to be remembered of it. */
function offerOf(
  sets: ResourceSet[],
  failures: Failure<Code>[],
  memory: Offer["memory"],
  wanted: readonly string[],
): Offer {
  const { entryPoint } = memory;
  const sameAs: Offer["sameAs"] = (other) =>
    entryPoint && other.entryPoint?.url === entryPoint.url ? { entryPoint } : undefined;
  return { sets, failures, memory, sameAs, isUnselected: (set) => wanted.length > 0 && !wanted.includes(set) };
}

/** For a Source that is one list, and so needs no request before that is read. */
export async function offerOfList(
  documents: Documents,
  entryPoint: EntryPoint,
  capability: string,
  request: OfferRequest,
): Promise<Offer> {
  refuseMetadataPrefixes(request);
  const capabilities = new Map([[capability, [pointerTo(entryPoint.url)]]]);
  const set = await resourceSet(documents, nameOf(entryPoint.url, capability), capabilities, request);
  return offerOf([set], [], { entryPoint }, request.sets);
}

export async function offerOfTops(documents: Documents, discovery: Discovery, request: OfferRequest): Promise<Offer> {
  const { tops, lasting, failures, pages, crawlDelay } = discovery;
  const { source, context } = request;
  const memory: Offer["memory"] = { separatePackages: source.separatePackages };
  for (const set of request.sets) typedUrl(set);
  refuseMetadataPrefixes(request);
  const survey = new Survey(documents, request.sets);
  for (const top of tops) await survey.visit(top).catch((error) => survey.failures.push(failureOf(top.url, error)));
  failures.push(...survey.failures);
  for (const page of pages) {
    if (mayHideSet(page.url, request, survey.sets)) failures.push(page);
    else context.warn("html-sitemap", `${page.url} is named in robots.txt but is an HTML page, and was skipped.`);
  }

  const missing = request.sets.filter((set) => !survey.sets.has(set) && !failures.some(({ url }) => url === set));
  const offered = `The Source offers:${[...survey.sets.keys()].map((set) => `\n  ${set}`).join("") || " none"}`;
  if (missing[0] && !source.entryPoint && failures.length === 0)
    throw usageError(`There is no set ${missing[0]}. ${offered}`);
  for (const url of missing)
    failures.push({
      url,
      code: "set-missing",
      message: "the Source no longer offers this set. Give --set one of the sets that rsmirror inspect shows",
    });

  const sets: ResourceSet[] = [];
  for (const [url, capabilities] of survey.sets) {
    if (request.sets.length > 0 && !request.sets.includes(url)) continue;
    try {
      const apart = source.separatePackages?.includes(url);
      const set = await resourceSet(documents, url, apart ? onlyKinds(capabilities, "list") : capabilities, request);
      const kinds = [...capabilities.keys()].join(", ") || "nothing";
      if (!set.readListing && !set.readChanges) {
        throw new RsmirrorError(
          "nothing-offered",
          `it offers no list or dump of resources or changes (it offers ${kinds})`,
        );
      }
      if (set.snapshotPackages && !set.packagesOnly && request.asOf === undefined) {
        set.packagesAreSeparate = separateDumpCheck(documents, () => {
          context.info(`${url}: its dumps hold other resources than its lists, so both are mirrored`);
          memory.separatePackages = [...(memory.separatePackages ?? []), url];
        });
      }
      sets.push(set);
      if (!apart) continue;
      const dumps = await resourceSet(documents, `${url}#dumps`, onlyKinds(capabilities, "dump"), request);
      if (dumps.readListing || dumps.readChanges) sets.push(dumps);
    } catch (error) {
      failures.push(failureOf(url, error));
    }
  }
  const [top] = tops;
  if (sets.length === 0 || !top) {
    const { url, code, message } = failures[0] ?? {
      url: top?.url,
      code: "nothing-offered",
      message: "it names no sets",
    };
    throw new RsmirrorError(
      code,
      `${url}: ${message}. To see what the Source offers, run: rsmirror inspect ${source.url}`,
    );
  }
  const capability = describesSets(top) ? undefined : kindOf(top.head);
  memory.entryPoint = lasting ? { url: top.url, capability } : undefined;
  memory.crawlDelay = crawlDelay;
  return offerOf(sets, failures, memory, request.sets);
}

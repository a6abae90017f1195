// From the documents that describe a Source to the sets that the engine follows.
import { RsmirrorError, survivable, usageError } from "../../core/errors.js";
import { ahead, unwrap } from "../../core/parallel.js";
import type { Failure } from "../../core/reporter.js";
import type { EntryPoint, Offer, ResourceSet } from "../../core/vocabulary.js";
import { isGone } from "../../http/errors.js";
import { type Discovery, describesSets, discover } from "./discovery.js";
import { capabilityOf, type Entry, kindOf } from "./document.js";
import { type Documents, failureOf, MAX_INDEX_DEPTH, type SourceDocument } from "./documents.js";
import { pointerTo } from "./pointers.js";
import { located } from "./reader.js";
import { keepCrawlDelay } from "./robots.js";
import { type Capabilities, onlyKinds, resourceSet, type SetOptions } from "./sets.js";

export interface OfferRequest extends SetOptions {
  url: string;
  entryPoint?: EntryPoint;
  /** Whether it has been mirrored as lists before, and so must not be taken for a feed that it has since gained. */
  followed?: boolean;
  /** The sets that it has been mirrored as. */
  knownSets?: readonly string[];
  /** The sets that are wanted; empty for all. */
  sets: readonly string[];
  /** The sets whose dumps are to be followed as a set of their own. */
  separate: readonly string[];
  warn(code: string, message: string): void;
}

/** The name of a set that is one document. CORE puts the time of the last sync, in milliseconds, in its Change List's URL. */
function nameOf(url: string, capability: string): string {
  return capability === "changelist" ? url.replace(/(?<!\d)1\d{12}(?!\d)/, "TIME") : url;
}

class Survey {
  readonly sets = new Map<string, Capabilities>();
  readonly failures: Failure[] = [];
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

async function findTops(documents: Documents, { url, entryPoint, warn, followed }: OfferRequest): Promise<Discovery> {
  if (entryPoint) {
    try {
      const tops = [await documents.open(entryPoint.url)];
      return { tops, route: "memory", lasting: true, failures: [], pages: [], crawlDelay: entryPoint.crawlDelay };
    } catch (error) {
      // Only a document that is gone is looked for elsewhere. One that is down or garbled will be back.
      const fault = survivable(error);
      if (!isGone(fault) || entryPoint.url === url) throw located(fault, entryPoint.url);
    }
  }
  return discover(documents, url, warn, { preferFeed: !followed, strict: !followed && !entryPoint });
}

/** Whether an HTML page in robots.txt may stand where a sitemap was, whose resources would then seem withdrawn. */
function mayHideSet(page: string, { knownSets, followed, sets }: OfferRequest, offered: Survey["sets"]): boolean {
  if (!knownSets) return followed === true && !/htm/i.test(page.slice(new URL(page).origin.length));
  const wanted = knownSets.filter((set) => sets.length === 0 || sets.includes(set));
  // A sitemap that led up to a Capability List is known by that list's URL.
  return (
    wanted.includes(page) ||
    (!/htm/i.test(new URL(page).pathname) && wanted.some((set) => !offered.has(set.replace(/#dumps$/, ""))))
  );
}

export async function findOffer(documents: Documents, request: OfferRequest): Promise<Offer> {
  const known = request.entryPoint;
  if (known?.crawlDelay) keepCrawlDelay(documents.context.client, known.crawlDelay, request.warn);
  if (known?.capability !== undefined && request.sets.every((set) => set === known.url)) {
    const capabilities = new Map([[known.capability, [pointerTo(known.url)]]]);
    const set = await resourceSet(documents, nameOf(known.url, known.capability), capabilities, request);
    return { sets: [set], entryPoint: known, failures: [] };
  }
  const { tops, lasting, failures, pages, crawlDelay } = await findTops(documents, request);
  const survey = new Survey(documents, request.sets);
  for (const top of tops) await survey.visit(top).catch((error) => survey.failures.push(failureOf(top.url, error)));
  failures.push(...survey.failures);
  for (const page of pages) {
    if (mayHideSet(page.url, request, survey.sets)) failures.push(page);
    else request.warn("html-sitemap", `${page.url} is named in robots.txt but is an HTML page, and was passed over.`);
  }

  const missing = request.sets.filter((set) => !survey.sets.has(set) && !failures.some(({ url }) => url === set));
  const offered = `The Source offers:${[...survey.sets.keys()].map((set) => `\n  ${set}`).join("") || " none"}`;
  if (missing[0] && !known && failures.length === 0) throw usageError(`There is no set ${missing[0]}. ${offered}`);
  for (const url of missing)
    failures.push({ url, code: "set-missing", message: "the Source no longer offers this set" });

  const sets: ResourceSet[] = [];
  for (const [url, capabilities] of survey.sets) {
    if (request.sets.length > 0 && !request.sets.includes(url)) continue;
    try {
      const apart = request.separate.includes(url);
      const set = await resourceSet(documents, url, apart ? onlyKinds(capabilities, "list") : capabilities, request);
      const kinds = [...capabilities.keys()].join(", ") || "nothing";
      if (!set.readListing && !set.readChanges) {
        throw new RsmirrorError("nothing-offered", `it offers no list or dump of resources or changes, but ${kinds}`);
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
    throw new RsmirrorError(code, `${url}: ${message}. For the whole picture, run: rsmirror inspect ${request.url}`);
  }
  const capability = describesSets(top) ? undefined : kindOf(top.head);
  return { sets, failures, entryPoint: lasting ? { url: top.url, capability, crawlDelay } : undefined };
}

// ResourceSync, and the plain sitemaps that it builds on.
import { survivable } from "../../core/errors.js";
import type { Offer } from "../../core/vocabulary.js";
import { isGone } from "../../http/errors.js";
import type { Found, OfferRequest, Protocol } from "../common/protocol.js";
import { type Discovery, findTops } from "./discovery.js";
import { Documents, type SourceDocument } from "./documents.js";
import { offerOfList, offerOfTops } from "./offer.js";
import { located } from "./reader.js";
import { keepCrawlDelay } from "./robots.js";

export class FoundTops implements Found {
  readonly documents: Documents;
  readonly discovery: Discovery;

  constructor(documents: Documents, discovery: Discovery) {
    this.documents = documents;
    this.discovery = discovery;
  }

  get guessed(): boolean | undefined {
    return this.discovery.guessed;
  }

  offer(request: OfferRequest): Promise<Offer> {
    return offerOfTops(this.documents, this.discovery, request);
  }
}

export const resourceSync: Protocol = {
  name: "resourcesync",
  title: "a ResourceSync Source or a sitemap",

  async search(typed) {
    const documents = new Documents(typed.context);
    const discovery = await findTops(documents, typed, !typed.known && !typed.context.lenient);
    return discovery && new FoundTops(documents, discovery);
  },

  async resume(request, afresh) {
    const { context, source, sets } = request;
    const { entryPoint, crawlDelay } = source;
    if (!entryPoint) return undefined;
    const { url, capability } = entryPoint;
    if (crawlDelay) keepCrawlDelay(context.client, crawlDelay, context.warn);
    // A search could not improve on a typed description or Capability List, but would replace one that is down by a guess.
    if (afresh && (url !== source.url || capability !== undefined)) return undefined;
    const documents = new Documents(context);
    if (capability !== undefined && sets.every((set) => set === url))
      return offerOfList(documents, entryPoint, capability, request);
    let top: SourceDocument;
    try {
      top = await documents.open(url);
    } catch (error) {
      // Only a document that is gone is looked for elsewhere. One that is down or garbled will be back.
      const fault = survivable(error);
      if (isGone(fault) && url !== source.url) return undefined;
      throw located(fault, url);
    }
    const remembered = { tops: [top], route: "memory", lasting: true, failures: [], pages: [], crawlDelay };
    return offerOfTops(documents, remembered, request);
  },
};

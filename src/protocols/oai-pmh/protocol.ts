// OAI-PMH 2.0. Each chosen format of each chosen set is a set, and each record an item of one file.

import { isDeepStrictEqual } from "node:util";
import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable, usageError } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { printable } from "../../core/text.js";
import type { Offer, ResourceSet } from "../../core/vocabulary.js";
import { failureOf } from "../common/documents.js";
import type { Found, OfferRequest, Protocol, ProtocolContext, TypedAnswer } from "../common/protocol.js";
import { mayBeDocument } from "../common/sniff.js";
import { ChangeHarvest } from "./changes.js";
import { ListingHarvest } from "./listing.js";
import { baseOf, requestUrl, setUrl } from "./names.js";
import { LANDING_PAGE_RELATION, Repository } from "./repository.js";
import { isResponse } from "./response.js";
import { checkScopes, scopesOf } from "./selection.js";

const NAME = "oai-pmh";

export class FoundRepository implements Found {
  readonly repository: Repository;

  constructor(repository: Repository) {
    this.repository = repository;
  }

  async offer(request: OfferRequest): Promise<Offer> {
    const { repository } = this;
    const { base, identity } = repository;
    const { context, source, sets, metadataPrefixes, asOf, knownSets } = request;
    if (asOf !== undefined)
      throw usageError(
        `${base} is an OAI-PMH repository, which has only each record's latest version. Leave out --at.`,
      );
    if (knownSets.length === 0 && /[?&](from|until|identifier|resumptionToken)=/.test(source.url))
      context.warn("arguments-ignored", `Of the arguments in ${source.url}, only metadataPrefix and set are used.`);
    const scopes = scopesOf(source.url, sets, metadataPrefixes);
    await checkScopes(repository, request, scopes);
    const contact = identity.get("adminEmail")?.slice(0, 200);
    const memory = { entryPoint: { url: base, capability: NAME } };
    return {
      sets: scopes.map(
        (scope): ResourceSet => ({
          url: setUrl(base, scope),
          readListing: (sink, _, query) => new ListingHarvest({ repository, scope, request }, sink, query).read(),
          readChanges: (sink, _, query) => new ChangeHarvest({ repository, scope, request }, sink, query).read(),
        }),
      ),
      failures: [],
      memory,
      sameAs: ({ url, entryPoint }) =>
        entryPoint?.url === base && isDeepStrictEqual(scopesOf(url), scopesOf(source.url)) ? memory : undefined,
      // Only the user's choice ever takes a set away.
      isUnselected: () => true,
      readItem: (url) => repository.getRecord(url),
      landingPageOf: (links) => links.find(({ rel }) => rel === LANDING_PAGE_RELATION)?.href,
      annotate: (message) => (contact ? `${message} (the repository's contact is ${printable(contact)})` : message),
    };
  }
}

/** Asks `Identify` of a URL that may be anything. */
async function identify(context: ProtocolContext, url: string): Promise<FoundRepository | Failure<Code>> {
  const base = baseOf(url);
  // What a page gets wrong as XML is beside the point.
  let recognised = false;
  const onProblem: ProtocolContext["onProblem"] = (...problem) => void (recognised && context.onProblem(...problem));
  try {
    const repository = await new Repository({ ...context, onProblem }, base).identify({ worthReading: mayBeDocument });
    recognised = true;
    // A robots.txt that was read on the way speaks to crawlers. A repository sets its pace with 503.
    context.client.setCrawlDelay(base, 0);
    return new FoundRepository(repository);
  } catch (error) {
    return failureOf(requestUrl(base, "Identify"), error);
  }
}

function unreadable({ url, code, message }: Failure<Code>): RsmirrorError {
  return new RsmirrorError(code, `${url}: ${message}. Nothing was changed. Run again later.`);
}

export const oaiPmh: Protocol = {
  name: NAME,
  title: "an OAI-PMH repository",

  async search({ context, url, download, tried }: TypedAnswer) {
    if (/\/robots\.txt$|\/\.well-known\//.test(url)) return undefined;
    const found = await identify(context, url);
    if (found instanceof FoundRepository) return found;
    // A repository that is in trouble must not be replaced by the site's sitemap.
    if (download && (await isResponse(download.bytes()))) throw unreadable(found);
    if (found.url !== url) tried.push(found);
    return undefined;
  },

  async probe(context, url) {
    const found = await identify(context, url);
    return found instanceof FoundRepository ? found : undefined;
  },

  async resume(request) {
    const base = request.source.entryPoint?.url ?? baseOf(request.source.url);
    const repository = await new Repository(request.context, base).identify().catch((error) => {
      throw unreadable(failureOf(requestUrl(base, "Identify"), survivable(error)));
    });
    return new FoundRepository(repository).offer(request);
  },
};

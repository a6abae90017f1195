// Atom feeds: archived, complete, paged and plain. A feed is one set, and its entries are compound items.
import { RsmirrorError, survivable, usageError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { FeedRecord, Offer, ResourceSet } from "../../core/vocabulary.js";
import type { Download } from "../../http/download.js";
import { downloadDocument } from "../common/documents.js";
import { pageLinks } from "../common/links.js";
import { type Found, type OfferRequest, type Protocol, refuseMetadataPrefixes } from "../common/protocol.js";
import { readChanges } from "./changes.js";
import type { FeedHead } from "./events.js";
import { readPage } from "./pages.js";
import { isFeed } from "./reader.js";

async function linkedFeed(page: Download | undefined): Promise<string | undefined> {
  return page && (await pageLinks(page, "alternate", "application/atom+xml"))[0];
}

/** A feed is known by its id. Throws if `head` has another than `known`. */
function identify(url: string, head: FeedHead, known: FeedRecord | undefined): FeedRecord {
  const { id = head.id, scope = id ?? url } = known ?? {};
  if (head.id !== undefined && id !== head.id) {
    const advice = "Nothing was changed. If that is right, run rsmirror forget on this source and add it again";
    throw new RsmirrorError("feed-id-changed", `its id is ${quoted(head.id)}, and was ${quoted(id ?? "")}. ${advice}`);
  }
  return { url, id, scope, contact: head.contact };
}

function withContact(feed: FeedRecord | undefined, message: string): string {
  return feed?.contact ? `${message} (the feed's contact is ${feed.contact})` : message;
}

function unreadable(url: string, feed: FeedRecord | undefined, error: unknown): RsmirrorError {
  const { code, message } = survivable(error);
  return new RsmirrorError(code, `${url}: ${withContact(feed, message)}.`, { cause: error });
}

/** `download` is the subscription document, if it has been fetched already. */
function offerOf(request: OfferRequest, feed: FeedRecord, download?: Download): Offer {
  const { context, source, knownSets, sets, asOf } = request;
  const { url } = feed;
  if (asOf !== undefined)
    throw usageError(`${url} is an Atom feed, which offers only the latest version of each file. Leave out --at.`);
  if (sets.length > 0) throw usageError(`${url} is an Atom feed, which has no sets. Leave out --set.`);
  refuseMetadataPrefixes(request);
  const memory = { feed };
  const annotate = (message: string): string => withContact(memory.feed, message);
  const onHead = (head: FeedHead): FeedRecord => {
    memory.feed = identify(url, head, memory.feed);
    if (head.id === undefined) context.warn("no-feed-id", `${url} has no feed id, so a move cannot be recognised.`);
    return memory.feed;
  };
  const set: ResourceSet = {
    url,
    formerUrl: knownSets[0],
    wholeHistory: true,
    readChanges: (sink, _, query) =>
      readChanges({ ...request, url, download, onHead, annotate }, sink, query).catch((error) => {
        throw unreadable(url, memory.feed, error);
      }),
  };
  const sameAs: Offer["sameAs"] = ({ feed: other }) =>
    other && (other.url === url || (feed.id !== undefined && other.id === feed.id))
      ? { url: source.url, feed: { ...other, url } }
      : undefined;
  // A feed that was found from a page is looked for there again.
  const relocate = async (): Promise<Offer | undefined> => {
    const page = url === source.url ? undefined : await downloadDocument(context, source.url).catch(survivable);
    const moved = page instanceof RsmirrorError ? undefined : await linkedFeed(page);
    return moved === undefined || moved === url ? undefined : new FoundFeed(moved).offer(request);
  };
  return { sets: [set], failures: [], memory, sameAs, annotate, relocate };
}

export class FoundFeed implements Found {
  readonly url: string;
  readonly #download;

  constructor(url: string, download?: Download) {
    this.url = url;
    this.#download = download;
  }

  /** Reads the subscription document for its id, as the mirror may have this feed under another URL. */
  async offer(request: OfferRequest): Promise<Offer> {
    const { context, source } = request;
    try {
      const download = this.#download ?? (await downloadDocument(context, this.url));
      const head = await readPage({ signal: context.signal, onProblem() {} }, this.url, download, () => {});
      return offerOf(request, identify(this.url, head, source.feed), download);
    } catch (error) {
      throw survivable(error).code === "usage" ? error : unreadable(this.url, source.feed, error);
    }
  }
}

export const atom: Protocol = {
  name: "atom",
  title: "an Atom feed",

  async recognise({ url, download, whole }) {
    if (!download || !(await isFeed(download.bytes(), download.charset))) return undefined;
    return new FoundFeed(url, whole ? download : undefined);
  },

  async search({ download }) {
    const url = await linkedFeed(download);
    return url === undefined ? undefined : new FoundFeed(url);
  },

  resume: async (request) => request.source.feed && offerOf(request, request.source.feed),
};

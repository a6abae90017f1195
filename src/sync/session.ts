// Connects the engine to a protocol for one source. The only file here that knows which protocols there are.

import type { Offer } from "../core/vocabulary.js";
import { SourceClient } from "../http/source-client.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { Layout } from "../mirror/tree/layout.js";
import { FeedFound, feedReader, SearchedDocuments } from "../protocols/atom/pages.js";
import { findOffer } from "../protocols/resourcesync/offer.js";
import type { Run, SourceContext } from "./context.js";
import { grantFor, noteLeaving, noteOwner, recipientOf, recipientsOf } from "./credentials.js";
import type { FeedContext } from "./feeds/context.js";
import { selectorOf, shareOf } from "./selection.js";

export interface Session {
  context: SourceContext;
  /** Asks the Source what it offers now. With `search`, the remembered entry point is passed over. */
  offer(search?: boolean): Promise<Offer>;
  /** For a source that is a feed, or that the last `offer` found to be one. */
  feed(): Promise<FeedContext>;
}

/** The URL of the feed that `offer` found in place of an offer. Throws any other error again. */
export function feedInstead(error: unknown): string {
  if (error instanceof FeedFound) return error.url;
  throw error;
}

/** Talks to one source for the duration of `work`. `typed` is the URL if the user gave it in this run. */
export async function withSession<T>(
  run: Run,
  source: SourceRecord,
  typed: string | undefined,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { mirror, options, reporter } = run;
  const { state } = mirror;
  const stored = state.sources.get(source.id);
  if (stored && !options.dryRun && new URL(stored.url).origin !== new URL(source.url).origin)
    noteLeaving(state, stored);
  const { headers, secret, advice } = grantFor(options, recipientsOf(state), recipientOf(state, source), typed);
  source.credentials ||= secret;
  const network = { ...options, allowHosts: source.allowHosts, token: undefined, headers };
  let read = 0;
  const countRead = (entries: number): void => {
    read += entries;
    reporter.progress({ phase: "read", done: read, bytes: 0 });
  };
  const selected = await selectorOf(source.selection);
  const client = new SourceClient(source.url, network, advice, options.signal);
  const context: SourceContext = {
    ...run,
    source,
    client,
    layout: new Layout(source.map),
    selected,
    countRead,
    failedMirrors: new Map(),
    packagesTried: new Set(),
    packagesUnpacked: new Set(),
  };
  const documents = (): SearchedDocuments =>
    new SearchedDocuments({
      client,
      signal: options.signal,
      scratchPath: () => mirror.scratchPath(),
      onProblem: (url, { code, message, line }) =>
        reporter.warn(code, `${url}${line ? `, line ${line}` : ""}: ${message}.`),
    });
  let searched: SearchedDocuments | undefined;
  const offer = (search = false): Promise<Offer> => {
    // A search could not improve on a typed description or Capability List, but would replace one that is down by a guess.
    const settled = source.entryPoint?.url === source.url && source.entryPoint.capability === undefined;
    const entryPoint = search && !settled ? undefined : source.entryPoint;
    const { url, selection } = source;
    searched = documents();
    return findOffer(searched, {
      url,
      entryPoint,
      sets: selection.sets,
      followed: !source.feed && mirror.state.setsOf(source.id).length > 0,
      separate: source.separatePackages ?? [],
      dumps: options.dumps !== false,
      asOf: source.asOf,
      warn: (code, message) => reporter.warn(code, message),
    });
  };
  const feed = async (): Promise<FeedContext> => {
    const { shard, ...globs } = source.selection;
    const matches = await selectorOf(globs);
    return {
      ...context,
      readFeed: feedReader(searched ?? documents()),
      // An entry's files change together, so they must be in one shard.
      takes: (id, { url, name }) => (!shard || shareOf(id, shard.count) === shard.index) && matches(url ?? name),
    };
  };
  const stopReading = (): void => mirror.workers.stopReading();
  options.signal?.addEventListener("abort", stopReading);
  try {
    const result = await work({ context, offer, feed });
    if (secret && typed && !options.dryRun && state.sources.get(source.id)) noteOwner(state, source, typed);
    return result;
  } finally {
    options.signal?.removeEventListener("abort", stopReading);
    await client.close();
  }
}

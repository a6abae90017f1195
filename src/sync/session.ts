// Talking to one source: its HTTP client, and what discovery, planning and transfer each get to work with.
import { survivable } from "../core/errors.js";
import type { Reporter } from "../core/reporter.js";
import { linkSelectorOf, selectorOf, shareOf } from "../core/selection.js";
import { toleranceOf } from "../core/tolerance.js";
import type { HeldItem, Holdings, Offer } from "../core/vocabulary.js";
import { grantFor } from "../http/credentials.js";
import { SourceClient } from "../http/source-client.js";
import { Traffic } from "../http/traffic.js";
import type { Mirror } from "../mirror/mirror.js";
import { LinkForecast } from "../mirror/state/link-forecast.js";
import { type ItemRecord, type SourceRecord, timeOfItem } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import type { StateReader } from "../mirror/state/state.js";
import { ScratchMap } from "../mirror/state/working-map.js";
import { Layout } from "../mirror/tree/layout.js";
import type { OfferRequest, ProtocolContext } from "../protocols/common/protocol.js";
import { findOffer } from "../protocols/discovery.js";
import { linkReader } from "../protocols/list.js";
import { noteLeaving, noteOwner, recipientOf, recipientsOf, warnOfSecretInUrl } from "./credentials.js";
import { UnfollowedLinks } from "./links/unfollowed.js";
import { Visitor } from "./links/visitor.js";
import { DEFAULT_BASELINE_EVERY, DEFAULT_MAX_SIZE, type SessionOptions } from "./options.js";
import type { PlanContext } from "./plan/context.js";
import type { TransferContext } from "./transfer/context.js";
import { RetryPolicy } from "./transfer/retries.js";
import type { Tally } from "./transfer/tally.js";

/** What one run over a mirror shares between its sources. */
export interface Run {
  mirror: Mirror;
  options: SessionOptions;
  reporter: Reporter;
  tally: Tally;
}

export interface Session extends Run {
  source: SourceRecord;
  documents: ProtocolContext;
  /** The permanent redirects that its documents have met, without their queries. */
  redirects: ReadonlyMap<string, string>;
  planning: PlanContext;
  transfers: TransferContext;
  /** The same, for the items of an offer. */
  transfersOf(offer?: Offer): TransferContext;
  /** In a dry run that follows links: what they would become. */
  forecast?: LinkForecast;
  /** Asks the Source what it offers now. With `afresh`, it is searched for again. */
  offer(afresh?: boolean): Promise<Offer>;
}

/** Only those of the first documents matter, as a search begins there. */
const MAX_REDIRECTS_NOTED = 100;

function holdingsOf(state: StateReader, source: number): Holdings {
  const held = (record: ItemRecord): HeldItem => {
    return { ...record, time: timeOfItem(record), deleted: record.deleted !== undefined };
  };
  return {
    item(id) {
      const record = state.item(source, id);
      return record && held(record);
    },
    *items() {
      for (const record of state.itemsOf(source)) yield held(record);
    },
    *pending() {
      for (const { claims } of state.retriesOf(source)) yield* claims.flatMap(({ set, item }) => (set && item) || []);
    },
  };
}

async function planningOf({ mirror, options, reporter }: Run, source: SourceRecord): Promise<PlanContext> {
  const { shard, ...globs } = source.selection;
  const [selected, matches] = [await selectorOf(source.selection), await selectorOf(globs)];
  let read = 0;
  return {
    state: mirror.state,
    source,
    selected,
    // An item's files change together, so they must be in one shard.
    fileSelected: (id, { url, name }) => (!shard || shareOf(id, shard.count) === shard.index) && matches(url ?? name),
    linkSelected: await linkSelectorOf(
      source.selection.follow ? source.selection : { sets: [], include: [], exclude: [] },
    ),
    keepRemoved: options.delete === false,
    reporter,
    signal: options.signal,
    countRead(entries) {
      read += entries;
      reporter.progress({ phase: "read", done: read, bytes: 0 });
    },
  };
}

/** `typed` is the source's URL if the user gave it in this run. */
export async function withSession<T>(
  run: Run,
  source: SourceRecord,
  typed: string | undefined,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { mirror, options, reporter, tally } = run;
  const { state } = mirror;
  const { signal, dryRun } = options;
  const stored = state.sources.get(source.id);
  if (!stored) warnOfSecretInUrl(reporter, source.url);
  if (stored && !dryRun && new URL(stored.url).origin !== new URL(source.url).origin) noteLeaving(state, stored);
  const { headers, secret, check, own, advice } = grantFor(
    options,
    recipientsOf(state),
    recipientOf(state, source),
    typed,
  );
  if (secret) Object.assign(source, { credentials: true, credentialsCheck: check, ownCredentials: own });
  const planning = await planningOf(run, source);
  const network = { ...options, allowHosts: source.allowHosts, token: undefined, headers, traffic: Traffic.of(mirror) };
  const client = new SourceClient(source.url, network, advice, signal);
  const { origins = [], seconds = 0 } = source.crawlDelay ?? {};
  for (const origin of origins) client.setCrawlDelay(origin, seconds * 1000);
  const transfers: TransferContext = {
    ...{ mirror, client, source, reporter, tally },
    options: { ...options, maxSize: options.maxSize ?? DEFAULT_MAX_SIZE },
    started: Date.now(),
    retries: new RetryPolicy(
      state,
      source.id,
      await toleranceOf(source.tolerate),
      options.baselineEvery ?? DEFAULT_BASELINE_EVERY,
    ),
    layout: new Layout(source.movedMap ?? source.map),
    mirrorFailures: new Map(),
    packagesUsed: new Set(),
  };
  const redirects = new Map<string, string>();
  const documents: ProtocolContext = {
    onMoved: (from, to) => void (redirects.size < MAX_REDIRECTS_NOTED && redirects.set(from, to)),
    client,
    signal,
    scratchPath: () => mirror.scratchPath(),
    onProblem: (url, { code, message, line }) =>
      reporter.warn(code, `${url}${line ? `, line ${line}` : ""}: ${message}.`),
    warn: (code, message) => reporter.warn(code, message),
    info: (message) => reporter.info(message),
  };
  const transfersOf = (offer: Partial<Offer> = {}): TransferContext => {
    const { readItem, landingPageOf } = offer;
    const { follow } = source.selection;
    const reader = linkReader(documents, follow ?? []);
    if (follow) return { ...transfers, readItem, links: new Visitor(transfers, reader, offer) };
    return { ...transfers, readItem, links: landingPageOf ? undefined : new UnfollowedLinks(transfers, reader) };
  };
  let scratch = dryRun && source.selection.follow ? new Scratch(mirror.scratchPath()) : undefined;
  const forecast = scratch && new LinkForecast(state.linked, source.id, scratch);
  const offer = (afresh = false): Promise<Offer> => {
    const request: OfferRequest = {
      context: documents,
      source,
      knownSets: state.listedSetsOf(source.id).map(({ url }) => url),
      sets: source.selection.sets,
      metadataPrefixes: source.selection.metadataPrefixes ?? [],
      dumps: options.dumps !== false,
      asOf: source.asOf,
      holdings: holdingsOf(state, source.id),
      countRead: planning.countRead,
      workingMap() {
        scratch ??= new Scratch(mirror.scratchPath());
        return new ScratchMap(scratch);
      },
    };
    if (source.movedTo === undefined) return findOffer(request, afresh);
    // A redirect may have been a mistake, and been taken back.
    return findOffer({ ...request, source: { ...source, url: source.movedTo } }, afresh).catch(async (error) => {
      survivable(error);
      const found = await findOffer(request, true).catch(() => Promise.reject(error));
      source.movedTo = undefined;
      return found;
    });
  };
  const stopReading = (): void => mirror.workers.stopReading();
  signal?.addEventListener("abort", stopReading);
  try {
    const result = await work({
      ...run,
      source,
      documents,
      redirects,
      planning,
      transfers,
      transfersOf,
      forecast,
      offer,
    });
    if (secret && typed && !dryRun && state.sources.get(source.id)) noteOwner(state, source, typed);
    return result;
  } finally {
    signal?.removeEventListener("abort", stopReading);
    await Promise.all([client.close(), scratch?.close()]);
  }
}

// A Source that has moved: as a permanent redirect says, or as the user does.
import { throwIfAborted, usageError } from "../core/errors.js";
import { type Relocation, relocated, relocationOf } from "../core/relocation.js";
import { shellWord } from "../core/text.js";
import { typedUrl } from "../core/url.js";
import type { Offer } from "../core/vocabulary.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { checkedMap } from "../mirror/tree/layout.js";
import { noteLeaving } from "./credentials.js";
import type { Session } from "./session.js";
import { isNewAddressOf, saveSource, sourceAt } from "./sources.js";

export interface MoveOptions extends MirrorOptions {
  /** The source's URL, as `status` shows it, or its name. */
  url: string;
  /** Where it is now. */
  to: string;
  signal?: AbortSignal;
}

export interface MoveResult {
  ok: true;
  from: string;
  to: string;
}

/** Older ones are forgotten. */
const MAX_MOVES = 5;

const originOf = (url: string): string => new URL(url).origin;

/** What is remembered of a source, with `from` and the URLs beside it changed to `to` and its like. */
function afterMove(source: SourceRecord, from: string, to: string): SourceRecord {
  const move: Relocation = relocationOf(from, to);
  const changed = (url: string): string => (url === from ? to : relocated(url, move));
  const { entryPoint, feed, selection, map, separatePackages, moves = [] } = source;
  const mapped = Object.entries({ ...map, ...source.movedMap }).flatMap((pair) => [pair, [changed(pair[0]), pair[1]]]);
  return {
    ...source,
    moves: move[0] === move[1] ? source.moves : [...moves, move].slice(-MAX_MOVES),
    entryPoint: entryPoint && { ...entryPoint, url: changed(entryPoint.url) },
    feed: feed && { ...feed, url: changed(feed.url) },
    selection: { ...selection, sets: selection.sets.map(changed) },
    separatePackages: separatePackages?.map(changed),
    movedMap: mapped.length > 0 ? checkedMap(Object.fromEntries(mapped)) : undefined,
  };
}

/** The source as the user has moved it. The new URL is trusted like any typed one, but inherits no credentials. */
export function movedByUser(source: SourceRecord, url: string): SourceRecord {
  const moved = url === source.movedTo ? source : afterMove(source, source.movedTo ?? source.url, url);
  const formerUrls = [...(source.formerUrls ?? []).filter((former) => former !== url), source.url].slice(-MAX_MOVES);
  const credentials = source.credentials && originOf(url) === originOf(source.url);
  return { ...moved, url, movedTo: undefined, formerUrls, credentials };
}

/** Giving the address that a source has been redirected to, or its https address, confirms the move. */
export function asGiven(source: SourceRecord, url: string): SourceRecord {
  return url !== source.url && isNewAddressOf(source, url) ? movedByUser(source, url) : source;
}

/**
 * Remembers a permanent redirect of the document that an offer was read from. The typed URL stays the source's own:
 * it alone gets credentials, and may be a private address. Returns whether there was one.
 */
export function noteRedirect({ mirror, source, redirects, reporter, transfers }: Session, offer: Offer): boolean {
  const address = source.movedTo ?? source.url;
  const known = (source.entryPoint ?? source.feed)?.url;
  const from = known ?? address;
  const to = redirects.get(from.replace(/\?.*/, ""));
  if (to === undefined) return false;
  const target = to + (/\?.*/.exec(from)?.[0] ?? "");
  // A home page may be sent anywhere, while its sitemaps stay.
  const followsIt = (url: string): boolean => originOf(redirects.get(url) ?? url) === originOf(to);
  const sameOrigin = originOf(from) === originOf(to);
  if (known ? sameOrigin && from !== address : sameOrigin || !offer.sets.every(({ url }) => followsIt(url)))
    return false;
  const moved = afterMove(source, from, target);
  const movedTo = from === address ? target : relocated(address, relocationOf(from, target));
  Object.assign(source, moved, { movedTo: movedTo === source.url ? undefined : movedTo });
  transfers.layout.remap(source.movedMap ?? source.map);
  const command = `rsmirror move ${shellWord(source.url)} ${shellWord(movedTo)} ${shellWord(mirror.root)}`;
  const advice = source.credentials && !sameOrigin ? ` It gets no credentials until you run: ${command}` : "";
  reporter.warn("source-moved", `${from} has moved permanently to ${target}, which is used from now on.${advice}`);
  return true;
}

export async function move(options: MoveOptions): Promise<MoveResult> {
  const to = typedUrl(options.to);
  throwIfAborted(options.signal);
  return Mirror.use(options, { mode: "write", signal: options.signal }, (mirror): MoveResult => {
    const { state } = mirror;
    const source = sourceAt(state, options.url);
    if (!source) {
      const known = [...state.sources.values()].map((other) => `\n  ${other.url}`).join("");
      throw usageError(`The mirror does not follow ${options.url}. Its sources:${known || " none"}`);
    }
    const rival = [...state.sources.values()].find(({ id, url }) => id !== source.id && url === to);
    if (rival)
      throw usageError(
        `${to} is already another source of the mirror. Run rsmirror forget --delete on one of the two first.`,
      );
    if (originOf(to) !== originOf(source.url)) noteLeaving(state, source);
    if (to !== source.url) saveSource(mirror, movedByUser(source, to));
    return { ok: true, from: source.url, to };
  });
}

import type { Hashes } from "../core/hashes.js";
import { formatDatetime, formatOptionalDatetime } from "../core/time.js";
import { typedUrl } from "../core/url.js";
import type { Advertised, Link } from "../core/vocabulary.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { Resource } from "../mirror/records.js";
import type { State } from "../mirror/state.js";
import { keyOf } from "../mirror/table.js";
import type { PendingRetry } from "./status.js";

export interface LsOptions extends MirrorOptions {
  /** Only this resource, the resources of this source or set, or those whose URLs begin like this. */
  url?: string;
}

/** A resource that the mirror holds. */
export interface HeldResource {
  url: string;
  /** Relative to the mirror's directory. */
  path: string;
  length: number;
  hashes: Hashes;
  lastmod: string | null;
  /** True when the Source gave no hash, so that `hashes` says only what we received. */
  ownHash: boolean;
  /** The media type that the Source listed, or else the one that its server named. */
  type: string | null;
  links: Link[];
  /** What the Source lists, for a file that was kept although it does not match. */
  advertised?: Advertised;
}

/** The source that a URL names, and the ids of its sets or of the set that it names. */
function ownersAt(state: State, url: string): { source?: number; sets: number[] } {
  const source = [...state.sources.values()].find((other) => other.url === url || other.entryPoint?.url === url)?.id;
  const sets = [...state.sets.values()].filter((set) => set.url === url || set.source === source);
  return { source, sets: sets.map(({ id }) => id) };
}

/** In the order of their URLs. */
export function* resourcesAt(state: State, text: string | undefined): Generator<Resource> {
  if (text === undefined) return yield* state.resources.values();
  const url = typedUrl(text);
  const exact = url.endsWith("/") ? undefined : state.resource(url);
  if (exact) return yield exact;
  const { source, sets } = ownersAt(state, url);
  if (sets.length === 0) {
    const start = keyOf(url).split("#")[0];
    for (const held of state.resources.values({ start, end: `${start}\uffff` }))
      if (held.url.startsWith(url)) yield held;
    return;
  }
  for (const held of state.resources.values()) {
    if (held.sets.some((set) => sets.includes(set)) || (source && held.keptFor === source)) yield held;
  }
}

export function ls(options: LsOptions): AsyncGenerator<HeldResource> {
  return Mirror.stream(options, function* ({ state }): Generator<HeldResource> {
    for (const { url, path, length, hashes, lastmod, ownHash, type, links, advertised } of resourcesAt(
      state,
      options.url,
    )) {
      const time = formatOptionalDatetime(lastmod);
      yield {
        // The fragment only tells apart the copies that feed entries have of one URL.
        url: url.replace(/#.*/, ""),
        path,
        length,
        hashes,
        lastmod: time,
        ownHash: ownHash ?? false,
        type: type ?? null,
        links: links ?? [],
        ...(advertised && { advertised }),
      };
    }
  });
}

/** The retry list, or the part of it that belongs to a source or set or begins with a URL. */
export function failedAt(options: LsOptions): AsyncGenerator<PendingRetry> {
  return Mirror.stream(options, function* ({ state }): Generator<PendingRetry> {
    const start = options.url === undefined ? "" : typedUrl(options.url);
    const { sets } = ownersAt(state, start);
    for (const { url, claims, code, message, attempts, since } of state.retries.values()) {
      if (sets.length > 0 ? claims.some(({ set }) => sets.includes(set)) : url.startsWith(start))
        yield { url, code, message, attempts, since: formatDatetime(since) };
    }
  });
}

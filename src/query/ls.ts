import type { Hashes } from "../core/hashes.js";
import { formatDatetime, formatOptionalDatetime } from "../core/time.js";
import { isHttp, resolveUrl, typedUrl } from "../core/url.js";
import type { Advertised, Link } from "../core/vocabulary.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { PageRecord } from "../mirror/state/linked-items.js";
import { type Resource, shownUrl, shownUrlOf } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";
import type { PendingRetry } from "./status.js";

export interface LsOptions extends MirrorOptions {
  /** Only this resource, the files of this landing page or of the feed entry with this id, the resources of this source or set, or those whose URLs begin like this. */
  url?: string;
}

/** A resource that the mirror holds. */
export interface HeldResource {
  /** For the inline content of a feed entry, the entry's id. */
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
  /** For a landing page and the files that it links to: that page, and its persistent identifier. */
  landingPage: string | null;
  citeAs: string | null;
  /** The name that its server gave in Content-Disposition. */
  filename: string | null;
  /** What the Source lists, for a file that was kept although it does not match. */
  advertised?: Advertised;
}

/** The source that a URL names, and the ids of its sets or of the set that it names. */
export function ownersAt(state: State, url: string): { source?: number; sets: number[] } {
  const source = [...state.sources.values()].find((other) => other.url === url || other.entryPoint?.url === url)?.id;
  const sets = [...state.sets.values()].filter((set) => set.url === url || set.source === source);
  return { source, sets: sets.map(({ id }) => id) };
}

/** Whether a feed has an entry of this id, which need not be a URL. */
function isEntry(state: State, id: string): boolean {
  return [...state.sources.values()].some(
    (source) => source.feed && (state.entries.get([source.id, keyOf(id)]) ?? state.retries.get([source.id, keyOf(id)])),
  );
}

/** The resource at a URL, and the copies that feed entries have of it. */
export function* copiesOf(state: State, url: string): Generator<Resource> {
  const exact = state.resource(url);
  if (exact) yield exact;
  const key = keyOf(`${url}#`);
  const start = key.endsWith("#") ? key : key.slice(0, key.lastIndexOf("#"));
  for (const held of state.resources.values({ start, end: `${start}\uffff` })) {
    if (held.url !== url && shownUrl(held.url) === url) yield held;
  }
}

/** The records of a landing page. Where the items are records about pages, they have to be searched for. */
function* pagesAt(state: State, url: string): Generator<PageRecord> {
  for (const { id, url: own, selection } of state.sources.values()) {
    if (!selection.follow || own === url) continue;
    const page = state.linked.page(id, url);
    // A page without files must not hide the URLs that begin like its own.
    if (page?.files.length) yield page;
    else if (!state.resource(url)) for (const other of state.linked.pages(id)) if (other.url === url) yield other;
  }
}

/** Of several pages that link to a file, the one that was `asked` for. */
function landingPageOf(
  state: State,
  following: number[],
  key: string,
  asked?: string,
): Pick<HeldResource, "landingPage" | "citeAs"> {
  for (const source of following) {
    const [first] = state.linked.linksTo(source, key);
    const link = (asked !== undefined && state.linked.link(source, key, asked)) || first;
    if (link) return { landingPage: link.page, citeAs: link.citeAs ?? null };
    const page = state.linked.page(source, key);
    if (page?.signposted || page?.files.length) return { landingPage: page.url, citeAs: page.citeAs ?? null };
  }
  return { landingPage: null, citeAs: null };
}

/** In the order of their URLs. */
export function* resourcesAt(state: State, text: string | undefined): Generator<Resource> {
  if (text === undefined) return yield* state.resources.values();
  const entries = [...state.sources.values()].flatMap(({ id }) => state.entries.get([id, keyOf(text)]) ?? []);
  const url = isEntry(state, text) ? text : typedUrl(text);
  const pages = [...pagesAt(state, url)];
  const parts = entries.flatMap(({ files, kept = [] }) => [...files, ...kept].map(({ key }) => key));
  const keys = [...new Set([...parts, ...pages.flatMap(({ files }) => files)])].sort();
  let found = entries.length + pages.length > 0;
  if (found || !url.endsWith("/") || !isHttp(url)) {
    for (const held of copiesOf(state, url)) {
      found = true;
      if (!keys.includes(held.url)) yield held;
    }
    if (found) return yield* keys.flatMap((key) => state.resource(key) ?? []);
  }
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
    const following = [...state.sources.values()].flatMap(({ id, selection }) => (selection.follow ? id : []));
    const asked = resolveUrl(options.url?.trim() ?? "");
    for (const resource of resourcesAt(state, options.url)) {
      const { url, path, length, hashes, lastmod, ownHash, vouched, type, links, filename, advertised } = resource;
      const time = formatOptionalDatetime(lastmod);
      yield {
        url: shownUrl(url),
        path,
        length,
        hashes,
        lastmod: time,
        ownHash: ownHash === true && !vouched,
        type: type ?? null,
        links: links ?? [],
        ...landingPageOf(state, following, url, asked),
        filename: filename ?? null,
        ...(advertised && { advertised }),
      };
    }
  });
}

/** The retry list, or the part of it that belongs to a source or set or begins with a URL. */
export function failedAt(options: LsOptions): AsyncGenerator<PendingRetry> {
  return Mirror.stream(options, function* ({ state }): Generator<PendingRetry> {
    const { url: text } = options;
    const start = text === undefined ? "" : isEntry(state, text) ? text : typedUrl(text);
    const { sets } = ownersAt(state, start);
    for (const retry of state.retries.values()) {
      const { claims, code, message, attempts, since } = retry;
      const url = shownUrlOf(retry);
      if (sets.length > 0 ? claims.some(({ set }) => sets.includes(set)) : url.startsWith(start))
        yield { url, code, message, attempts, since: formatDatetime(since) };
    }
  });
}

// The sources of a mirror, and what it remembers about each.
import { isDeepStrictEqual } from "node:util";
import { RsmirrorError, usageError } from "../core/errors.js";
import { parseDatetime } from "../core/time.js";
import { resolveUrl, secureUrl, typedUrl } from "../core/url.js";
import type { Offer } from "../core/vocabulary.js";
import type { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { checkedMap } from "../mirror/tree/layout.js";
import { reselected } from "./plan/progress.js";
import type { Run } from "./session.js";

export function isNewAddressOf(source: SourceRecord, url: string | undefined): boolean {
  return url !== undefined && [source.movedTo, secureUrl(source.url)].includes(url);
}

/** The source that a URL stands for: the one it was added with, its top document, or a later or earlier address. */
export function sourceAt(state: State, text: string): SourceRecord | undefined {
  const url = resolveUrl(text.trim());
  const sources = [...state.sources.values()];
  return (
    sources.find((source) => source.url === url) ??
    sources.find((source) => url !== undefined && source.configured?.url === url) ??
    sources.find((source) => (source.entryPoint ?? source.feed)?.url === url) ??
    sources.find((source) => isNewAddressOf(source, url) || source.formerUrls?.includes(url ?? ""))
  );
}

export function newSource({ state, writable }: Mirror, url: string): SourceRecord {
  const id = state.nextOwnerId;
  // Taken now, as other sources store themselves and their sets while this one is being looked for.
  if (writable) state.transaction(() => state.setCounter("owner", id));
  const selection = { sets: [], include: [], exclude: [] };
  return {
    id,
    url,
    selection,
    map: {},
    allowHosts: [],
    credentials: false,
    added: Date.now(),
  };
}

/** A source that is followed already under another URL, which led to the same place. */
export function sameSource(state: State, offer: Offer): SourceRecord | undefined {
  const offered = offer.sets.map((set) => set.url).sort();
  for (const source of state.sources.values()) {
    const stored = state.listedSetsOf(source.id).map((set) => set.url);
    const sameSets = source.selection.sets.length === 0 && isDeepStrictEqual(offered, stored.sort());
    const memory = offer.sameAs(source) ?? (sameSets ? { entryPoint: offer.memory.entryPoint } : undefined);
    if (memory) return { ...source, ...memory };
  }
  return undefined;
}

/** Relations are given singly or with commas between them. Only a URI has letter case. */
function relationsOf(given: string[]): string[] | undefined {
  const relations = given.flatMap((text) => text.split(/[\s,]+/)).filter(Boolean);
  const sorted = [...new Set(relations.map((rel) => (rel.includes(":") ? rel : rel.toLowerCase())))].sort();
  return sorted.length > 0 ? sorted : undefined;
}

/** A source with the options of this run laid over the remembered ones. */
export function configured({ mirror, options }: Pick<Run, "mirror" | "options">, source: SourceRecord): SourceRecord {
  const given = (values: string[] | undefined): string[] | undefined => values?.filter((value) => value !== "");
  const selection = {
    sets:
      given(options.sets)?.map((set) => (/^\s*https?:\/\//i.test(set) ? typedUrl(set) : set.trim())) ??
      source.selection.sets,
    metadataPrefixes: given(options.metadataPrefixes) ?? source.selection.metadataPrefixes,
    follow: options.follow ? relationsOf(options.follow) : source.selection.follow,
    include: given(options.include) ?? source.selection.include,
    exclude: given(options.exclude) ?? source.selection.exclude,
    shard: options.shard ? { index: options.shard.index, count: options.shard.count } : source.selection.shard,
  };
  const asked = options.map ? checkedMap(options.map) : source.map;
  // After a move, the same mapping may be given with the new URLs.
  const pairs = Object.entries(asked);
  const sameAfterMove = pairs.length > 0 && pairs.every(([prefix, path]) => source.movedMap?.[prefix] === path);
  const map = sameAfterMove ? source.map : asked;
  const fixed = !isDeepStrictEqual(map, source.map)
    ? "mapping"
    : !isDeepStrictEqual(selection.shard, source.selection.shard) && "shard";
  if (fixed && mirror.state.totalsOf(source.id).files > 0) {
    throw usageError(
      `${source.url} has files here already, so its ${fixed} cannot change. Leave the option out, or use a new directory.`,
    );
  }
  const asOf = options.at === undefined ? source.asOf : parseDatetime(options.at);
  if (asOf !== source.asOf && mirror.state.sources.get(source.id)) {
    throw usageError(
      `--at builds a new mirror, and ${mirror.root} follows ${source.url} already. Give a new directory.`,
    );
  }
  const stored = mirror.state.sources.get(source.id);
  const listedAs = options.inFile?.otherUrls.find((url) => url === stored?.url || url === stored?.configured?.url);
  const own = options.inFile?.record.configured?.url;
  if (listedAs && own && own !== stored?.url) {
    throw new RsmirrorError(
      "duplicate-source",
      `${own} is the same source as ${listedAs}. Remove one from the configuration file.`,
    );
  }
  const keepMismatched = (options.keepMismatched ?? source.keepMismatched) || undefined;
  return {
    ...source,
    // A URL that was typed may prove to be a source of the file, which it then remains.
    ...((own || !listedAs) && options.inFile?.record),
    selection,
    map,
    asOf,
    keepMismatched,
    tolerate: given(options.tolerate) ?? source.tolerate,
    allowHosts: given(options.allowHosts) ?? source.allowHosts,
  };
}

export function selectionChanged(state: State, source: SourceRecord): boolean {
  const text = ({ selection: { include, exclude, shard, follow } }: SourceRecord): string =>
    JSON.stringify([include, exclude, shard, follow]);
  return text(state.sources.get(source.id) ?? source) !== text(source);
}

export function saveSource(mirror: Mirror, source: SourceRecord): void {
  const { state } = mirror;
  if (JSON.stringify(state.sources.get(source.id)) === JSON.stringify(source)) return;
  state.transaction(() => {
    // What was read under other filters says nothing about what these let in.
    for (const set of selectionChanged(state, source) ? state.setsOf(source.id) : []) {
      state.forgetDocuments(set.id);
      state.saveSet(reselected(set));
    }
    for (const other of source.name === undefined ? [] : [...state.sources.values()]) {
      if (other.id !== source.id && other.name === source.name) state.saveSource({ ...other, name: undefined });
    }
    state.saveSource(source);
  });
  mirror.saveMarker();
}

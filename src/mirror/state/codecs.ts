// The records that are not stored as the JSON of their fields. Like `records.ts`, this is the stored format.
import type { Hashes } from "../../core/hashes.js";
import type { JournalRecord, Resource, SourceRecord } from "./records.js";
import { type Codec, keyOf } from "./table.js";

type Rare = Partial<
  Pick<
    Resource,
    | "url"
    | "ownHash"
    | "vouched"
    | "filename"
    | "links"
    | "validators"
    | "advertised"
    | "changeIds"
    | "keptFor"
    | "releasedFrom"
  >
>;
type ResourceRow = [
  number,
  string,
  number,
  Hashes,
  number[],
  number,
  number,
  number,
  number | null,
  string | null,
  Rare?,
];

const COLUMNS = new Set([
  "id",
  "url",
  "path",
  "length",
  "hashes",
  "sets",
  "seq",
  "mtime",
  "verified",
  "lastmod",
  "type",
]);

/** By a loop, as a rest pattern is slow. */
function rareFieldsOf(resource: Resource): Rare | undefined {
  let rare: Record<string, unknown> | undefined;
  for (const name in resource) {
    const value = resource[name as keyof Resource];
    if (value === undefined || COLUMNS.has(name)) continue;
    rare ??= {};
    rare[name] = value;
  }
  return rare;
}

/** Rows, as there are millions. The id comes first so that it can be read without the rest. */
export const RESOURCE_CODEC: Codec<string, Resource> = {
  encode(resource) {
    const { id, url, path, length, hashes, sets, seq, mtime, verified, lastmod, type } = resource;
    const row: ResourceRow = [id, path, length, hashes, sets, seq, mtime, verified, lastmod ?? null, type ?? null];
    const rare = rareFieldsOf(resource);
    if (keyOf(url) !== url) row.push({ ...rare, url });
    else if (rare) row.push(rare);
    return JSON.stringify(row);
  },
  decode(text, url) {
    const [id, path, length, hashes, sets, seq, mtime, verified, lastmod, type, rare] = JSON.parse(text) as ResourceRow;
    const resource: Resource = {
      id,
      url,
      path,
      length,
      hashes,
      sets,
      seq,
      mtime,
      verified,
      lastmod: lastmod ?? undefined,
      type: type ?? undefined,
    };
    return rare ? Object.assign(resource, rare) : resource;
  },
};

export function storedResourceId(text: string): number {
  return Number(text.slice(1, text.indexOf(",")));
}

export const JOURNAL_CODEC: Codec<number, JournalRecord> = {
  encode: ({ time, change, url, path, source, entry }) =>
    JSON.stringify(entry === undefined ? [time, change, url, path, source] : [time, change, url, path, source, entry]),
  decode(text) {
    const [time, change, url, path, source, entry] = JSON.parse(text);
    return { time, change, url, path, source, entry };
  },
};

/** Format 1 names no protocol. */
export const SOURCE_CODEC: Codec<number, SourceRecord> = {
  encode: (source) => JSON.stringify(source),
  decode(text) {
    const source = JSON.parse(text) as SourceRecord;
    source.protocol ??= source.feed ? "atom" : "resourcesync";
    return source;
  },
};

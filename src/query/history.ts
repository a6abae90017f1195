// One resource's story: its versions and its findings, each read by URL and merged by time.
import { usageError } from "../core/errors.js";
import { type Hashes, sameHashes } from "../core/hashes.js";
import { formatDatetime, formatOptionalDatetime } from "../core/time.js";
import { typedUrl } from "../core/url.js";
import { type Location, locate, type Past, pastOf } from "../mirror/history.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { FindingRecord } from "../mirror/state/evidence.js";
import { shownUrl } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import type { State } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";
import type { VersionRecord } from "../mirror/state/versions.js";
import { Tree } from "../mirror/tree/files.js";
import { copiesOf } from "./ls.js";

export interface HistoryOptions extends MirrorOptions {
  /** The resource's URL. For the inline content of a feed entry, the entry's id. */
  url: string;
}

interface EventBase {
  /** On our clock. Null for a version whose beginning the journal has lost. */
  time: string | null;
  url: string;
  /** Relative to the mirror's directory. */
  path: string;
  /** What else there is to know, such as why a hash is missing. */
  note: string | null;
}

/** The mirror took in a version. */
export interface VersionEvent extends EventBase {
  change: "created" | "updated";
  seq: number | null;
  /** When it was replaced or deleted. Null for the current version. */
  until: string | null;
  /** Null where an earlier release recorded none. */
  hashes: Hashes | null;
  length: number | null;
  lastmod: string | null;
  /** Where its bytes are: in the tree, among the kept versions, in the trash, or nowhere. */
  place: Location["place"] | "gone";
  /** Relative to the mirror's directory. */
  location: string | null;
}

export interface DeletionEvent extends EventBase {
  change: "deleted";
  seq: number;
}

/** An audit found something wrong. */
export interface FindingEvent extends EventBase {
  change: "found";
  kind: FindingRecord["kind"];
  expected: string | null;
  actual: string | null;
}

/** What became of a finding. */
export interface ResolutionEvent extends EventBase {
  change: "resolved";
  outcome: NonNullable<FindingRecord["resolved"]>["outcome"];
  /** The hashes of the bytes that were put in place, as `md5:HEX`. */
  actual: string | null;
}

/** Later versions may add kinds. */
export type HistoryEvent = VersionEvent | DeletionEvent | FindingEvent | ResolutionEvent;

type Held = Pick<VersionRecord, "url" | "path" | "fromSeq" | "from" | "content" | "hashed" | "batch"> & {
  until?: number;
};

const timeOf = (time: number | undefined): string | null => (time === undefined ? null : new Date(time).toISOString());

function notesOn(
  { content, hashed, batch, from, fromSeq }: Held,
  previous: VersionRecord | undefined,
  wholeFrom = 0,
): string | null {
  const notes = [
    !content && "The release that replaced it recorded no hash.",
    hashed !== undefined && `Its hash was only taken at ${formatDatetime(hashed)}.`,
    batch?.endsWith("-damaged") && "It looked damaged or edited when it was replaced.",
    content?.advertised && "It was kept although it is not what the Source listed.",
    content &&
      previous?.content &&
      sameHashes(content.hashes, previous.content.hashes) &&
      "The same bytes as the version before.",
    (!previous || previous.seq !== fromSeq) &&
      (from ?? 0) <= wholeFrom &&
      wholeFrom > 0 &&
      `The record before ${formatDatetime(wholeFrom)} is incomplete.`,
  ];
  return notes.filter(Boolean).join(" ") || null;
}

function* versionEvents(mirror: Mirror, { versions, wholeFrom }: Past, key: string): Generator<HistoryEvent> {
  const { state } = mirror;
  const url = shownUrl(key);
  let previous: VersionRecord | undefined;
  const eventOf = (held: Held, found: Location | undefined): VersionEvent => {
    const { path, fromSeq, from, until, content } = held;
    const inferred = previous?.change === "updated" && previous.seq === fromSeq ? "updated" : "created";
    const change = (state.journal.get(fromSeq ?? 0)?.change ?? inferred) as VersionEvent["change"];
    const bytes = {
      hashes: content?.hashes ?? null,
      length: content?.length ?? null,
      lastmod: formatOptionalDatetime(content?.lastmod),
    };
    const where = { place: found?.place ?? ("gone" as const), location: found?.path ?? null };
    return {
      seq: fromSeq ?? null,
      time: timeOf(from),
      change,
      url,
      path,
      until: timeOf(until),
      ...bytes,
      ...where,
      note: notesOn(held, previous, wholeFrom),
    };
  };
  const current = state.resource(key);
  for (const version of versions.of(key)) {
    const { seq, until, change, path } = version;
    yield eventOf(version, locate(mirror, versions, version));
    if (change === "deleted") yield { seq, time: timeOf(until), change, url, path, note: null };
    previous = version;
  }
  // A sync may have ended it since it was read.
  if (!current || previous?.fromSeq === current.seq) return;
  const { path, seq } = current;
  const found = new Tree(mirror.root).file(path) && { place: "mirror" as const, path };
  yield eventOf({ url: key, path, fromSeq: seq, from: state.journal.get(seq)?.time, content: current }, found);
}

function findingEvents(state: State, key: string): HistoryEvent[] {
  const url = shownUrl(key);
  const events: HistoryEvent[] = [];
  for (const { kind, path, expected, actual, note, first, last, times, resolved } of state.evidence.findingsOf(key)) {
    const again = times > 1 && `Found by ${times} runs, the last at ${formatDatetime(last.time)}.`;
    events.push({
      time: timeOf(first.time),
      change: "found",
      url,
      path,
      kind,
      expected,
      actual,
      note: [note, again].filter(Boolean).join(" ") || null,
    });
    if (!resolved) continue;
    const { time, outcome, hashes = null } = resolved;
    events.push({
      time: timeOf(time),
      change: "resolved",
      url,
      path,
      outcome,
      actual: hashes,
      note: resolved.note ?? null,
    });
  }
  return events.sort((a, b) => Date.parse(a.time ?? "") - Date.parse(b.time ?? ""));
}

/** The URL itself, and the copies that feed entries have or had of it. */
function keysOf(state: State, { versions }: Past, url: string): Set<string> {
  const keys = new Set([url]);
  for (const held of copiesOf(state, url)) keys.add(held.url);
  const start = keyOf(`${url}#`).replace(/#\w+$/, "");
  for (const version of versions.records.values({ start: [start], end: [`${start}\uffff`] }))
    if (shownUrl(version.url) === url) keys.add(version.url);
  return keys;
}

export function history(options: HistoryOptions): AsyncGenerator<HistoryEvent> {
  return Mirror.stream(options, async function* (mirror): AsyncGenerator<HistoryEvent> {
    const { state } = mirror;
    if (typeof options.url !== "string" || options.url === "") throw usageError("Give the URL of a resource.");
    const urls = new Set([/^\s*https?:\/\//i.test(options.url) ? typedUrl(options.url) : options.url, options.url]);
    const scratch = new Scratch(mirror.scratchPath());
    let any = false;
    try {
      const past = await pastOf(mirror, scratch, undefined, (row) => urls.has(shownUrl(row.url)));
      for (const key of new Set([...urls].flatMap((url) => [...keysOf(state, past, url)]))) {
        const findings = findingEvents(state, key);
        any ||= findings.length > 0;
        for (const event of versionEvents(mirror, past, key)) {
          while (findings[0] && (findings[0].time ?? "") < (event.time ?? "")) yield findings.shift() as HistoryEvent;
          any = true;
          yield event;
        }
        yield* findings;
      }
    } finally {
      await scratch.close();
    }
    if (!any)
      throw usageError(
        `The mirror has no record of ${[...urls][0]}. Give the URL of one file, as rsmirror ls shows it.`,
      );
  });
}

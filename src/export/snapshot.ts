// The files that a mirror held at one moment. It takes no lock: whatever a sync replaces meanwhile becomes a version,
// and is found among those.
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { throwIfAborted, usageError } from "../core/errors.js";
import { type Selector, selectorOf } from "../core/selection.js";
import { parseDatetime } from "../core/time.js";
import { typedUrl } from "../core/url.js";
import { historyOf, keptPath, locate, type Past, pastOf } from "../mirror/history.js";
import type { Mirror } from "../mirror/mirror.js";
import { shownUrl } from "../mirror/state/records.js";
import type { Scratch } from "../mirror/state/scratch.js";
import type { State } from "../mirror/state/state.js";
import type { VersionContent } from "../mirror/state/versions.js";
import { findInTrash } from "../mirror/tree/trash.js";
import { ownersAt } from "../query/ls.js";
import type { ExportOptions } from "./options.js";

const PAUSE_EVERY = 1000;

export interface SnapshotFile {
  /** The key of its record. */
  url: string;
  path: string;
  /** The journal's row that began this version. */
  seq: number;
  /** Missing if it was never recorded. */
  content?: VersionContent;
  /** Whether it was in the tree when last seen. */
  current?: boolean;
  /** Whether the hash was only taken after the version had ended. */
  hashedLater?: boolean;
}

type Owned = { sets?: number[]; source?: number };

/** The last row of the journal that is no later than `time`. Its times never decrease. */
function seqAt(state: State, time: number): number {
  let [low, high] = [0, state.counter("journal")];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if ((state.journal.first({ start: middle, reverse: true })?.time ?? 0) <= time) low = middle;
    else high = middle - 1;
  }
  return low;
}

function ownerTest(state: State, text: string | undefined): (owned: Owned) => boolean {
  if (text === undefined) return () => true;
  const url = typedUrl(text);
  const { source, sets } = ownersAt(state, url);
  if (source === undefined && sets.length === 0) {
    const known = [...state.sources.values()].map((other) => `\n  ${other.url}`).join("");
    throw usageError(
      `The mirror has no source or set ${url}. To choose by URL, use --include. Its sources:${known || " none"}`,
    );
  }
  return (owned) =>
    owned.sets?.some((set) => sets.includes(set)) ||
    (source !== undefined && !owned.sets?.length && owned.source === source);
}

export class Snapshot {
  /** On our clock. */
  readonly time: number;
  readonly #mirror;
  readonly #scratch;
  readonly #past;
  readonly #signal;
  readonly #selected;
  readonly #isOwned;
  readonly #at: number;
  readonly #seq: number;

  private constructor(mirror: Mirror, scratch: Scratch, options: ExportOptions, past: Past, selected: Selector) {
    const { state } = mirror;
    this.#mirror = mirror;
    this.#scratch = scratch;
    this.#past = past;
    this.#signal = options.signal;
    this.#selected = selected;
    this.#isOwned = ownerTest(state, options.url);
    this.#at = parseDatetime(options.at ?? "") ?? Number.POSITIVE_INFINITY;
    this.#seq = seqAt(state, this.#at);
    this.time = Math.min(this.#at, Date.now());
  }

  static async take(mirror: Mirror, scratch: Scratch, options: ExportOptions): Promise<Snapshot> {
    const { state } = mirror;
    const [include = [], exclude = []] = [options.include, options.exclude].map((globs) => globs?.filter(Boolean));
    const past =
      options.at === undefined
        ? { versions: state.versions, ...historyOf(state) }
        : await pastOf(mirror, scratch, options.signal);
    return new Snapshot(mirror, scratch, options, past, await selectorOf({ sets: [], include, exclude }));
  }

  /** Set if the record does not reach back to the snapshot's time: the time from which it is whole. */
  get unknownBefore(): number | undefined {
    const { wholeFrom = 0, refilling } = this.#past;
    if (refilling) return Date.now();
    return this.#at < wholeFrom ? wholeFrom : undefined;
  }

  /** Each call yields the same files. */
  async *files(): AsyncGenerator<SnapshotFile> {
    const [seq, at] = [this.#seq, this.#at];
    const taken = this.#scratch.idSet();
    const isWanted = (url: string, owned: Owned): boolean => this.#isOwned(owned) && this.#selected(shownUrl(url));
    let count = 0;
    for (const resource of this.#mirror.state.allResources()) {
      if (++count % PAUSE_EVERY === 0) await this.#pause();
      if (resource.seq > seq) continue;
      taken.add(resource.seq);
      const { url, path, sets, keptFor: source } = resource;
      if (isWanted(url, { sets, source })) yield { url, path, seq: resource.seq, content: resource, current: true };
    }
    for (const version of this.#past.versions.records.values()) {
      if (++count % PAUSE_EVERY === 0) await this.#pause();
      const { url, path, fromSeq = 0, from = 0, content, hashed } = version;
      // Times count as well as numbers, as the journal may have lost the rows around that moment.
      const [begun, ended] = [fromSeq <= seq && from <= at, version.seq <= seq && version.until <= at];
      if (!begun || ended || taken.has(fromSeq) || !isWanted(url, version)) continue;
      yield { url, path, seq: fromSeq, content, hashedLater: hashed !== undefined };
    }
  }

  /** Every path that the mirror has had, as far as it knows. */
  *everyPath(): Generator<string> {
    for (const { path } of this.#mirror.state.allResources()) yield path;
    for (const { path } of this.#past.versions.records.values()) yield path;
  }

  /** Where the bytes may be now, relative to the mirror. None if they are no longer kept. */
  placesOf({ url, seq }: SnapshotFile): string[] {
    const mirror = this.#mirror;
    const { state } = mirror;
    const { versions } = this.#past;
    const [intent, ended, held] = state.transaction(
      () =>
        [
          state.meta.get("intent") as { stamp: string } | undefined,
          versions.after(url, seq),
          state.resource(url),
        ] as const,
    );
    const found = ended ? locate(mirror, versions, ended) : held && { place: "mirror", path: held.path };
    if (!found) return [];
    // A commit that is under way, or was cut short, has moved the file before its record says so.
    const moved =
      intent &&
      found.place === "mirror" &&
      findInTrash(mirror, intent.stamp, found.path, ["replaced", "deleted", "damaged"]);
    return moved ? [keptPath({ ...moved, path: found.path }, "trash"), found.path] : [found.path];
  }

  /** When the mirror took a version in, and when it gave it up. */
  spanOf({ url, seq }: SnapshotFile): { from?: number; until?: number } {
    return this.#past.versions.after(url, seq) ?? { from: this.#mirror.state.journal.get(seq)?.time };
  }

  async #pause(): Promise<void> {
    await yieldToEvents();
    throwIfAborted(this.#signal);
  }
}

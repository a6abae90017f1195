import { checkNumber } from "../core/errors.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { shownUrl } from "../mirror/state/records.js";

export interface LogOptions extends MirrorOptions {
  /** Only the entries after this number: give the last one that you have dealt with. Default 0. */
  since?: number;
}

/** A change that has been applied to the mirror. */
export interface JournalEntry {
  /** Increases, though not always by one. */
  seq: number;
  /** When it was applied, on our clock. */
  time: string;
  change: "created" | "updated" | "deleted";
  url: string;
  /** Relative to the mirror's directory. */
  path: string;
}

export function log(options: LogOptions): AsyncGenerator<JournalEntry> {
  return Mirror.stream(options, function* ({ state }): Generator<JournalEntry> {
    checkNumber("since", options.since, 0, true);
    for (const [seq, { time, change, url, path }] of state.journal.entries({ start: (options.since ?? 0) + 1 })) {
      yield { seq, time: new Date(time).toISOString(), change, url: shownUrl(url), path };
    }
  });
}

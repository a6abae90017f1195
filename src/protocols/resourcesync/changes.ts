import { digestOf, formatHashes } from "../../core/hashes.js";
import { latestOf } from "../../core/time.js";
import type { Change } from "../../core/vocabulary.js";
import type { DocumentHead, Entry } from "./document.js";
import { versionOf } from "./entries.js";

/** The span of time whose changes a document holds. */
export interface Window {
  from?: number;
  until?: number;
}

/** Turns the entries of one Change List or Change Dump Manifest into changes, in document order. */
export class ChangeMaker {
  count = 0;
  /** The latest time that the entries show the Source to have reached. */
  reached: number | undefined;
  readonly #head;
  readonly #window;
  readonly #notBefore;
  readonly #notAfter;
  #time;
  #hasDatetime = false;

  /** Changes without a `datetime` sort after `notBefore`, the end of the list before. No `lastmod` after `notAfter` is believed. */
  constructor(head: DocumentHead, window: Window, notBefore = 0, notAfter = Number.POSITIVE_INFINITY) {
    this.#head = head;
    this.#window = window;
    this.#notBefore = this.#time = notBefore;
    this.#notAfter = notAfter;
  }

  make(entry: Entry): Change {
    const { loc: url, datetime, change = "updated" } = entry;
    const { from, until = this.#head.modified } = this.#window;
    const stamp = entry.lastmod ?? entry.at;
    const credible = stamp !== undefined && stamp <= this.#notAfter ? stamp : undefined;
    // A lastmod from before the list began is the date of the file, and not of the event.
    const inWindow = stamp !== undefined && stamp >= (from ?? stamp);
    let basis: Change["basis"] = "position";
    if (datetime !== undefined) {
      this.#hasDatetime = true;
      this.#time = datetime;
      basis = "event";
    } else if (inWindow && !this.#hasDatetime) {
      this.#time = Math.max(stamp, this.#notBefore);
      basis = this.#head.draft ? "event" : "lastmod";
    }
    this.reached = latestOf(this.reached, datetime ?? credible);
    // Without a time of its own, only its place tells a change from a later one that looks the same.
    const timed = datetime !== undefined || inWindow;
    const place = timed ? "" : `${from} ${this.count}`;
    this.count++;
    return {
      url,
      version: versionOf(entry),
      deleted: change === "deleted",
      time: this.#time,
      basis,
      newestFirst: this.#head.draft || undefined,
      earliest: datetime ?? latestOf(from, credible),
      latest: datetime ?? until,
      identity: digestOf([url, change, datetime, stamp, formatHashes(entry.hashes), entry.length, place].join(" "), 20),
    };
  }
}

// The rules of the standard that reading a document does not already enforce.
import type { Code } from "../../core/codes.js";
import { digestOf } from "../../core/hashes.js";
import { formatCount, quoted } from "../../core/text.js";
import { isHttp } from "../../core/url.js";
import {
  CAPABILITY_NAMES,
  capabilityOf,
  type DocumentHead,
  type Entry,
  kindOf,
  type Metadata,
  type Problem,
} from "./document.js";

const SNAPSHOTS = ["resourcelist", "resourcedump", "resourcedump-manifest"];
const INTERVALS = ["changelist", "changedump", "changedump-manifest", "change-notification"];
const EVENTS = ["changelist", "changedump-manifest", "change-notification", "framework-notification"];
const MAX_ENTRIES = 50_000;
const MAX_LOC = 2048;

/** Checks one document. Give it each entry, then call `finish`. */
export class Validator {
  entries = 0;
  readonly #head;
  readonly #report;
  #lastTime = Number.NEGATIVE_INFINITY;
  /** Digests, as a URL may be long. Of the first entries only, as many as a document may have. */
  readonly #listed = new Set<string>();

  constructor(head: DocumentHead, report: (problem: Problem<Code>) => void) {
    this.#head = head;
    this.#report = report;
  }

  entry(entry: Entry): void {
    const { loc, line } = entry;
    const kind = kindOf(this.#head);
    this.entries++;
    if (/^[a-z][a-z0-9+.-]*:/i.test(loc) && !isHttp(loc)) {
      this.#warn("unsupported-url", `${quoted(loc)} is not an http or https URL, and will not be fetched`, line);
    }
    if (loc.length >= MAX_LOC)
      this.#warn("long-loc", `A <loc> should have fewer than ${formatCount(MAX_LOC)} characters`, line);
    this.#interval(entry, line);
    if (this.#head.root === "sitemapindex") {
      if (kind === "changelist") this.#order(entry.from, line);
      return;
    }
    if (kind === "capabilitylist" && entry.capability === undefined) {
      this.#error("missing-capability", "An entry of a Capability List needs <rs:md capability>", line);
    }
    if (kind.endsWith("-manifest") && entry.path === undefined && entry.change !== "deleted") {
      this.#error("missing-path", "An entry of a manifest needs <rs:md path>", line);
    } else if (entry.path !== undefined && !entry.path.startsWith("/")) {
      this.#warn("relative-path", `The path ${quoted(entry.path)} should begin with "/"`, line);
    }
    if (EVENTS.includes(kind)) this.#event(entry);
    if (kind !== "resourcelist" || this.entries > MAX_ENTRIES) return;
    const digest = digestOf(loc);
    if (this.#listed.has(digest)) this.#warn("repeated-entry", `${quoted(loc)} is listed more than once`, line);
    this.#listed.add(digest);
  }

  finish(): void {
    const head = this.#head;
    const { line } = head;
    const kind = capabilityOf(head);
    if (this.entries > MAX_ENTRIES) {
      this.#warn(
        "too-many-entries",
        `It has more than ${formatCount(MAX_ENTRIES)} entries, and should be split under an index`,
      );
    }
    if (kind === undefined) {
      if (head.root === "text" || head.feed) return;
      this.#warn(
        "plain-sitemap",
        "It has no <rs:md capability>, so it is a plain sitemap and is read as a Resource List",
        line,
      );
      return;
    }
    const name = CAPABILITY_NAMES.get(kind);
    if (!name)
      this.#error("unknown-capability", `${quoted(head.capability ?? "")} is not a ResourceSync capability`, line);
    else if (kind !== head.capability)
      this.#warn("old-capability", `Version 1.1 calls ${quoted(head.capability ?? "")} "${kind}"`, line);
    if (head.draft) this.#warn("draft-namespace", "It uses the namespace of the January 2013 draft", line);
    if (this.entries === 0 && (kind === "description" || kind === "capabilitylist")) {
      this.#warn("nothing-offered", "It has no entries, so there is nothing to mirror", line);
    }
    const needed = SNAPSHOTS.includes(kind) ? "at" : INTERVALS.includes(kind) ? "from" : undefined;
    if (needed && head[needed] === undefined) {
      if ((head.modified ?? head.from) === undefined)
        this.#error(`missing-${needed}`, `A ${name} needs <rs:md ${needed}>`, line);
      else this.#warn("old-version", `It gives its time as versions before 1.0 did, and not in "${needed}"`, line);
    }
    this.#interval(head, line);
    const linksUp = head.links.some(({ rel }) => rel === "up" || rel === "top" || rel === "resourcesync");
    if (kind !== "description" && !linksUp)
      this.#warn("missing-up", 'It has no <rs:ln rel="up">, so its parent document cannot be found', line);
  }

  #event(entry: Entry): void {
    const { change, datetime, line } = entry;
    const { from, until } = this.#head;
    // An entry that names a capability and no change is a part, in an index written as a urlset.
    if (change === undefined && capabilityOf(entry) === kindOf(this.#head)) {
      this.#warn("urlset-index", "An entry points at another list, so the root should be <sitemapindex>", line);
    } else if (change === undefined)
      this.#error("missing-change", "A change needs <rs:md change>: created, updated or deleted", line);
    if (datetime === undefined) return;
    if (datetime < (from ?? datetime) || datetime > (until ?? datetime)) {
      this.#error("outside-interval", "The datetime of a change lies outside the document's from and until", line);
    }
    this.#order(datetime, line);
  }

  #order(time: number | undefined, line: number): void {
    if (time === undefined) return;
    if (time < this.#lastTime) this.#error("out-of-order", "Entries must run oldest first", line);
    this.#lastTime = time;
  }

  #interval({ at, completed, from, until }: Metadata, line?: number): void {
    if (at !== undefined && completed !== undefined && completed < at)
      this.#error("reversed-interval", "completed is before at", line);
    if (from !== undefined && until !== undefined && until < from)
      this.#error("reversed-interval", "until is before from", line);
  }

  #error(code: Code, message: string, line?: number): void {
    this.#report({ severity: "error", code, message, line });
  }

  #warn(code: Code, message: string, line?: number): void {
    this.#report({ severity: "warning", code, message, line });
  }
}

import { formatHashes, hasHashes } from "../core/hashes.js";
import { formatCount } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import type { Version } from "../core/vocabulary.js";
import { shownUrl } from "../mirror/state/records.js";
import type { Scratch } from "../mirror/state/scratch.js";
import { keyOf } from "../mirror/state/table.js";
import { type AuditResult, FINDING_KINDS, type Finding, type SourceAuditResult } from "./result.js";

export interface Entry {
  finding: Finding;
  /** The sources that can repair it. */
  sources: number[];
  /** Whether it is about the bytes on disk, and not about what the Source lists. */
  damage?: boolean;
  /** Whether that damage is only a modification time that differs. */
  onlyTime?: boolean;
  /** Whether it is a foreign file whose path differs from one of ours only in case or Unicode form. */
  otherSpelling?: boolean;
}

export interface FindingsListener {
  found(entry: Entry): void;
  amended(entry: Entry): void;
}

const BUFFERED = 2000;

/** The most exact thing that is known of some bytes. */
export function describe({ hashes, length, lastmod }: Version): string | null {
  if (hasHashes(hashes)) return formatHashes(hashes);
  const parts = [
    length !== undefined && `${formatCount(length)} bytes`,
    lastmod !== undefined && `modified ${formatDatetime(lastmod)}`,
  ];
  return parts.filter(Boolean).join(", ") || null;
}

/** The findings of an audit, on disk, at most one for each URL. Keeps the counts of the result in step. */
export class Findings {
  readonly #scratch;
  readonly #result;
  readonly #parts;
  readonly #table;
  readonly #listener;
  readonly #buffer = new Map<string, Entry>();

  constructor(
    scratch: Scratch,
    result: AuditResult,
    parts: ReadonlyMap<number, SourceAuditResult>,
    listener?: FindingsListener,
  ) {
    this.#listener = listener;
    this.#parts = parts;
    this.#scratch = scratch;
    this.#result = result;
    this.#table = scratch.table<string, Entry>("findings");
  }

  get(url: string): Entry | undefined {
    return this.#result.found === 0 ? undefined : this.#at(keyOf(url));
  }

  /** Replaces what was found for the same URL, kept version or foreign path. */
  put(entry: Entry): void {
    this.#store(entry);
    this.#listener?.found(entry);
  }

  #store(entry: Entry): void {
    const { url, path, versionEnded } = entry.finding;
    const key = keyOf(url === null || versionEnded ? `/${path}` : url);
    const before = this.#at(key);
    if (before) this.#count(before, -1);
    this.#count(entry, 1);
    this.#buffer.set(key, entry);
    if (this.#buffer.size >= BUFFERED) this.#flush();
  }

  remove(url: string): void {
    const key = keyOf(url);
    const before = this.#at(key);
    if (!before) return;
    this.#count(before, -1);
    this.#buffer.delete(key);
    this.#scratch.transaction(() => this.#table.remove(key));
  }

  amend(entry: Entry, changes: Partial<Finding>): void {
    const amended = { ...entry, finding: { ...entry.finding, ...changes } };
    this.#store(amended);
    this.#listener?.amended(amended);
  }

  entries(): Iterable<Entry> {
    this.#flush();
    return this.#table.values();
  }

  /** The gravest first, and the repaired last. */
  *[Symbol.iterator](): Generator<Finding> {
    for (const group of [...FINDING_KINDS, "repaired"] as const) {
      let left = this.#result[group];
      for (const { finding, sources } of left > 0 ? this.entries() : []) {
        if ((finding.repaired ? "repaired" : finding.kind) !== group) continue;
        const [part] = this.#partsOf(sources);
        yield { ...finding, url: finding.url && shownUrl(finding.url), ...(part && { source: part.url }) };
        if (--left === 0) break;
      }
    }
  }

  #at(key: string): Entry | undefined {
    return this.#buffer.get(key) ?? this.#table.get(key);
  }

  #count({ finding, sources }: Entry, sign: number): void {
    for (const counts of [this.#result, ...this.#partsOf(sources)]) {
      counts.found += sign;
      counts[finding.repaired ? "repaired" : "remaining"] += sign;
      if (!finding.repaired) counts[finding.kind] += sign;
    }
    if (!finding.repaired && sources.length === 0) this.#result.unrepairable += sign;
  }

  #partsOf(sources: number[]): Set<SourceAuditResult> {
    return new Set(sources.flatMap((id) => this.#parts.get(id) ?? []));
  }

  #flush(): void {
    if (this.#buffer.size === 0) return;
    this.#scratch.transaction(() => {
      for (const [key, entry] of this.#buffer) this.#table.put(key, entry);
    });
    this.#buffer.clear();
  }
}

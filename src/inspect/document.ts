import { RsmirrorError, survivable, throwIfAborted } from "../core/errors.js";
import { formatBytes, formatCount } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import type { Bytes } from "../formats/xml/decode.js";
import { XmlError } from "../formats/xml/errors.js";
import {
  capabilityOf,
  type DocumentHead,
  type Entry,
  isSitemap,
  kindOf,
  type Problem,
} from "../protocols/resourcesync/document.js";
import { Children, type Documents, MAX_INDEX_BYTES } from "../protocols/resourcesync/documents.js";
import { NestedLists } from "../protocols/resourcesync/nested-lists.js";
import { DocumentReader, NotASitemap, type ReadOptions } from "../protocols/resourcesync/reader.js";
import { Validator } from "../protocols/resourcesync/validate.js";

/** How many problems of one code are listed for a document, unless all are asked for. */
const MAX_PER_CODE = 20;

export interface ListedProblem extends Problem {
  /** On an item that stands for the problems of its code that are not listed: how many they are. */
  count?: number;
}

/** What one document is, and what is wrong with it. */
export interface DocumentReport {
  /** Its root element, `text` for a text sitemap, or null if it has none. */
  root: string | null;
  /** As the document spells it. */
  capability: string | null;
  entries: number;
  /** The sum of the lengths that its entries give. */
  bytes: number;
  /** Its `at`, `completed`, `from`, `until` and `modified`, where it has them. */
  times: Record<string, string>;
  problems: ListedProblem[];
}

export interface Examination {
  report: DocumentReport;
  head: DocumentHead;
  /** The entries that point at other documents, or at notification channels. */
  children: Entry[];
  /** Whether all of it could be read. */
  whole: boolean;
}

export interface ExamineOptions extends Omit<ReadOptions, "onProblem"> {
  all?: boolean;
  signal?: AbortSignal;
  /** With these, entries that may be further lists are opened to find out. */
  documents?: Documents;
  /** Is shown each resource of a Resource List or a sitemap. */
  onResource?(entry: Entry, list: string): void;
}

const MAY_NEST = ["resourcelist", "changelist", "resourcedump"];

function pointsAtDocument(head: DocumentHead, entry: Entry): boolean {
  const kind = kindOf(head);
  if (head.root === "sitemapindex" || kind.endsWith("-archive")) return true;
  if (kind === "description" || kind === "capabilitylist") return true;
  return entry.change === undefined && capabilityOf(entry) === kind;
}

export async function examine(input: Bytes, options: ExamineOptions): Promise<Examination> {
  const problems: ListedProblem[] = [];
  const counts = new Map<string, { severity: Problem["severity"]; code: string; count: number }>();
  const onProblem = (problem: Problem): void => {
    const { severity, code } = problem;
    const count = (counts.get(`${severity} ${code}`)?.count ?? 0) + 1;
    counts.set(`${severity} ${code}`, { severity, code, count });
    if (options.all || count <= MAX_PER_CODE) problems.push(problem);
  };
  const reader = new DocumentReader(input, { ...options, onProblem, onSkipped: onProblem });
  const { head } = reader;
  const validator = new Validator(head, onProblem);
  const children = new Children();
  let bytes = 0;
  let whole = false;
  let nested: NestedLists | undefined;
  const { documents, url = "" } = options;
  const tally = (entry: Entry): void => {
    validator.entry(entry);
    if (entry.change !== "deleted") bytes += entry.length ?? 0;
  };
  try {
    for await (const entries of reader.batches()) {
      throwIfAborted(options.signal);
      if (head.root !== "" && !isSitemap(head)) break;
      for (const entry of entries) {
        tally(entry);
        if (pointsAtDocument(head, entry)) children.add(entry);
        else if (kindOf(head) === "resourcelist" && entry.change === undefined) options.onResource?.(entry, url);
      }
      if (documents && entries.length > 0 && head.root === "urlset" && MAY_NEST.includes(kindOf(head))) {
        nested ??= new NestedLists(documents, { head, url }, kindOf(head));
        await nested.sift(entries.filter((entry) => !pointsAtDocument(head, entry)));
      }
      if (children.entries.length > 0 && reader.length > MAX_INDEX_BYTES) {
        throw new RsmirrorError("limit-exceeded", `it is larger than ${formatBytes(MAX_INDEX_BYTES)}`);
      }
    }
    if (!isSitemap(head)) throw new NotASitemap(head);
    validator.finish();
    nested?.finish();
    const lists = nested?.lists.entries ?? [];
    for (const entry of lists) children.add(entry);
    if (lists[0]) {
      const message = "An entry points at another list, so the root should be <sitemapindex>";
      onProblem({ severity: "warning", code: "urlset-index", message, line: lists[0].line });
    }
    whole = reader.skipped === undefined;
  } catch (error) {
    const { code, message } = survivable(error);
    const line = error instanceof XmlError ? error.line : head.line;
    reader.pending.forEach(tally);
    problems.push({ severity: "error", code, message: message.charAt(0).toUpperCase() + message.slice(1), line });
  }
  problems.sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
  for (const { severity, code, count } of counts.values()) {
    if (options.all || count <= MAX_PER_CODE) continue;
    problems.push({
      severity,
      code,
      message: `${formatCount(count - MAX_PER_CODE)} more like these; --all lists them`,
      count: count - MAX_PER_CODE,
    });
  }
  const { at, completed, from, until, modified } = head;
  const known = Object.entries({ at, completed, from, until, modified }).filter(([, time]) => time !== undefined);
  const times = Object.fromEntries(known.map(([name, time]) => [name, formatDatetime(time as number)]));
  const root = head.root === "" || (head.root === "text" && !whole) ? null : head.root;
  return {
    report: { root, capability: head.capability ?? null, entries: validator.entries, bytes, times, problems },
    head,
    children: children.entries,
    whole,
  };
}

// Removes events that a later one has made unnecessary. Whoever reads on from any point still reaches the same state.
import { throwIfAborted } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import { forgetVersions } from "../../mirror/history.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { JournalRecord } from "../../mirror/state/records.js";
import { Scratch } from "../../mirror/state/scratch.js";
import type { Table } from "../../mirror/state/table.js";
import { Catalogue, type Event, isEntryEvent } from "./catalogue.js";
import { withheldSources } from "./withheld.js";

const STEP = 5000;

/** Hands over a few thousand items at a time, with a pause for requests and signals after each. */
export async function inSteps<T>(items: Iterable<T>, signal: AbortSignal, work: (step: T[]) => void): Promise<void> {
  const step: T[] = [];
  for (const item of items) {
    if (step.push(item) < STEP) continue;
    work(step.splice(0));
    await new Promise(setImmediate);
    throwIfAborted(signal);
  }
  work(step);
}

interface Rule<V> {
  /** The files and entries that a row is about. It is kept while it is the latest row about any of them. */
  subjects(row: V): string[];
  removable(row: V): boolean;
  /** In the transaction that removes some rows. */
  onRemoved?(): void;
}

/** Reads backwards, and resolves to how many rows it has removed. */
async function removeSuperseded<V>(
  mirror: Mirror,
  table: Table<number, V>,
  signal: AbortSignal,
  rule: Rule<V>,
): Promise<number> {
  const scratch = new Scratch(mirror.scratchPath());
  const seen = scratch.table<string, 0>("seen");
  const isLatest = (subject: string): boolean => {
    const key = digestOf(subject);
    if (seen.get(key) !== undefined) return false;
    seen.put(key, 0);
    return true;
  };
  let removed = 0;
  await inSteps(table.entries({ reverse: true }), signal, (step) => {
    const superseded = scratch.transaction(() =>
      step.filter(([, row]) => rule.subjects(row).filter(isLatest).length === 0 && rule.removable(row)),
    );
    if (superseded.length === 0) return;
    mirror.assertWritable();
    mirror.state.transaction(() => {
      for (const [key] of superseded) table.remove(key);
      rule.onRemoved?.();
    });
    removed += superseded.length;
  }).finally(() => scratch.close());
  return removed;
}

export function dropSuperseded(
  mirror: Mirror,
  republish: string[] | undefined,
  signal: AbortSignal,
  removable: (event: Event) => boolean,
): Promise<number> {
  const catalogue = new Catalogue(mirror.state);
  const withheld = withheldSources(mirror.state, catalogue.head(), republish);
  const subjects = (event: Event): string[] => {
    // An event of a withheld source must not supersede a published one.
    const scope = withheld.has(event.source) ? event.source : "";
    if (isEntryEvent(event)) return [`${scope} id ${event.id}`];
    return [`${scope} path ${event.path}`, ...(event.inEntry ? [] : [`${scope} id ${event.url}`])];
  };
  const onRemoved = (): void => {
    const head = catalogue.head();
    if (head) catalogue.save({ ...head, edition: head.edition + 1 });
  };
  return removeSuperseded(mirror, catalogue.events, signal, { subjects, removable, onRemoved });
}

/** Removes superseded rows from `before` or earlier, in the journal and the catalogue. Counts those of the journal. */
export async function compact(
  mirror: Mirror,
  republish: string[] | undefined,
  signal: AbortSignal,
  before: number,
): Promise<number> {
  const { state } = mirror;
  const catalogue = new Catalogue(state);
  const removable = ({ time }: { time: number }): boolean => time <= before;
  // With its path, as a URL that is deleted and comes back may get another.
  const subjects = ({ url, path, source, entry }: JournalRecord): string[] => [
    `file ${url} ${path}`,
    ...(entry === undefined ? [] : [`entry ${source} ${entry}`]),
  ];
  const removed = await removeSuperseded(mirror, state.journal, signal, { subjects, removable });
  await forgetVersions(mirror, before, signal);
  await dropSuperseded(mirror, republish, signal, removable);
  await inSteps(catalogue.files.entries(), signal, (step) => {
    const gone = step.filter(([id, [url]]) => !catalogue.held(id, url));
    mirror.assertWritable();
    state.transaction(() => {
      for (const [id] of gone) catalogue.files.remove(id);
    });
  });
  return removed;
}

// Removes events that a later one has made unnecessary. Whoever reads on from any point still reaches the same state.
import { throwIfAborted } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import type { Mirror } from "../mirror/mirror.js";
import type { JournalRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import type { Table } from "../mirror/state/table.js";
import { Catalogue, type Event, isEntryEvent } from "./catalogue.js";
import { withheldSources } from "./publication.js";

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
  /** What a row speaks of. It stays while it is the last word on any of these. */
  subjects(row: V): string[];
  mayGo(row: V): boolean;
  /** In the transaction that removes some rows. */
  onRemoved?(): void;
}

/** Reads backwards, and resolves to how many rows it has removed. */
async function thin<V>(mirror: Mirror, table: Table<number, V>, signal: AbortSignal, rule: Rule<V>): Promise<number> {
  const scratch = new Scratch(mirror.scratchPath());
  const seen = scratch.table<string, 0>("seen");
  const isLastWord = (subject: string): boolean => {
    const key = digestOf(subject);
    if (seen.get(key) !== undefined) return false;
    seen.put(key, 0);
    return true;
  };
  let removed = 0;
  await inSteps(table.entries({ reverse: true }), signal, (step) => {
    const going = scratch.transaction(() =>
      step.filter(([, row]) => rule.subjects(row).filter(isLastWord).length === 0 && rule.mayGo(row)),
    );
    if (going.length === 0) return;
    mirror.assertWritable();
    mirror.state.transaction(() => {
      for (const [key] of going) table.remove(key);
      rule.onRemoved?.();
    });
    removed += going.length;
  }).finally(() => scratch.close());
  return removed;
}

export function dropSuperseded(
  mirror: Mirror,
  republish: string[] | undefined,
  signal: AbortSignal,
  mayGo: (event: Event) => boolean,
): Promise<number> {
  const catalogue = new Catalogue(mirror.state);
  const withheld = withheldSources(mirror.state, catalogue.head(), republish);
  const subjects = (event: Event): string[] => {
    // What the public cannot see supersedes nothing that it can.
    const scope = withheld.has(event.source) ? event.source : "";
    if (isEntryEvent(event)) return [`${scope} id ${event.id}`];
    return [`${scope} path ${event.path}`, ...(event.inEntry ? [] : [`${scope} id ${event.url}`])];
  };
  const onRemoved = (): void => {
    const head = catalogue.head();
    if (head) catalogue.save({ ...head, edition: head.edition + 1 });
  };
  return thin(mirror, catalogue.events, signal, { subjects, mayGo, onRemoved });
}

/** Of the rows from `before` or earlier. Resolves to how many the journal has lost. */
export async function compact(
  mirror: Mirror,
  republish: string[] | undefined,
  signal: AbortSignal,
  before: number,
): Promise<number> {
  const { state } = mirror;
  const catalogue = new Catalogue(state);
  const mayGo = ({ time }: { time: number }): boolean => time <= before;
  // With its path, as a URL that is deleted and comes back may get another.
  const subjects = ({ url, path, source, entry }: JournalRecord): string[] => [
    `file ${url} ${path}`,
    ...(entry === undefined ? [] : [`entry ${source} ${entry}`]),
  ];
  const removed = await thin(mirror, state.journal, signal, { subjects, mayGo });
  await dropSuperseded(mirror, republish, signal, mayGo);
  await inSteps(catalogue.files.entries(), signal, (step) => {
    const gone = step.filter(([id, [url]]) => !catalogue.held(id, url));
    mirror.assertWritable();
    state.transaction(() => {
      for (const [id] of gone) catalogue.files.remove(id);
    });
  });
  return removed;
}

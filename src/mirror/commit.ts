// The one way in which a mirror changes. For a group of operations:
//   1. their temporary files are made durable;
//   2. a transaction assigns the paths and stores the intent;
//   3. the files that will be overwritten are linked into the trash, and the links made durable;
//   4. the files are moved, and the directories made durable;
//   5. a transaction stores the records, the journal and the versions that have ended, and drops the intent.
// The intent is a write-ahead record of steps 3 to 5. A crash before it is stored leaves only temporary files.
// After that, `recover` does those steps again.
import { rmSync } from "node:fs";
import { sameHashes } from "../core/hashes.js";
import { findDamagedFiles, recordEvidence } from "./damage.js";
import type { Mirror } from "./mirror.js";
import type { Observation } from "./state/evidence.js";
import { Ledger } from "./state/ledger.js";
import type { LinkUpdate } from "./state/linked-items.js";
import type { Content, ItemRecord, JournalRecord, Resource, Retry } from "./state/records.js";
import type { State } from "./state/state.js";
import { keyOf } from "./state/table.js";
import type { Whereabouts } from "./state/versions.js";
import { makeDurable } from "./tree/durability.js";
import type { Move, MoveResult } from "./tree/moves.js";
import { findInTrash, unusedTrashStamp } from "./tree/trash.js";

/** Makes an operation a part of a compound item's change. `record` is stored with it; null removes the item's. */
export interface ItemNote {
  id: string;
  record?: ItemRecord | null;
  /** Journals the operation even if the bytes stay as they are. */
  announce?: boolean;
}

/** `url` is the key of a resource, or the id of a compound item. Any operation but `defer` takes it off the retry list. */
export type Operation = { url: string; source: number; entry?: ItemNote; links?: LinkUpdate } & (
  | {
      kind: "store";
      temp: string;
      preferredPath: string;
      content: Content;
      sets: number[];
      repair?: boolean;
      /** The bytes come from a held file. */
      reused?: boolean;
      /** The operation before this one removes the same URL, so that it gets a new path. */
      afterRemoval?: boolean;
    }
  | { kind: "adopt"; path: string; content: Content; sets: number[] }
  /** Changes the record of bytes that stay as they are. */
  | { kind: "amend"; changes: Partial<Omit<Resource, "id" | "url" | "path" | "seq">> }
  | { kind: "remove" }
  /** Changes no file: it only clears a retry, or stores an item's record. */
  | { kind: "settle" }
  | { kind: "defer"; retry: Retry }
);

export interface CommitResult {
  /** For each operation: what it did to the mirror, if anything, or why it failed. */
  outcomes: { change?: JournalRecord["change"]; failure?: string }[];
  displaced: MoveResult["displaced"];
}

/** An operation, worked out against the state. Steps are stored in the intent, so their fields are a stored format. */
interface Step {
  url: string;
  source: number;
  before?: Resource;
  after?: Resource;
  /** Its `temp` is relative to the directory of temporary files, so that the mirror may be moved. */
  move?: Move;
  change?: JournalRecord["change"];
  retry?: Retry;
  entry?: ItemNote;
  links?: LinkUpdate;
  failure?: string;
  /** Where the bytes of `before` are after the move. */
  whereabouts?: Whereabouts;
  /** What was wrong with the file of `before`, if that was not on record yet. */
  damage?: Observation;
}

interface Intent {
  /** The time in the names of its directories in the trash. */
  stamp: string;
  steps: Step[];
}

const lastCommit = new WeakMap<Mirror, Promise<unknown>>();

/** Another source may have listed or dropped the URL since this operation was planned. Its sets stay as they are now. */
function withOtherSources(state: State, operation: Operation): Operation {
  const isOwn = (set: number): boolean => state.sets.get(set)?.source === operation.source;
  const others = state.resource(operation.url)?.sets.filter((set) => !isOwn(set)) ?? [];
  if (operation.kind === "store" || operation.kind === "adopt") {
    return { ...operation, sets: [...others, ...operation.sets.filter(isOwn)] };
  }
  if (operation.kind === "remove" && others.length > 0)
    return { ...operation, kind: "amend", changes: { sets: others } };
  if (operation.kind !== "amend" || !operation.changes.sets) return operation;
  const sets = [...others, ...operation.changes.sets.filter(isOwn)];
  return { ...operation, changes: { ...operation.changes, sets, ...(sets.length > 0 && { keptFor: undefined }) } };
}

/** `isNew` says that the URL is known to have no record. */
function prepare(mirror: Mirror, operation: Operation, isNew: boolean, newId: () => number): Step {
  const { url, source } = operation;
  if (operation.kind === "settle") return { url, source };
  if (operation.kind === "defer") return { url, source, retry: operation.retry };
  const { placement, state } = mirror;
  const before = isNew || (operation.kind === "store" && operation.afterRemoval) ? undefined : state.resource(url);
  if (operation.kind === "remove" || operation.kind === "amend") {
    if (!before) return { url, source };
    const { path } = before;
    if (operation.kind === "remove") {
      placement.release(before.id, path);
      return { url, source, before, change: "deleted", move: { kind: "trash", path } };
    }
    const after = { ...before, ...operation.changes };
    const move: Move | undefined =
      after.mtime === before.mtime ? undefined : { kind: "touch", path, mtime: after.mtime };
    return { url, source, before, after, move };
  }
  const { content, sets } = operation;
  const id = before?.id ?? newId();
  let move: Move;
  if (operation.kind === "store") {
    const replaces = before && (operation.repair ? "damaged" : { length: before.length, mtime: before.mtime });
    const { afterRemoval, preferredPath } = operation;
    // The old file is still on disk, where `assign` would take it for the one to find again.
    const renamed = afterRemoval && placement.isFree(preferredPath);
    if (renamed) placement.reserve(id, preferredPath);
    const path = before?.path ?? (renamed ? preferredPath : placement.assign(id, url, preferredPath));
    move = { kind: "place", path, temp: operation.temp.slice(mirror.temporaries.length), replaces };
  } else {
    if (!before && !placement.isFree(operation.path)) return { url, source, failure: "another resource took its path" };
    if (!before) placement.reserve(id, operation.path);
    move = { kind: "touch", path: operation.path, mtime: content.mtime };
  }
  const after = Object.assign({ id, url, path: move.path, sets, seq: before?.seq ?? 0 }, content);
  const change = !before ? "created" : sameHashes(before.hashes, content.hashes) ? undefined : "updated";
  return { url, source, before, after, move, change };
}

/** Without a hash in common, an equal length and no copy in the trash show that only the algorithm has changed. */
function bytesInPlace(before: Resource, after: Resource | undefined): Whereabouts {
  const same = after && (sameHashes(before.hashes, after.hashes) ?? before.length === after.length);
  return same ? { sameAs: after.url } : {};
}

/** In a transaction: stores the outcome of the steps. A step that failed only gets its path assignment undone. */
function record(mirror: Mirror, steps: Step[], pruned: string[] = []): void {
  const { state, placement } = mirror;
  const ledger = new Ledger(state);
  // An entry keeps its old record if one of its files could not be moved.
  const broken = new Set(steps.filter(({ failure }) => failure !== undefined).map(({ entry }) => entry?.id));
  const retrying = state.retries.size > 0;
  for (const { url, source, before, after, change, retry, entry, links, failure, whereabouts } of steps) {
    if (retry) state.retries.put([source, keyOf(url)], retry);
    else if (failure === undefined) {
      if (retrying) state.retries.remove([source, keyOf(url)]);
      const subject = after ?? before;
      if (subject && (change || entry?.announce)) {
        const seq = ledger.log(change ?? "updated", subject, source, entry?.id);
        if (before)
          ledger.endVersion(before, after ? "updated" : "deleted", source, whereabouts ?? bytesInPlace(before, after));
        subject.seq = seq;
      }
      ledger.replace(before, after);
      if (links) state.linked.update(source, url, links);
      if (!entry || broken.has(entry.id)) continue;
      if (entry.record) state.entries.put([source, keyOf(entry.id)], entry.record);
      else if (entry.record === null) state.entries.remove([source, keyOf(entry.id)]);
    } else if (before) placement.reserve(before.id, before.path);
    else if (after) placement.release(after.id, after.path);
  }
  for (const directory of pruned) placement.release(undefined, directory);
  ledger.close();
  recordEvidence(state.evidence, steps);
  mirror.ownHashes.note(steps.filter(({ failure }) => failure === undefined));
}

async function carryOut(mirror: Mirror, { stamp, steps }: Intent): Promise<MoveResult["displaced"]> {
  const { root, state, temporaries } = mirror;
  const moves = steps.map(({ move }) => (move?.kind === "place" ? { ...move, temp: temporaries + move.temp } : move));
  const trash = `${mirror.trash}/${stamp}`;
  const replacing = moves.filter((move) => move?.kind === "place" && move.replaces);
  if (replacing.length > 0) {
    await makeDurable(mirror, await mirror.workers.run("backUpReplaced", { root, trash, moves: replacing }));
    mirror.assertWritable();
  }
  const result = await mirror.workers.run("applyMoves", { root, trash, moves });
  for (const [index, failure] of result.failures) (steps[index] as Step).failure = failure;
  await makeDurable(mirror, result.dirty);
  for (const step of steps) {
    if (step.before && step.change)
      step.whereabouts ??= findInTrash(
        mirror,
        stamp,
        step.before.path,
        step.after ? ["replaced", "damaged"] : ["deleted"],
      );
  }
  state.transaction(() => {
    record(mirror, steps, result.pruned);
    state.meta.remove("intent");
  });
  mirror.keptVersions.keepCommit(stamp);
  return result.displaced;
}

/** Applies operations on different URLs, in order. After a crash, either none of them has happened or all will. */
export function commit(mirror: Mirror, operations: readonly Operation[]): Promise<CommitResult> {
  // The state holds one intent at a time. So commits run one after another, and each first finishes any that failed.
  const run = (): Promise<CommitResult> => recover(mirror).then(() => commitAlone(mirror, operations));
  const result = lastCommit.get(mirror)?.then(run, run) ?? run();
  lastCommit.set(mirror, result);
  return result;
}

async function commitAlone(mirror: Mirror, operations: readonly Operation[]): Promise<CommitResult> {
  const { state } = mirror;
  const temps = operations.filter((operation) => operation.kind === "store").map(({ temp }) => temp);
  if (temps.length > 0) await makeDurable(mirror, [...temps, mirror.temporaries]);
  // Only a commit makes a record, so one that is missing now stays missing.
  const held = operations.map(({ url }) => state.resource(url));
  const damaged = await findDamagedFiles(mirror, operations, held);
  mirror.assertWritable();
  const intent: Intent = { stamp: unusedTrashStamp(mirror.trash, mirror.kept), steps: [] };
  const moving = state.transaction(() => {
    let lastId = state.counter("resource");
    const shared = state.sources.size > 1;
    const newId = (): number => ++lastId;
    intent.steps = operations.map((operation, index) => {
      const step = prepare(mirror, shared ? withOtherSources(state, operation) : operation, !held[index], newId);
      step.entry = operation.entry;
      step.links = operation.links;
      step.damage = damaged.get(operation.url);
      return step;
    });
    state.setCounter("resource", lastId);
    const moves = intent.steps.some((step) => step.move);
    if (moves) state.meta.put("intent", intent);
    else record(mirror, intent.steps);
    return moves;
  });
  const displaced = moving ? await carryOut(mirror, intent) : [];
  const outcomes = intent.steps.map(({ change, failure }, index) => {
    const operation = operations[index];
    if (failure !== undefined && operation?.kind === "store") rmSync(operation.temp, { force: true });
    return failure === undefined ? { change } : { failure };
  });
  return { outcomes, displaced };
}

/** The moves of a commit that is under way or was cut short. Any of them may have been made. */
export function unfinishedMoves(state: State): (Pick<Step, "url" | "before" | "after"> & { move: Move })[] {
  const { steps = [] } = (state.meta.get("intent") as Intent | undefined) ?? {};
  return steps.flatMap(({ move, ...step }) => (move ? { ...step, move } : []));
}

/** Finishes a commit that was cut short. */
export async function recover(mirror: Mirror): Promise<void> {
  const intent = mirror.state.meta.get("intent") as Intent | undefined;
  if (!intent) return;
  mirror.assertWritable();
  await carryOut(mirror, intent);
}

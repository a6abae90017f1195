// Plans one set: by its changes where they suffice, and otherwise by its listing with the changes laid over it.
// This file does the reading. `progress.ts` says what to read, and what the outcome means.
import type { Code } from "../../core/codes.js";
import type { Failure } from "../../core/reporter.js";
import type { SetResult } from "../../core/result.js";
import { formatDatetime } from "../../core/time.js";
import type {
  ChangeQuery,
  Changes,
  Checkpoint,
  Listing,
  OpenPackage,
  PackageOpener,
  Reading,
  ResourceSet,
} from "../../core/vocabulary.js";
import type { DocumentMemory } from "../../mirror/state/document-memory.js";
import type { Claim, Resource, SetRecord } from "../../mirror/state/records.js";
import { ChangeLog, type LastChange } from "./change-log.js";
import { ListingDiff } from "./listing-diff.js";
import type { Plan } from "./plan.js";
import * as progress from "./progress.js";
import { claimOfChange, claimOverListing } from "./resolve.js";

export interface PlanSettings {
  /** `baseline` compares with the listing even where the changes would do. `thorough` also trusts no memo. */
  mode: "cheapest" | "baseline" | "thorough";
  /** Milliseconds between baselines. */
  baselineEvery: number;
  /** Whether the caller applies portions. If not, there are none. */
  inPortions: boolean;
  openPackage: PackageOpener["open"];
  /** Whether a first baseline is sure to need every package, and so has no use for the copies of their manifests. */
  needsAllPackages: boolean;
}

/** A part of the plan that can be applied before the reading goes on, as its document has brought the bytes along. */
export interface Portion {
  set: SetRecord;
  kind: "snapshot" | "changes";
  document: string;
  /** Missing if the bytes are inline. */
  package?: OpenPackage;
  /** Whether all of the document had been applied before. */
  repeated?: boolean;
  /** In a baseline: to be told of each task that is done. */
  diff?: ListingDiff;
  /** Where to remember the document once it is applied. Missing if one before it has not been. */
  memory?: DocumentMemory;
  /** Set by the caller if nothing of it is left to do. */
  applied?: boolean;
}

export interface SetPlan extends Pick<SetResult, "method" | "reason"> {
  /** The set's record now, and as it is to be once the plan has been carried out. */
  before: SetRecord;
  after: SetRecord;
  failures: Failure<Code>[];
  /** How many documents could be read. */
  documents: number;
  /** Whether a whole listing was compared with the state. */
  compared?: boolean;
  /** How many entries of the listing were read. */
  listed?: number;
  /** Whether the listing was replaced while it was read, and should be read again. */
  shifted?: boolean;
  /** What has been learnt of the documents. */
  listing?: DocumentMemory;
  changes?: DocumentMemory;
}

type Steps<Outcome> = AsyncGenerator<Portion, Outcome>;
type Decide = (last: LastChange, resource: Resource | undefined) => Claim | undefined;

const NO_CHANGES: Changes = { documents: 0, failures: [] };

/** Takes a reading to its end, and yields what `atCheckpoint` makes of each of its checkpoints. */
async function* portionsOf<T>(reading: Reading<T>, atCheckpoint: (checkpoint: Checkpoint) => Steps<void>): Steps<T> {
  if (reading instanceof Promise) return await reading;
  try {
    for (;;) {
      const step = await reading.next();
      if (step.done) return step.value;
      yield* atCheckpoint(step.value);
    }
  } finally {
    await reading.return(undefined as T);
  }
}

export class SetPlanner {
  readonly #plan;
  readonly #set;
  readonly #record;
  readonly #settings;

  constructor(plan: Plan, set: ResourceSet, record: SetRecord, settings: PlanSettings) {
    this.#plan = plan;
    this.#set = set;
    this.#record = record;
    this.#settings = settings;
  }

  /** Adds to the plan what the set needs. */
  async *plan(): Steps<SetPlan> {
    const { readListing, readChanges, wholeHistory, url } = this.#set;
    const { mode, baselineEvery: every } = this.#settings;
    const changes = wholeHistory ? "history" : readChanges ? "recent" : "none";
    const reason = progress.whyBaseline(this.#record, { asked: mode !== "cheapest", changes, every, now: Date.now() });
    if (!readListing && wholeHistory && reason) return yield* this.#wholeHistory(reason);
    if (!readListing && !wholeHistory) {
      const message = `${url} offers changes but no Resource List, so the copy may be partial.`;
      this.#plan.context.reporter.warn("partial-copy", message);
      return { ...(await this.#incremental(yield* this.#newChanges())), reason: "the set offers only changes" };
    }
    if (reason) return yield* this.#byListing(reason);
    const read = yield* this.#newChanges({ stopAtGap: true });
    return read.changes.gap ? yield* this.#byListing(`there is a gap: ${read.changes.gap}`) : this.#incremental(read);
  }

  async *#wholeHistory(reason: string): Steps<SetPlan> {
    const read = yield* this.#newChanges({ baseline: true });
    const transition = progress.afterWholeHistory(this.#record, read.changes, Date.now());
    return { ...(await this.#incremental(read, transition)), method: "baseline", reason };
  }

  async *#byListing(reason: string): Steps<SetPlan> {
    const [plan, record] = [this.#plan, this.#record];
    const diff = new ListingDiff(plan, record.id, this.#settings.mode !== "thorough", this.#set.packagesOnly === true);
    const listing = yield* this.#readListing(diff);
    const unchanged = diff.allUnchanged && listing.failures.length === 0 && !progress.isOwed(record);
    const nothingNew = unchanged && !(yield* this.#gapHasClosed(listing));
    if (listing.documents > 0 && !nothingNew) return yield* this.#baseline(diff, listing, reason);
    if (listing.documents === 0 && record.baselineAt === undefined)
      return this.#outcome("baseline", reason, listing, { set: record });

    // The listing has nothing to add, but the changes may.
    const outcome = await this.#incremental(yield* this.#newChanges());
    outcome.failures.push(...listing.failures);
    if (!nothingNew) return this.#set.readChanges ? outcome : { ...outcome, method: "baseline", reason };
    plan.confirmedSets.add(record.id);
    return {
      ...outcome,
      method: "baseline",
      reason: `${reason}; the listing has not changed`,
      after: progress.afterUnchangedListing(outcome.after, Date.now()),
      documents: outcome.documents + listing.documents,
      listing: diff.memory,
    };
  }

  async *#baseline(diff: ListingDiff, listing: Listing, reason: string): Steps<SetPlan> {
    const record = this.#record;
    const whole = listing.failures.length === 0;
    await diff.replayUnchanged();
    const log = new ChangeLog(this.#plan, record, false);
    const overListing: Decide = (last, resource) => {
      // A doubt that ended with the resource gone is not settled in the listing's favour by having been seen before.
      const weighed = last.rivals && !resource?.sets.includes(record.id) ? { ...last, known: false } : last;
      const claim = claimOverListing(record.id, weighed, diff.versionOf(last.change.url, resource), listing, resource);
      if (claim && resource) diff.see(resource);
      return claim;
    };
    const changes = yield* this.#readChanges(log, progress.changesAfter(record, listing), overListing, diff);
    const outdated = progress.isListingOutdated(record, listing, changes);
    if (outdated) await diff.doubtDifferences();
    await log.addToPlan(overListing);
    if (whole) await diff.sweep(outdated || listing.shifted === true, listing.partial);

    const outcome = this.#outcome(
      "baseline",
      reason,
      listing,
      progress.afterBaseline(record, listing, changes, Date.now()),
    );
    if (changes.failures.length > 0) log.memory.unlearn();
    if (!listing.live) outcome.failures.push(...changes.failures);
    for (const { url, message } of listing.live ? changes.failures : []) {
      const warning = `${url}: ${message}. The listing is current, so nothing is missed.`;
      this.#plan.context.reporter.warn("changes-unreadable", warning);
    }
    const memory = { listing: diff.memory, changes: log.memory };
    return { ...outcome, ...memory, compared: whole, listed: diff.entries, shifted: listing.shifted && !listing.live };
  }

  async #incremental(
    { log, changes }: { log: ChangeLog; changes: Changes },
    transition = progress.afterChanges(this.#record, changes, this.#set.readListing !== undefined),
  ): Promise<SetPlan> {
    const { position } = this.#record;
    await log.addToPlan(this.#ifNew);
    // What comes after a document that failed must be read again with it, or its older changes would win.
    if (changes.failures.length > 0) log.memory.keepAsStored();
    const reason =
      position === undefined ? "changes are offered" : `changes are offered since ${formatDatetime(position)}`;
    return { ...this.#outcome("incremental", reason, changes, transition), changes: log.memory };
  }

  /** Whether changes that were missing after an unchanged listing can be had now, as from an archive that was down. */
  async *#gapHasClosed({ at }: Listing): Steps<boolean> {
    const record = this.#record;
    if (!progress.hasGap(record) || !this.#set.readChanges) return false;
    const noPackages = { preferContents: false, open: async () => undefined };
    const query = { since: at, coveredUntil: at, stopAtGap: true };
    const reading = this.#set.readChanges(new ChangeLog(this.#plan, record, true), noPackages, query);
    const changes = yield* portionsOf(reading, async function* () {});
    if (changes.gap && progress.stateOf(record) === "awaiting-listing")
      this.#plan.context.reporter.warn("changes-incomplete", progress.gapWarning(record, changes.gap));
    return progress.isUnbroken(changes);
  }

  async *#newChanges(more?: ChangeQuery): Steps<{ log: ChangeLog; changes: Changes }> {
    const record = this.#record;
    const log = new ChangeLog(this.#plan, record, this.#settings.mode !== "thorough" || more?.baseline === true);
    const query = { since: record.position, coveredUntil: progress.coveredUntil(record), ...more };
    return { log, changes: yield* this.#readChanges(log, query, this.#ifNew) };
  }

  #readListing(diff: ListingDiff): Steps<Listing> {
    const set = this.#record;
    const { inPortions, needsAllPackages, openPackage: open } = this.#settings;
    const preferContents = !(needsAllPackages && set.baselineAt === undefined);
    const mostlyNew = set.baselineAt === undefined || this.#plan.context.state.totalsOf(set.id).files === 0;
    const reading = this.#set.readListing?.(
      diff,
      { preferContents, open },
      { applying: inPortions, mostlyNew, position: set.position },
    ) as Reading<Listing>;
    return portionsOf(reading, async function* (checkpoint) {
      // Changes that we have applied may be newer than this package.
      const outdated = (checkpoint.package?.item.from ?? Number.POSITIVE_INFINITY) < (set.position ?? Number.NaN);
      if (inPortions && !outdated) yield { ...checkpoint, set, kind: "snapshot", diff, memory: diff.memory };
    });
  }

  /** `diff` is given in a baseline. */
  #readChanges(log: ChangeLog, query: ChangeQuery, decide: Decide, diff?: ListingDiff): Steps<Changes> {
    const set = this.#record;
    const { inPortions, openPackage } = this.#settings;
    // A document may be remembered ahead of the others only if all that came before it has been applied.
    let unbroken = !diff;
    let checkpoints = 0;
    const open: PackageOpener["open"] = (item, known) =>
      openPackage(item, known).catch((error) => {
        unbroken = false;
        throw error;
      });
    const reading = this.#set.readChanges?.(log, { preferContents: !inPortions, open }, query);
    return portionsOf(reading ?? Promise.resolve(NO_CHANGES), async function* (checkpoint) {
      if (!inPortions) return;
      unbroken &&= log.documentsRead === ++checkpoints;
      const { repeated } = log;
      if (!repeated) await log.addToPlan(decide);
      const portion: Portion = {
        ...checkpoint,
        set,
        kind: "changes",
        repeated,
        diff,
        memory: unbroken ? log.memory : undefined,
      };
      yield portion;
      unbroken &&= portion.applied === true;
    });
  }

  readonly #ifNew: Decide = (last, resource) => {
    if (last.known && this.#settings.mode !== "thorough") return undefined;
    if (!resource && last.change.deleted) this.#noteUnknownDeletion(last);
    return claimOfChange(this.#record.id, last, resource, this.#record.position);
  };

  /** Some Sources announce deletions under other URLs than they published. Without a listing, unknown URLs are usual. */
  #noteUnknownDeletion({ change: { url, latest, current }, known, several }: LastChange): void {
    const old = latest !== undefined && latest <= (this.#record.position ?? latest);
    if (known || several || old || current || !this.#set.readListing || this.#plan.task(url)) return;
    this.#plan.context.reporter.warn(
      "unknown-deletion",
      `${url} is announced as deleted, but is not in the mirror. If the Source means another URL, the next baseline removes that file.`,
    );
  }

  #outcome(method: SetPlan["method"], reason: string, read: Changes | Listing, next: progress.Transition): SetPlan {
    if (next.warning) this.#plan.context.reporter.warn("changes-incomplete", next.warning);
    const failures = next.failure ? [...read.failures, next.failure] : [...read.failures];
    return { method, reason, before: this.#record, after: next.set, failures, documents: read.documents };
  }
}

// Plans one set: by its changes where they suffice, and otherwise by its listing with the changes laid over it.
import type { Failure } from "../../core/reporter.js";
import { formatDuration } from "../../core/text.js";
import { DAY, formatDatetime, latestOf } from "../../core/time.js";
import type { Changes, Listing, PackageOpener, ResourceSet } from "../../core/vocabulary.js";
import type { Claim, Resource, SetRecord } from "../../mirror/state/records.js";
import type { SourceContext } from "../context.js";
import { DEFAULT_BASELINE_EVERY } from "../options.js";
import { EarlyUnpacking } from "../packages/early-unpacking.js";
import type { SetResult } from "../result.js";
import type { Transfer } from "../transfer/transfer.js";
import { inBatches } from "./batches.js";
import { ChangeLog, type LastChange } from "./change-log.js";
import { ListingDiff } from "./listing-diff.js";
import type { DocumentMemory } from "./memory.js";
import type { Plan } from "./plan.js";
import { claimOfChange, claimOverListing } from "./resolve.js";

/** `asked`: a baseline, with a look at the disk. `thorough`: a baseline that takes no document for unchanged. */
export type Mode = "cheapest" | "asked" | "thorough";

export interface Manner {
  mode: Mode;
  /** With it, a package that must be downloaded to be read is unpacked there and then. Without it, no file changes. */
  transfer?: Transfer;
}

export interface SetPlan extends Pick<SetResult, "method" | "reason"> {
  /** The set's record now, and as it is to be once the plan has been carried out. */
  before: SetRecord;
  after: SetRecord;
  failures: Failure[];
  /** How many documents could be read. */
  documents: number;
  /** Resources of a listing that was not even compared, as it had not changed. */
  unchanged: number;
  /** Whether a whole listing was compared with the state. */
  compared?: boolean;
  /** How many entries of the listing were read. */
  listed?: number;
  /** Whether the listing should be read again at once. */
  shifted?: boolean;
  listing?: DocumentMemory;
  changes?: DocumentMemory;
}

const NO_CHANGES: Changes = { documents: 0, failures: [] };
const NO_PACKAGES: PackageOpener = { preferContents: false, open: async () => false };

function isUnbroken({ gap, failures, documents }: Changes): boolean {
  return gap === undefined && failures.length === 0 && documents > 0;
}

class Follower {
  readonly #context;
  readonly #plan;
  readonly #set;
  readonly #record;
  readonly #mode;
  readonly #early;

  constructor(context: SourceContext, plan: Plan, set: ResourceSet, record: SetRecord, { mode, transfer }: Manner) {
    this.#early = new EarlyUnpacking(context, plan, record, transfer);
    this.#context = context;
    this.#plan = plan;
    this.#set = set;
    this.#record = record;
    this.#mode = mode;
  }

  async follow(): Promise<SetPlan> {
    const { readListing, url } = this.#set;
    if (!readListing) {
      const message = `${url} offers changes but no Resource List, so the copy may be partial.`;
      this.#context.reporter.warn("partial-copy", message);
      return this.#incremental(await this.#readChanges(), "the set offers only changes");
    }
    let reason = this.#whyBaseline();
    const read = reason === undefined ? await this.#readChanges(true) : undefined;
    if (read && !read.changes.gap) return this.#incremental(read, this.#since());
    reason ??= `there is a gap: ${read?.changes.gap}`;

    const diff = new ListingDiff(
      this.#context,
      this.#plan,
      this.#record.id,
      this.#mode !== "thorough",
      this.#set.packagesOnly === true,
    );
    const listing = await readListing(diff, this.#early.forListing(diff));
    const unchanged = diff.allUnchanged && listing.failures.length === 0 && !this.#record.baselineDue;
    const nothingNew = unchanged && !(await this.#gapHasClosed(listing));
    if (listing.documents > 0 && !nothingNew) return this.#baseline(diff, listing, reason);
    if (listing.documents === 0 && this.#record.baselineAt === undefined)
      return this.#outcome("baseline", reason, listing);

    // The listing has nothing to add, but the changes may.
    const outcome = await this.#incremental(await this.#readChanges(), this.#since());
    outcome.failures.push(...listing.failures);
    if (!nothingNew) return this.#set.readChanges ? outcome : { ...outcome, method: "baseline", reason };
    if (this.#mode === "asked") await diff.checkDisk();
    this.#plan.confirmSet(this.#record.id);
    return {
      ...outcome,
      method: "baseline",
      reason: `${reason}; the listing has not changed`,
      after: { ...outcome.after, baselineAt: Date.now() },
      documents: outcome.documents + listing.documents,
      unchanged: this.#context.mirror.state.totalsOf(this.#record.id).files,
      listing: diff.memory,
    };
  }

  #whyBaseline(): string | undefined {
    const { baselineAt, baselineBy, baselineDue, holeUntil, followed } = this.#record;
    const every = this.#context.options.baselineEvery ?? DEFAULT_BASELINE_EVERY;
    if (baselineDue === "selection") return "the selection has changed";
    if (baselineDue) return "the last one was not finished";
    if (baselineAt === undefined) return "this is the first sync";
    if (this.#mode !== "cheapest") return "it was asked for";
    if (!this.#set.readChanges) return "the set offers no changes";
    if (!followed) return "none of its changes have been read yet";
    if (holeUntil !== undefined) return "some changes were lost";
    if (baselineBy !== undefined) return "the last listing was older than the changes";
    const age = Date.now() - baselineAt;
    return age >= every || age < -DAY ? `one is due every ${formatDuration(every)}` : undefined;
  }

  /** Whether changes that were missing after an unchanged listing can be had now, as from an archive that was down. */
  async #gapHasClosed({ at }: Listing): Promise<boolean> {
    const { holeUntil, baselineBy } = this.#record;
    if (holeUntil === undefined && baselineBy === undefined) return false;
    const log = new ChangeLog(this.#context, this.#plan, this.#record, true);
    const changes = await this.#set.readChanges?.(log, NO_PACKAGES, { since: at, floor: at, stopAtGap: true });
    if (changes?.gap && holeUntil === undefined) this.#warnOfGap(changes.gap);
    return changes !== undefined && isUnbroken(changes);
  }

  #since(): string {
    const { position } = this.#record;
    return position === undefined ? "changes are offered" : `changes are offered since ${formatDatetime(position)}`;
  }

  async #readChanges(stopAtGap = false): Promise<{ log: ChangeLog; changes: Changes }> {
    const { position, floor } = this.#record;
    const log = new ChangeLog(this.#context, this.#plan, this.#record, this.#mode !== "thorough");
    const opener = this.#early.forChanges(log, () => this.#applyNew(log));
    return {
      log,
      changes: (await this.#set.readChanges?.(log, opener, { since: position, floor, stopAtGap })) ?? NO_CHANGES,
    };
  }

  async #incremental({ log, changes }: { log: ChangeLog; changes: Changes }, reason: string): Promise<SetPlan> {
    const { position, holeUntil } = this.#record;
    await this.#applyNew(log);
    const outcome = this.#outcome("incremental", reason, changes);
    const { after, failures } = outcome;
    const { url, readListing } = this.#set;
    after.position = latestOf(position, changes.until);
    after.followed ||= changes.documents > 0;
    // What comes after a document that failed must be read again with it, or its older changes would win.
    if (changes.failures.length === 0) outcome.changes = log.memory;
    if (!readListing) after.baselineDue = undefined;
    if (changes.gap && changes.failures.length > 0) return outcome;
    if (changes.gap && !readListing) {
      failures.push({ url, code: "gap", message: `${changes.gap}, and there is no Resource List to make up for them` });
    } else if (changes.gap && changes.resumesAt === undefined) this.#reportGap(outcome, changes.gap, changes.gone);
    else if (changes.gap || holeUntil !== undefined) {
      this.#noteHole(outcome, latestOf(holeUntil, changes.resumesAt));
    }
    return outcome;
  }

  async #baseline(diff: ListingDiff, listing: Listing, reason: string): Promise<SetPlan> {
    const { id, position, followed, holeUntil, baselineBy } = this.#record;
    const { at } = listing;
    const whole = listing.failures.length === 0;
    await diff.replayUnchanged();

    const floor = at ?? listing.notBefore;
    const log = new ChangeLog(this.#context, this.#plan, this.#record, false);
    const query = { since: at, floor: floor === undefined ? undefined : Math.min(floor, position ?? floor) };
    const overlay = (): Promise<void> =>
      this.#apply(log, (last, resource) => {
        // A doubt that ended with the resource gone is not settled in the listing's favour by having been seen before.
        const weighed = last.rivals && !resource?.sets.includes(id) ? { ...last, known: false } : last;
        const claim = claimOverListing(id, weighed, diff.versionOf(last.change.url, resource), listing, resource);
        if (claim && resource) diff.see(resource);
        return claim;
      });
    const changes =
      (await this.#set.readChanges?.(log, this.#early.forChanges(log, overlay, diff), query)) ?? NO_CHANGES;
    const unread = changes.failures.length > 0;
    // We may hold changes that are newer than the listing and no longer offered.
    const outdated =
      position !== undefined &&
      (at === undefined ? unread : at < position && (unread || changes.gap !== undefined || changes.documents === 0));
    if (outdated) await diff.doubtDifferences();
    await overlay();
    if (whole) await diff.sweep(outdated || listing.shifted === true);
    if (this.#mode === "asked") await diff.checkDisk();

    const outcome = this.#outcome("baseline", reason, listing);
    const { after } = outcome;
    after.position = latestOf(at, changes.until, outdated || unread ? position : undefined);
    after.floor = floor;
    after.baselineAt = Date.now();
    after.baselineBy = undefined;
    after.baselineDue = whole ? undefined : "unfinished";
    after.followed = followed || changes.documents > 0;
    after.holeUntil = undefined;
    // A listing made for our request leaves no changes to miss.
    if (!listing.live) outcome.failures.push(...changes.failures);
    for (const { url, message } of listing.live ? changes.failures : []) {
      this.#context.reporter.warn(
        "changes-unreadable",
        `${url}: ${message}. The listing is current, so nothing is missed.`,
      );
    }
    const lostUntil = latestOf(
      holeUntil,
      position !== undefined && position < (changes.resumesAt ?? 0) ? changes.resumesAt : undefined,
    );
    const incomplete = !listing.live && !isUnbroken(changes);
    const missed = changes.gap && (changes.resumesAt ?? Number.POSITIVE_INFINITY) > (position ?? 0);
    if (incomplete && at !== undefined && at < (lostUntil ?? at)) this.#noteHole(outcome, lostUntil);
    else if (incomplete && (missed || baselineBy !== undefined)) {
      const renewed = at !== undefined && at > (position ?? Number.NEGATIVE_INFINITY);
      if (changes.gap) this.#reportGap(outcome, changes.gap, changes.gone && !renewed);
      // With a newer listing and still no changes, it has become a set without them.
      if (changes.gone && renewed) after.followed = changes.documents > 0;
      // The next listing will fill the gap, so each run looks for it.
      after.baselineBy = Date.now();
    }
    const memory = { listing: diff.memory, changes: unread ? log.memory.unlearn() : log.memory };
    return { ...outcome, ...memory, compared: whole, listed: diff.entries, shifted: listing.shifted && !listing.live };
  }

  #applyNew(log: ChangeLog): Promise<void> {
    const { id, position } = this.#record;
    return this.#apply(log, (last, resource) => {
      if (last.known && this.#mode !== "thorough") return undefined;
      if (!resource && last.change.deleted) this.#noteUnknownDeletion(last);
      return claimOfChange(id, last, resource, position);
    });
  }

  /** DSpace announces deletions under other URLs than it published. Without a listing, unknown URLs are to be expected. */
  #noteUnknownDeletion({ change: { url, latest }, known, several }: LastChange): void {
    const old = latest !== undefined && latest <= (this.#record.position ?? latest);
    if (known || several || old || !this.#set.readListing || this.#plan.task(url)) return;
    this.#context.reporter.warn(
      "unknown-deletion",
      `${url} is announced as deleted, but was not held. If another URL is meant, that file stays until a listing lacks it.`,
    );
  }

  #noteHole({ after, failures }: SetPlan, until = 0): void {
    const lost = `changes before ${formatDatetime(until)} were withdrawn, or cannot be read`;
    after.holeUntil = until;
    failures.push({
      url: this.#set.url,
      code: "gap",
      message: `${lost}. A later sync makes up for them, once the Source renews its listing`,
    });
  }

  /** Changes that we followed and that answer 404 leave the mirror behind, where others may never have been there. */
  #reportGap({ failures }: SetPlan, gap: string, gone?: boolean): void {
    const message = `${gap}. A later sync catches up, once it is back or the Source renews its listing`;
    if (gone && this.#record.followed) failures.push({ url: this.#set.url, code: "gap", message });
    else this.#warnOfGap(gap);
  }

  #warnOfGap(gap: string): void {
    const message = `${this.#set.url}: ${gap}. The copy may lack changes made after the Source's listing.`;
    this.#context.reporter.warn("changes-incomplete", message);
  }

  #apply(
    log: ChangeLog,
    decide: (last: LastChange, resource: Resource | undefined) => Claim | undefined,
  ): Promise<void> {
    const { mirror, options } = this.#context;
    return inBatches(this.#plan.scratch, options.signal, log.drain(), (last) => {
      const { url, time } = last.change;
      const resource = mirror.state.resource(url);
      const claim = decide(last, resource);
      if (!claim) return;
      // Today's resource can settle no doubt about the past.
      if (this.#context.source.asOf !== undefined) claim.doubt = undefined;
      claim.repair = this.#plan.claimOf(url, claim.set)?.repair;
      this.#plan.want(url, claim, resource, { stage: "change", time, position: last.position });
    });
  }

  #outcome(method: SetPlan["method"], reason: string, { failures, documents }: Changes | Listing): SetPlan {
    const before = this.#record;
    return { method, reason, before, after: { ...before }, failures: [...failures], documents, unchanged: 0 };
  }
}

/** Adds to `plan` what one set needs. */
export function follow(
  context: SourceContext,
  plan: Plan,
  set: ResourceSet,
  record: SetRecord,
  manner: Manner,
): Promise<SetPlan> {
  return new Follower(context, plan, set, record, manner).follow();
}

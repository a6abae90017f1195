// The files on disk against their records.
import { lstatSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, errorMessage, isFileFault } from "../core/errors.js";
import { algorithmsOf, type Digests, formatHashes, type Measured, sameHashes } from "../core/hashes.js";
import { formatCount } from "../core/text.js";
import { hashesToShow } from "../mirror/damage.js";
import { inBatches } from "../mirror/state/batches.js";
import type { Resource } from "../mirror/state/records.js";
import { WHOLE_MIRROR } from "../mirror/state/state.js";
import { keyOf } from "../mirror/state/table.js";
import { revive } from "../mirror/threads/thread.js";
import type { Fault, FileToHash } from "../mirror/threads/worker.js";
import { sameMtime, Tree } from "../mirror/tree/files.js";
import { maxOpenFiles } from "../mirror/tree/platform.js";
import { dropLapsedMarks } from "../query/verification.js";
import { addDigests, algorithmsFor, digestsOf } from "./algorithms.js";
import { type Audit, isAudited, partsOf } from "./context.js";
import { describe } from "./findings.js";
import { Outcomes } from "./outcomes.js";
import type { Finding } from "./result.js";

/** Enough work under way that no thread waits for this one, and little enough that a kill loses little. */
const WINDOW = { files: 2048, bytes: 256_000_000, leastFiles: 32 };
/** A thread is given this many files at once, or as many as have this many bytes. */
const JOB = { files: 64, bytes: 1_000_000 };
/**
 * The threads together hold at most this many files open to read them ahead, and this share of what the process may
 * have open beyond a reserve.
 */
const READ_AHEAD = { files: 128, shareOfLimit: 1 / 4, reserve: 64 };
/** Verifications are recorded when they fill a group, and this often. */
const RECORD_MILLISECONDS = 2000;
const UNFOLLOWED = "No source lists it any more, so it cannot be fetched. Restore it from a backup, or use --ignore.";

type Damage = Pick<Finding, "kind" | "expected" | "actual" | "note"> & {
  /** Nothing but the modification time differs, so the bytes may still be right. */
  onlyTime?: boolean;
};

class FixityCheck {
  readonly #audit;
  readonly #tree;
  readonly #readAhead = Math.min(
    READ_AHEAD.files,
    Math.max(maxOpenFiles() - READ_AHEAD.reserve, 0) * READ_AHEAD.shareOfLimit,
  );
  #total: number | undefined;
  #totalBytes: number | undefined;
  readonly #outcomes;
  /** The files for the next job. */
  #gathered = { resources: [] as Resource[], bytes: 0 };
  readonly #running = { files: 0, bytes: 0 };
  #wake: (() => void) | undefined;
  #failure: { error: unknown } | undefined;

  constructor(audit: Audit) {
    this.#audit = audit;
    this.#tree = new Tree(audit.mirror.root);
    this.#outcomes = new Outcomes(audit);
  }

  async run(): Promise<void> {
    const { mirror, options, result, stop } = this.#audit;
    const [owner = WHOLE_MIRROR] = options.url === undefined ? [] : this.#audit.parts.keys();
    const { files, bytes } = mirror.state.totalsOf(owner);
    if (!options.slice) [this.#total, this.#totalBytes] = [files, options.quick ? undefined : bytes];
    const resources = options.budget === undefined ? this.#inScope() : await this.#oldestFirst();
    const timer = setInterval(() => this.#guarded(() => this.#outcomes.store()), RECORD_MILLISECONDS);
    const stopGrowing = mirror.workers.growWhileWaiting("reading");
    let started = 0;
    try {
      for (const resource of resources) {
        if (stop.aborted || this.#failure) break;
        if (resource) this.#start(resource);
        while (this.#full(1)) await this.#drained();
        if (++started % 256 === 0) await yieldToEvents();
      }
      this.#send();
    } finally {
      // Also after a failure, as a thread must not be ended while its job loads an addon.
      while (this.#running.files > 0) await this.#drained();
      clearInterval(timer);
      await stopGrowing();
    }
    if (this.#failure) throw this.#failure.error;
    this.#outcomes.store();
    if (mirror.writable) dropLapsedMarks(mirror.state);
    if (options.budget !== undefined) result.unchecked = (this.#total ?? 0) - result.checked;
  }

  /** Undefined stands for a resource that is passed over, so that the caller can pause. */
  *#inScope(): Generator<Resource | undefined> {
    const audit = this.#audit;
    for (const resource of (audit.asFound ?? audit.mirror.state.resources).values()) {
      const audited = isAudited(audit, resource);
      if (!audited) this.#outcomes.unverified(resource);
      yield audited ? resource : undefined;
    }
  }

  async #oldestFirst(): Promise<Iterable<Resource | undefined>> {
    const { mirror, scratch, options, asFound } = this.#audit;
    const queue = scratch.table<[verified: number, id: number], string>("queue");
    const timeOf = mirror.state.verifications.reader();
    await inBatches(scratch, options.signal, this.#inScope(), (resource) => {
      if (!resource) return;
      // Known damage goes first, or a budget would hide it until its turn came round again.
      queue.put([this.#outcomes.wasDamaged(resource) ? 0 : timeOf(resource), resource.id], keyOf(resource.url));
    });
    this.#total = queue.size;
    return (function* () {
      for (const key of queue.values()) yield (asFound ?? mirror.state.resources).get(key);
    })();
  }

  #full(share: number): boolean {
    const { files, bytes } = this.#running;
    return files >= WINDOW.files * share || (bytes >= WINDOW.bytes * share && files >= WINDOW.leastFiles);
  }

  /** Resolves when there is room for many files, as they are cheaper to send to the threads together. */
  #drained(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #start(resource: Resource): void {
    if (!this.#tree.reaches(resource.path)) this.#conclude(resource, this.#outOfReach(resource));
    else if (this.#audit.options.quick) this.#conclude(resource, this.#glance(resource));
    else {
      const gathered = this.#gathered;
      gathered.bytes += resource.length;
      if (gathered.resources.push(resource) >= JOB.files || gathered.bytes >= JOB.bytes) this.#send();
    }
  }

  #send(): void {
    const { resources, bytes } = this.#gathered;
    if (resources.length === 0) return;
    this.#gathered = { resources: [], bytes: 0 };
    this.#running.files += resources.length;
    this.#running.bytes += bytes;
    void this.#read(resources, bytes)
      .catch((error) => {
        this.#failure ??= { error };
      })
      .then(() => {
        this.#running.files -= resources.length;
        this.#running.bytes -= bytes;
        if (!this.#full(0.75)) this.#wake?.();
      });
  }

  async #read(resources: Resource[], bytes: number): Promise<void> {
    const { root, workers, writable } = this.#audit.mirror;
    const recorded = resources.map(digestsOf);
    const files = resources.map(
      ({ path, length }, index): FileToHash => [path, algorithmsFor(recorded[index] as Digests, length, writable)],
    );
    const ahead = Math.floor(this.#readAhead / workers.size);
    const outcomes = await workers.run("hashFiles", { root, files, ahead }, bytes);
    for (const [index, resource] of resources.entries()) {
      const hashes = recorded[index] as Digests;
      let found = outcomes[index] as Measured | Fault;
      if ("hashes" in found && !sameHashes(hashes, found.hashes)) found = await this.#withAll(hashes, resource, found);
      if ("hashes" in found) this.#conclude(resource, this.#weigh(resource, hashes, found), found.length);
      else if (found.code !== "interrupted") this.#conclude(resource, this.#fault(resource, revive(found)));
    }
  }

  /** A file that is wrong is read once more, so that its finding shows every hash on record. */
  async #withAll(recorded: Digests, { path }: Resource, first: Measured): Promise<Measured | Fault> {
    const { root, workers } = this.#audit.mirror;
    const algorithms = algorithmsOf(recorded).filter((algorithm) => !(algorithm in first.hashes));
    if (algorithms.length === 0) return first;
    const outcomes = await workers.run("hashFiles", { root, files: [[path, algorithms]] }, first.length);
    const again = outcomes[0] as Measured | Fault;
    return "hashes" in again ? { ...first, hashes: { ...again.hashes, ...first.hashes } } : again;
  }

  #weigh(resource: Resource, recorded: Digests, { length, hashes }: Measured): Damage | undefined {
    if (length === resource.length && sameHashes(recorded, hashes)) {
      this.#outcomes.intact(resource, addDigests(resource, hashes));
      return undefined;
    }
    const note =
      length === resource.length
        ? undefined
        : `It has ${formatCount(length)} bytes instead of ${formatCount(resource.length)}.`;
    return { kind: "corrupt", ...hashesToShow(resource.hashes, recorded, hashes), note };
  }

  #glance(resource: Resource): Damage | undefined {
    try {
      const stats = lstatSync(`${this.#audit.mirror.root}/${resource.path}`);
      if (!stats.isFile()) return this.#fault(resource, { code: "EISDIR" });
      if (stats.size === resource.length && sameMtime(stats.mtimeMs, resource.mtime)) return undefined;
      const expected = describe({ hashes: {}, length: resource.length, lastmod: resource.mtime });
      return {
        kind: "corrupt",
        onlyTime: stats.size === resource.length,
        expected,
        actual: describe({ hashes: {}, length: stats.size, lastmod: stats.mtimeMs }),
      };
    } catch (error) {
      return this.#fault(resource, error);
    }
  }

  /** A directory on the way is gone, is a link, or cannot be entered. */
  #outOfReach(resource: Resource): Damage {
    try {
      lstatSync(`${this.#audit.mirror.root}/${resource.path}`);
    } catch (error) {
      return this.#fault(resource, error);
    }
    return { ...this.#fault(resource, { code: "ENOENT" }), note: "A symbolic link has replaced its directory." };
  }

  #fault(resource: Resource, error: unknown): Damage {
    const code = errorCode(error) ?? "";
    const expected = formatHashes(resource.hashes);
    if (/^(ENOENT|ENOTDIR)$/.test(code)) return { kind: "missing", expected, actual: null };
    if (/^(ELOOP|EISDIR|ENXIO)$/.test(code)) return { kind: "unreadable", expected, actual: "not a regular file" };
    if (!isFileFault(error)) throw error;
    return { kind: "unreadable", expected, actual: errorMessage(error).replace(/, \w+( '.*')?$/s, "") };
  }

  #conclude(resource: Resource, damage: Damage | undefined, bytesRead = 0): void {
    const { options, result, reporter, asFound } = this.#audit;
    if (damage && asFound?.changedMeanwhile(resource)) return;
    for (const counts of [result, ...partsOf(this.#audit, resource)]) {
      counts.checked++;
      counts.bytes += bytesRead;
      counts[resource.ownHash && !resource.vouched ? "ownHash" : "vouched"]++;
      if (resource.advertised) counts.flagged++;
      if (!damage) counts.intact++;
    }
    if (damage || options.quick) this.#outcomes.unverified(resource);
    if (damage) this.#report(resource, damage);
    const { checked: done, bytes } = result;
    reporter.progress({ phase: "verify", done, total: this.#total, bytes, totalBytes: this.#totalBytes });
  }

  #report(resource: Resource, { kind, expected, actual, onlyTime, ...damage }: Damage): void {
    const { mirror, findings } = this.#audit;
    const { url, path } = resource;
    const sources = resource.sets.flatMap((set) => mirror.state.sets.get(set)?.source ?? []);
    const note = [damage.note, sources.length === 0 && UNFOLLOWED].filter(Boolean).join(" ") || undefined;
    findings.put({
      finding: { kind, url, path, expected, actual, repaired: false, note },
      sources,
      damage: true,
      onlyTime,
    });
    if (!onlyTime) this.#outcomes.damaged(resource);
  }

  #guarded(work: () => void): void {
    try {
      work();
    } catch (error) {
      this.#failure ??= { error };
    }
  }
}

/** Checks the held files until `audit.stop`, and records when each was found intact, or that it is damaged. */
export function checkFixity(audit: Audit): Promise<void> {
  return new FixityCheck(audit).run();
}

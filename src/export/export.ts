// A checked copy of a mirror. Nothing is noted of how far it has come: a run that resumes reads what is there, and
// keeps each file that matches its record. So no crash can leave a wrong note.

import { mkdirSync } from "node:fs";
import type { Code } from "../core/codes.js";
import { classify, errorCode, errorMessage, RsmirrorError, throwIfAborted, usageError } from "../core/errors.js";
import { ahead, unwrap } from "../core/parallel.js";
import { type Failure, Reporter } from "../core/reporter.js";
import { MAX_LISTED } from "../core/result.js";
import { quoted, shellWord } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import { typedUrl } from "../core/url.js";
import { Mirror } from "../mirror/mirror.js";
import { inBatches } from "../mirror/state/batches.js";
import { shownUrl, type Totals } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { keyOf } from "../mirror/state/table.js";
import { peek } from "../mirror/tree/files.js";
import { Bag, PAYLOAD, payloadPath, TAG_FILES } from "./bag.js";
import { type Copied, Copier, type Fault } from "./copy.js";
import { type Condition, Destination } from "./destination.js";
import { checkExportOptions, type ExportOptions, type ExportResult } from "./options.js";
import { Snapshot, type SnapshotFile } from "./snapshot.js";

const AT_ONCE = 256;
const GROUP = 2000;

interface Job {
  mirror: Mirror;
  options: ExportOptions;
  scratch: Scratch;
  snapshot: Snapshot;
  destination: Destination;
  condition: Condition;
  reporter: Reporter;
  result: ExportResult;
  /** From a path in the mirror to that in the export. */
  pathOf(path: string): string;
}

function fail({ result, reporter }: Job, failure: Failure<Code>): void {
  // Whatever the result has no room for is still named.
  if (result.failed++ < MAX_LISTED) result.failures.push(failure);
  else reporter.info(`failed: ${failure.url}: ${failure.message}`);
}

async function measure({ snapshot, reporter }: Job): Promise<Totals> {
  const totals = { files: 0, bytes: 0 };
  for await (const { content } of snapshot.files()) {
    totals.bytes += content?.length ?? 0;
    reporter.progress({ phase: "read", done: ++totals.files, bytes: 0 });
  }
  return totals;
}

/** Refuses a directory with anything in it that we cannot have written. Resolves to the files that are ours and unwanted. */
async function inspect(job: Job): Promise<Iterable<string>> {
  const { scratch, snapshot, destination, condition, options, pathOf } = job;
  const isWanted = scratch.table<string, boolean>("paths");
  const unwanted = scratch.table<string, string>("unwanted");
  const mark = (paths: Iterable<string>, wanted: boolean): Promise<void> =>
    inBatches(scratch, options.signal, paths, (path) => isWanted.put(keyOf(pathOf(path)), wanted));
  if (condition === "unfinished") await mark(snapshot.everyPath(), false);
  const group: string[] = [];
  for await (const { path } of snapshot.files()) if (group.push(path) >= GROUP) await mark(group.splice(0), true);
  await mark(group, true);
  await inBatches(scratch, options.signal, destination.contents(), (path) => {
    const wanted = (options.format === "bagit" && TAG_FILES.includes(path)) || isWanted.get(keyOf(path));
    if (wanted === undefined || !peek(`${destination.root}/${path}`)?.isFile())
      throw destination.refusal(`something else, such as ${quoted(path)}`);
    if (!wanted) unwanted.put(keyOf(path), path);
  });
  return unwanted.values();
}

async function copyAll(job: Job, totals: Totals, bag: Bag | undefined): Promise<void> {
  const { mirror, options, snapshot, destination, condition, reporter, result, pathOf } = job;
  const copier = new Copier(mirror, snapshot, bag ? ["sha-256"] : []);
  const obtain = async (file: SnapshotFile): Promise<Copied | Fault> => {
    const path = pathOf(file.path);
    const there = condition === "new" ? undefined : await copier.recognise(file, `${destination.root}/${path}`);
    if (there) return there;
    if (condition === "occupied")
      throw destination.refusal(`files that differ from this export, such as ${quoted(path)}`);
    return copier.copy(file, destination.temporaryPath());
  };
  const progress = { phase: "copy", total: totals.files, totalBytes: totals.bytes } as const;
  let [done, bytes] = [0, 0];
  for await (const [file, settled] of ahead(snapshot.files(), AT_ONCE, obtain)) {
    throwIfAborted(options.signal);
    const outcome = unwrap(settled);
    const [url, path] = [shownUrl(file.url), pathOf(file.path)];
    if ("code" in outcome) {
      fail(job, { url, ...outcome });
      if (condition === "unfinished" && peek(`${destination.root}/${path}`)) destination.remove(path);
    } else {
      if (condition !== "occupied") await destination.place(path, outcome.temporary);
      bag?.add({ ...file, ...outcome, span: snapshot.spanOf(file) });
      result.files++;
      result.bytes += outcome.content.length;
      if (outcome.temporary === undefined) result.resumed++;
      if (bag && path !== `${PAYLOAD}/${file.path}`) result.renamed++;
      if (outcome.content.advertised)
        reporter.warn("mismatch-kept", `${url} is exported as it was received, which is not what its Source lists.`);
      if (file.hashedLater)
        reporter.warn(
          "hashed-later",
          `${url} is checked against a hash that was taken only after this version was replaced or deleted.`,
        );
    }
    bytes += file.content?.length ?? 0;
    reporter.progress({ ...progress, done: ++done, bytes });
  }
}

async function finish(
  { mirror, options, snapshot, destination, condition, result }: Job,
  bag: Bag | undefined,
): Promise<void> {
  if (condition === "occupied") {
    if (bag && !(await bag.isFinished()))
      throw destination.refusal("a bag whose tag files are not those of this export");
  } else {
    const { url, include = [], exclude = [] } = options;
    const sources =
      url === undefined ? [...mirror.state.sources.values()].map((source) => source.url) : [typedUrl(url)];
    const selection = [
      ...include.map((glob) => `--include ${shellWord(glob)}`),
      ...exclude.map((glob) => `--exclude ${shellWord(glob)}`),
    ];
    await bag?.finish({ files: result.files, bytes: result.bytes, time: snapshot.time, sources, selection });
  }
  destination.disclaim();
}

async function perform(job: Job): Promise<void> {
  const { mirror, options, snapshot, destination, condition, result } = job;
  const totals = await measure(job);
  const { unknownBefore } = snapshot;
  if (unknownBefore !== undefined) {
    const cause = `its state was rebuilt or its journal compacted, so not all that it held before ${formatDatetime(unknownBefore)} is known`;
    fail(job, {
      url: mirror.root,
      code: "history-unknown",
      message: `${cause}. Only the files on record are copied. For a whole export, sync and then choose a later time`,
    });
  } else if (totals.files === 0) {
    const first = mirror.state.journal.first({})?.time;
    const advice =
      first !== undefined && snapshot.time < first
        ? `Its first file came at ${formatDatetime(first)}.`
        : "See what it holds with: rsmirror ls DIR";
    throw usageError(`The mirror has nothing to export for this choice at ${result.at}. ${advice}`);
  }
  const unwanted = condition === "new" ? [] : await inspect(job);
  const work = condition === "occupied" ? mirror.scratchPath() : destination.work;
  if (condition === "occupied") mkdirSync(work);
  else await destination.claim(condition, options.signal);
  const bag = options.format === "bagit" ? new Bag(destination.root, work) : undefined;
  if (condition === "unfinished") bag?.reopen();
  for (const path of unwanted) destination.remove(path);
  await copyAll(job, totals, bag);
  await destination.flush();
  result.ok = result.failed === 0;
  if (result.ok) await finish(job, bag);
}

/** An error of the file system here is most likely one of the destination, and must not cast doubt on the state. */
function writeFault(error: unknown, out: string): unknown {
  if (errorCode(error) !== "copy-failed" && !/^E[A-Z]+$/.test(errorCode(error) ?? "")) return error;
  const code = classify(errorMessage(error)).code === "disk-full" ? "disk-full" : "export-failed";
  const advice = "Check its space and permissions, then run the same command to continue.";
  return new RsmirrorError(code, `Cannot export to ${out}: ${errorMessage(error)}. ${advice}`, { cause: error });
}

export async function exportMirror(options: ExportOptions): Promise<ExportResult> {
  checkExportOptions(options);
  const { format = "tree", signal } = options;
  throwIfAborted(signal);
  const reporter = new Reporter(options.onProgress, options.verbose);
  return Mirror.use(options, { mode: "read" }, async (mirror) => {
    const scratch = new Scratch(mirror.scratchPath());
    const stop = (): void => mirror.workers.stopReading();
    let destination: Destination | undefined;
    signal?.addEventListener("abort", stop);
    try {
      destination = new Destination(options.out, mirror.root, { mirror: mirror.state.meta.get("mirror"), format });
      const condition = destination.condition();
      const snapshot = await Snapshot.take(mirror, scratch, options);
      const counts = { files: 0, bytes: 0, resumed: 0, renamed: 0, failed: 0 };
      const result = {
        ok: false,
        out: destination.root,
        format,
        at: formatDatetime(snapshot.time),
        ...counts,
        failures: [],
        warnings: [],
      };
      const pathOf = format === "bagit" ? payloadPath : (path: string): string => path;
      await perform({ mirror, options, scratch, snapshot, destination, condition, reporter, result, pathOf });
      return { ...result, warnings: reporter.warnings };
    } catch (error) {
      throw writeFault(error, options.out);
    } finally {
      signal?.removeEventListener("abort", stop);
      // No thread may still be writing when the lock goes.
      stop();
      await mirror.workers.close();
      await Promise.all([destination?.close(), scratch.close()]);
    }
  });
}

import { classify, RsmirrorError, survivable, throwIfAborted, usageError } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { combined, countsOf, type SyncResult } from "../core/result.js";
import { typedUrl } from "../core/url.js";
import { checkOwners } from "../http/credentials.js";
import { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { DEFAULT_KEEP_TRASH, emptyOldTrash } from "../mirror/tree/trash.js";
import { recipientsOf } from "./credentials.js";
import { checkSyncOptions, type SyncOptions } from "./options.js";
import type { Run } from "./session.js";
import { newSource, sourceAt } from "./sources.js";
import { syncSource } from "./sync-source.js";
import { Tally } from "./transfer/tally.js";

/** One source's part in a run. */
interface Job {
  run: Run;
  source: SourceRecord;
  /** The source's URL, if the user gave it in this run. */
  typed?: string;
  fault?: RsmirrorError;
}

function sourcesOf({ mirror, options, reporter }: Omit<Run, "tally">): SourceRecord[] {
  const { state } = mirror;
  if (options.url !== undefined) return [sourceAt(state, options.url) ?? newSource(state, typedUrl(options.url))];
  const sources = [...state.sources.values()];
  if (sources.length === 0) {
    throw new RsmirrorError("no-sources", `${mirror.root} follows no source. Add one with: rsmirror sync URL DIR`);
  }
  if (sources.length > 1 && (options.sets || options.metadataPrefixes || options.map)) {
    throw usageError(
      "The mirror has several sources. Say which one the sets or the mapping are for: rsmirror sync URL DIR",
    );
  }
  const doubt = checkOwners(options, recipientsOf(state));
  if (doubt) reporter.warn("credentials-withheld", doubt);
  return sources;
}

/** One source that fails holds up no other. Only when all fail is there no result. */
async function syncEach(jobs: Job[]): Promise<void> {
  for (const job of jobs) {
    const { run, source, typed } = job;
    try {
      await syncSource(run, source, typed);
    } catch (error) {
      const fault = survivable(error);
      if (fault.code === "usage" || jobs.length === 1) throw fault;
      job.fault = fault;
      run.tally.failed([{ url: source.url, code: fault.code, message: fault.message }], 1);
    }
  }
  const faults = jobs.flatMap(({ fault }) => fault ?? []);
  if (faults[0] && faults.length === jobs.length) {
    throw new RsmirrorError(faults[0].code, faults.map(({ message }) => message).join("\n"), { cause: faults[0] });
  }
}

function resultOf(jobs: Job[], reporter: Reporter): SyncResult {
  const parts = jobs.map(({ run: { mirror, tally }, source, fault }) => {
    const result = tally.finish([]);
    // A new URL may have led to a source that is followed already.
    const url = result.sets[0]?.source ?? source.url;
    const name = sourceAt(mirror.state, url)?.name ?? null;
    return { result, outcome: { url, name, error: fault && { code: fault.code, message: fault.message } } };
  });
  return { ...combined(parts), warnings: reporter.warnings };
}

/** Syncs an open mirror. Unless it is a dry run, the run is recorded and the trash emptied. */
async function syncMirror({ mirror, options, reporter }: Omit<Run, "tally">, plan: () => Job[]): Promise<SyncResult> {
  const { dryRun, keepTrash = DEFAULT_KEEP_TRASH } = options;
  const endRun = dryRun ? undefined : mirror.state.startRun("sync");
  let jobs: Job[] = [];
  try {
    // First, as the space may be needed.
    if (!dryRun) await emptyOldTrash(mirror.trash, keepTrash);
    jobs = plan();
    await syncEach(jobs);
    if (!dryRun && keepTrash === 0) await emptyOldTrash(mirror.trash, 0);
  } catch (error) {
    const { code, message } = classify(error);
    try {
      endRun?.({ ok: false, counts: countsOf(resultOf(jobs, reporter)), error: { code, message } });
    } catch {
      // On a full disk even this may fail, and the first error is the one to report.
    }
    throw error;
  }
  const result = resultOf(jobs, reporter);
  endRun?.({ ok: result.ok, counts: countsOf(result) });
  return result;
}

/** Syncs one source of a mirror that is open for writing, and records the run. */
export function recordedSync(run: Run, source: SourceRecord): Promise<SyncResult> {
  return syncMirror(run, () => [{ run, source }]);
}

export async function sync(options: SyncOptions): Promise<SyncResult> {
  const { url, dryRun, signal } = options;
  checkSyncOptions(options);
  if (url !== undefined) typedUrl(url);
  throwIfAborted(signal);
  const reporter = new Reporter(options.onProgress, options.verbose);
  const onRebuild = (message: string): void => reporter.warn("state-rebuilt", message);
  return Mirror.use(
    options,
    { mode: dryRun ? "read" : "write", create: url !== undefined, signal, onRebuild, onWait: reporter.waiting },
    (mirror) => {
      const shared = { mirror, options, reporter };
      return syncMirror(shared, () =>
        sourcesOf(shared).map((source) => ({ run: { ...shared, tally: new Tally(dryRun) }, source, typed: url })),
      );
    },
  );
}

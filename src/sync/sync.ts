import { classify, RsmirrorError, survivable, throwIfAborted, usageError } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { countsOf, type SyncResult } from "../core/result.js";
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

/** One source that fails holds up no other. Only when all fail is there no result. */
async function syncAll(run: Run): Promise<void> {
  const { mirror, options, tally } = run;
  const sources = [...mirror.state.sources.values()];
  if (sources.length === 0) {
    throw new RsmirrorError("no-sources", `${mirror.root} follows no source. Add one with: rsmirror sync URL DIR`);
  }
  if (sources.length > 1 && (options.sets || options.metadataPrefixes || options.map)) {
    throw usageError(
      "The mirror has several sources. Say which one the sets or the mapping are for: rsmirror sync URL DIR",
    );
  }
  const doubt = checkOwners(options, recipientsOf(mirror.state));
  if (doubt) run.reporter.warn("credentials-withheld", doubt);
  const errors: RsmirrorError[] = [];
  for (const source of sources) {
    try {
      await syncSource(run, source);
    } catch (error) {
      const fault = survivable(error);
      if (fault.code === "usage") throw fault;
      errors.push(fault);
      tally.failed([{ url: source.url, code: fault.code, message: fault.message }], 1);
    }
  }
  if (errors[0] && errors.length === sources.length) {
    throw new RsmirrorError(errors[0].code, errors.map((error) => error.message).join("\n"), { cause: errors[0] });
  }
}

async function syncMirror(run: Run, only?: SourceRecord): Promise<SyncResult> {
  const { mirror, options, tally, reporter } = run;
  const keepTrash = options.keepTrash ?? DEFAULT_KEEP_TRASH;
  // First, as the space may be needed.
  if (!options.dryRun) await emptyOldTrash(mirror.trash, keepTrash);
  if (only) await syncSource(run, only);
  else if (options.url === undefined) await syncAll(run);
  else
    await syncSource(
      run,
      sourceAt(mirror.state, options.url) ?? newSource(mirror.state, typedUrl(options.url)),
      options.url,
    );
  if (!options.dryRun && keepTrash === 0) await emptyOldTrash(mirror.trash, 0);
  return tally.finish(reporter.warnings);
}

/** Syncs a mirror that is open for writing, or `only` one of its sources, and records the run. */
export async function recordedSync(run: Run, only?: SourceRecord): Promise<SyncResult> {
  const endRun = run.mirror.state.startRun("sync");
  try {
    await syncMirror(run, only);
  } catch (error) {
    const { code, message } = classify(error);
    try {
      endRun({ ok: false, counts: countsOf(run.tally.result), error: { code, message } });
    } catch {
      // On a full disk even this may fail, and the first error is the one to report.
    }
    throw error;
  }
  endRun({ ok: run.tally.result.ok, counts: countsOf(run.tally.result) });
  return run.tally.result;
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
    { mode: dryRun ? "read" : "write", create: url !== undefined, signal, onRebuild },
    (mirror) => {
      const run = { mirror, options, reporter, tally: new Tally(dryRun) };
      return dryRun ? syncMirror(run) : recordedSync(run);
    },
  );
}

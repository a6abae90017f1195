import { classify, RsmirrorError, survivable, throwIfAborted } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { combined, countsOf, type SyncResult } from "../core/result.js";
import { typedUrl } from "../core/url.js";
import { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { candidatesOf, hasLeft, leftMessage, type Resolved, withSecret } from "./configuration.js";
import { checkSyncOptions, type SyncOptions } from "./options.js";
import { tidyAfter, tidyBefore } from "./retention.js";
import type { Run } from "./session.js";
import { newSource, sourceAt } from "./sources.js";
import { syncSource } from "./sync-source.js";
import { checkForSeveral, type Target, Targets } from "./targets.js";
import { Tally } from "./transfer/tally.js";

/** One source's part in a run. */
interface Job extends Pick<Target, "url" | "stored" | "listed" | "typed"> {
  run: Run;
  fault?: RsmirrorError;
}

type Shared = Omit<Run, "tally"> & { options: Resolved };

function jobsOf({ mirror, options, reporter }: Shared): Job[] {
  const { url } = options;
  const targets = new Targets(mirror.state, options);
  const chosen = url === undefined ? targets.candidates.filter((one) => !hasLeft(one, options)) : [targets.at(url)];
  if (targets.candidates.length + chosen.length === 0) {
    const how = options.configuration
      ? `a [[source]] to ${options.configuration.file}`
      : "one with: rsmirror sync URL DIR";
    throw new RsmirrorError("no-sources", `${mirror.root} follows no source. Add ${how}`);
  }
  if (chosen.length > 1) checkForSeveral(options);
  const doubt = url === undefined ? targets.doubt() : undefined;
  if (doubt) reporter.warn("credentials-withheld", doubt);
  return chosen.map((candidate) => {
    const { options, ...target } = targets.target(candidate, url);
    return { ...target, run: { mirror, options, reporter, tally: new Tally(options.dryRun) } };
  });
}

/** One source that fails holds up no other. Only when all fail is there no result. */
async function syncEach(jobs: Job[]): Promise<void> {
  for (const job of jobs) {
    const { run, url, stored, typed } = job;
    try {
      await syncSource(run, stored ?? newSource(run.mirror, url), typed);
    } catch (error) {
      const fault = survivable(error);
      if (fault.code === "usage" || jobs.length === 1) throw fault;
      job.fault = fault;
      run.tally.failed([{ url, code: fault.code, message: fault.message }], 1);
    }
  }
  const faults = jobs.flatMap(({ fault }) => fault ?? []);
  if (faults[0] && faults.length === jobs.length) {
    throw new RsmirrorError(faults[0].code, faults.map(({ message }) => message).join("\n"), { cause: faults[0] });
  }
}

function resultOf(jobs: Job[], reporter: Reporter): SyncResult {
  const parts = jobs.map(({ run: { mirror, tally }, listed, fault, ...job }) => {
    const result = tally.finish([]);
    // A new URL may have led to a source that is followed already.
    const url = result.sets[0]?.source ?? job.url;
    const name = listed?.name ?? sourceAt(mirror.state, url)?.name ?? null;
    return { result, outcome: { url, name, error: fault && { code: fault.code, message: fault.message } } };
  });
  return { ...combined(parts), warnings: reporter.warnings };
}

/** Syncs an open mirror. Unless it is a dry run, the run is recorded and the trash emptied. */
async function syncMirror({ mirror, options, reporter }: Shared, plan: () => Job[]): Promise<SyncResult> {
  const { dryRun } = options;
  const endRun = dryRun ? undefined : mirror.state.startRun("sync");
  let jobs: Job[] = [];
  try {
    // First, as the space may be needed.
    await tidyBefore({ mirror, options, reporter });
    jobs = plan();
    await syncEach(jobs);
    for (const candidate of options.url === undefined ? candidatesOf(mirror.state, options) : []) {
      if (hasLeft(candidate, options)) reporter.warn("source-left", leftMessage(mirror.root, candidate, options));
    }
    await tidyAfter({ mirror, options, reporter });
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
  return syncMirror({ ...run, options: { ...run.options, url: source.url } }, () => [
    { run, url: source.url, stored: source },
  ]);
}

export async function sync(resolved: SyncOptions & Resolved): Promise<SyncResult> {
  const options = withSecret(resolved);
  const { url, dryRun, signal } = options;
  checkSyncOptions(options);
  if (url !== undefined) typedUrl(url);
  throwIfAborted(signal);
  const reporter = new Reporter(options.onProgress, options.verbose);
  const onRebuild = (message: string): void => reporter.warn("state-rebuilt", message);
  return Mirror.use(
    options,
    {
      mode: dryRun ? "read" : "write",
      create: url !== undefined || Boolean(options.configuration?.sources.length),
      signal,
      onRebuild,
      onWait: reporter.waiting,
    },
    (mirror) => {
      const shared = { mirror, options, reporter };
      return syncMirror(shared, () => jobsOf(shared));
    },
  );
}

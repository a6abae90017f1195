import { classify, throwIfAborted } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { countsOf, type SyncResult } from "../core/result.js";
import { typedUrl } from "../core/url.js";
import { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { candidatesOf, hasLeft, leftMessage, type Resolved, withSecret } from "./configuration.js";
import { type Job, jobsOf, resultOf, runJobs, type Shared } from "./jobs.js";
import { checkSyncOptions, type SyncOptions } from "./options.js";
import { tidyAfter, tidyBefore } from "./retention.js";
import type { Run } from "./session.js";

/** Syncs an open mirror. Unless it is a dry run, the run is recorded and the trash emptied. */
async function syncMirror({ mirror, options, reporter }: Shared, plan: () => Job[]): Promise<SyncResult> {
  const { dryRun } = options;
  const endRun = dryRun ? undefined : mirror.state.startRun("sync");
  let jobs: Job[] = [];
  try {
    // First, as the space may be needed.
    await tidyBefore({ mirror, options, reporter });
    jobs = plan();
    await runJobs(jobs, reporter, options);
    const left =
      options.url === undefined ? candidatesOf(mirror.state, options).filter((one) => hasLeft(one, options)) : [];
    if (left.length > 0) reporter.warn("source-left", leftMessage(mirror.root, left, options));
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

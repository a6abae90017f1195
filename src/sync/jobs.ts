// The sources of one run. Those on different hosts sync side by side, and those on one host take turns.
import { setMaxListeners } from "node:events";
import { classify, joinedError, RsmirrorError, survivable, throwIfAborted } from "../core/errors.js";
import { inParallel } from "../core/parallel.js";
import { Reporter, type Warning } from "../core/reporter.js";
import { combined, type SyncResult } from "../core/result.js";
import { hasLeft, type Resolved } from "./configuration.js";
import { JointProgress } from "./joint-progress.js";
import type { SessionOptions } from "./options.js";
import type { Run } from "./session.js";
import { newSource, sourceAt } from "./sources.js";
import { syncSource } from "./sync-source.js";
import { checkForSeveral, type Target, Targets } from "./targets.js";
import { Tally } from "./transfer/tally.js";

/** Each source under way has its own connections and working data. */
const MAX_HOSTS_AT_ONCE = 8;

/** One source's part in a run. */
export interface Job extends Pick<Target, "url" | "stored" | "listed" | "typed"> {
  run: Run;
  fault?: RsmirrorError;
}

export type Shared = Omit<Run, "tally"> & { options: Resolved };

export function jobsOf({ mirror, options, reporter }: Shared): Job[] {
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

/** A new URL may have led to a source that is followed already. */
function urlOf({ run, url }: Job): string {
  return run.tally.result.sets[0]?.source ?? sourceAt(run.mirror.state, url)?.url ?? url;
}

function syncJob({ run, url, stored, typed }: Job): Promise<void> {
  return syncSource(run, stored ?? newSource(run.mirror, url), typed);
}

/** A fault of a source holds up no other. A fault of this machine stops them all. */
async function sideBySide(
  jobs: Job[],
  progress: JointProgress,
  { signal: given, verbose }: SessionOptions,
): Promise<void> {
  const controller = new AbortController();
  const { signal } = controller;
  const interrupt = (): void => controller.abort(given?.reason);
  setMaxListeners(0, signal);
  const takeTurns = async (queue: Job[]): Promise<void> => {
    for (const job of queue) {
      throwIfAborted(signal);
      const reporter = new Reporter(progress.listenerFor(job), verbose);
      job.run = { ...job.run, reporter, options: { ...job.run.options, signal } };
      try {
        await syncJob(job);
      } catch (error) {
        job.fault = survivable(error);
        job.run.tally.failed([{ url: job.url, code: job.fault.code, message: job.fault.message }], 1);
      } finally {
        progress.ended(job);
      }
    }
  };
  const queues = new Map<string, Job[]>();
  for (const job of jobs) {
    const { host } = new URL(job.url);
    queues.set(host, [...(queues.get(host) ?? []), job]);
  }
  throwIfAborted(given);
  given?.addEventListener("abort", interrupt);
  try {
    await inParallel(queues.values(), MAX_HOSTS_AT_ONCE, takeTurns, {
      onError: (error) => controller.abort(classify(error)),
    });
  } finally {
    given?.removeEventListener("abort", interrupt);
  }
}

/** Only when all fail is there no result. Takes out of `jobs` those that another has proved to be. */
export async function runJobs(jobs: Job[], reporter: Reporter, options: SessionOptions): Promise<void> {
  if (jobs.length === 1) return syncJob(jobs[0] as Job);
  const progress = new JointProgress(reporter, options.onProgress);
  // A new URL in the file may lead to a source that the file does not list by its own, which must not run twice.
  const first = jobs.some(({ stored }) => !stored) ? jobs.filter(({ listed }) => listed) : [...jobs];
  await sideBySide(first, progress, options);
  const done = new Set(first.map(urlOf));
  const isDue = (job: Job): boolean =>
    job.run.mirror.state.sources.get(job.stored?.id ?? 0)?.url === job.url && !done.has(job.url);
  const rest = jobs.filter((job) => !first.includes(job) && isDue(job));
  jobs.splice(0, jobs.length, ...first, ...rest);
  await sideBySide(rest, progress, options);
  const faults = jobs.flatMap(({ fault }) => fault ?? []);
  const usage = faults.find(({ code }) => code === "usage");
  if (usage) throw usage;
  if (faults[0] && faults.length === jobs.length) throw joinedError(faults[0], faults.slice(1));
}

/** `reporter` has the warnings that concern the whole run. */
export function resultOf(jobs: Job[], reporter: Reporter): SyncResult {
  const parts = jobs.map((job) => {
    const { run, listed, fault } = job;
    const url = urlOf(job);
    const name = listed?.name ?? sourceAt(run.mirror.state, url)?.name ?? null;
    return {
      result: run.tally.finish([]),
      outcome: { url, name, error: fault && { code: fault.code, message: fault.message } },
    };
  });
  const own = jobs.flatMap((job): Warning[] =>
    job.run.reporter === reporter
      ? []
      : job.run.reporter.warnings.map((warning) => ({ ...warning, source: urlOf(job) })),
  );
  return { ...combined(parts), warnings: [...reporter.warnings, ...own] };
}

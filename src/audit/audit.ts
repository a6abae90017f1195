import { classify, RsmirrorError, survivable, throwIfAborted } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import { MAX_LISTED, toleratedFailureOf } from "../core/result.js";
import { plural } from "../core/text.js";
import { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { Scratch } from "../mirror/state/scratch.js";
import { first } from "../query/status.js";
import { OldestFiles, rememberOldest } from "../query/verification.js";
import { type Resolved, withSecret } from "../sync/configuration.js";
import { type Audit, fail, ignoring } from "./context.js";
import { Findings } from "./findings.js";
import { checkFixity } from "./fixity.js";
import { findForeign } from "./foreign.js";
import { type AuditOptions, checkAuditOptions } from "./options.js";
import { RecordsAsFound } from "./read-only.js";
import { Recorder } from "./recorder.js";
import { type AuditResult, emptyAuditResult, type SourceAuditResult } from "./result.js";
import { type Compared, enterSources } from "./sources.js";
import { checkVersions } from "./versions.js";

/** Below this many files, finding the oldest verification takes no time worth saving. */
const LARGE_MIRROR = 50_000;
const LONGEST_TIMER = 2 ** 31 - 1;

function outOfTime(audit: Audit, url: string, what: string): void {
  fail(audit, {
    url,
    code: "out-of-time",
    message: `the time of --budget ended before ${what}. Give a larger --budget`,
  });
}

/** One source that fails holds up no other. Resolves to the faults. */
async function eachSource(
  whole: Audit,
  sources: Compared[],
  work: (audit: Audit, source: SourceRecord) => Promise<void>,
): Promise<Map<number, RsmirrorError>> {
  const faults = new Map<number, RsmirrorError>();
  for (const { source, options } of sources) {
    const part = whole.parts.get(source.id) as SourceAuditResult;
    const audit = { ...whole, part, options: { ...whole.options, ...options } };
    try {
      await work(audit, source);
    } catch (error) {
      throwIfAborted(audit.options.signal);
      if (classify(error).code === "interrupted" && audit.stop.aborted) {
        outOfTime(audit, source.url, "it had been compared");
        continue;
      }
      const fault = survivable(error);
      if (fault.code === "usage") throw fault;
      faults.set(source.id, fault);
      part.error = { code: fault.code, message: fault.message };
      fail(audit, { url: source.url, code: fault.code, message: fault.message });
    }
  }
  return faults;
}

/** Resolves to whether the whole directory was searched for foreign files. */
async function checkDisk(audit: Audit): Promise<boolean> {
  const { mirror, options, result } = audit;
  // The directory is searched while the threads hash. Both must have ended before the mirror may close.
  const [fixity, foreign, versions] = await Promise.allSettled([
    checkFixity(audit),
    options.url !== undefined || findForeign(audit),
    checkVersions(audit),
  ]);
  if (fixity.status === "rejected") throw fixity.reason;
  if (foreign.status === "rejected") throw foreign.reason;
  if (versions.status === "rejected") throw versions.reason;
  throwIfAborted(options.signal);
  if (result.checked === 0 && result.unchecked > 0) outOfTime(audit, mirror.root, "any file had been read");
  else if (!foreign.value) outOfTime(audit, mirror.root, "it had been searched for foreign files");
  return foreign.value && options.url === undefined;
}

async function perform(audit: Audit & { recorder?: Recorder }, endBudget: () => void): Promise<void> {
  const { mirror, options, result, reporter } = audit;
  const { state } = mirror;
  const sources = enterSources(audit);
  audit.recorder?.flush();
  // The network's code is loaded only here, as it takes longer to load than a small mirror takes to read.
  const faults = await eachSource(audit, sources, async (audit, source) =>
    (await import("./compare.js")).compareSource(audit, source),
  );
  const [fault] = faults.values();
  if (fault && faults.size === sources.length) {
    result.error = { code: fault.code, message: [...faults.values()].map(({ message }) => message).join("\n") };
  }
  const foreign = await checkDisk(audit);
  endBudget();
  const compared = sources.map(({ source }) => source.id).filter((id) => audit.parts.get(id)?.failed === 0);
  await audit.recorder?.clearVanished(audit, { sources: new Set(compared), foreign });
  audit.asFound?.warn(reporter, options.state);
  const repairing = options.repair && result.found > 0;
  if (repairing) {
    const { repairSource, reviewForeign } = await import("./repair.js");
    const reachable = sources.filter(({ source }) => !faults.has(source.id));
    await eachSource(audit, reachable, repairSource);
    await reviewForeign(audit);
  }
  let pending = 0;
  for (const { id } of state.sources.values()) {
    const part = audit.parts.get(id);
    if (!part) continue;
    part.tolerated = state.toleratedOf(id).count;
    result.tolerated += part.tolerated;
    pending += options.offline ? state.retryCount(id) - part.tolerated : 0;
    for (const failure of part.tolerated > 0 ? state.failuresOf(id, true) : []) {
      if (result.toleratedFailures.length >= MAX_LISTED) break;
      result.toleratedFailures.push({ ...toleratedFailureOf(failure), source: part.url });
    }
  }
  if (pending > 0) {
    const waiting = plural(pending, "resource");
    reporter.warn("pending-retries", `The last sync left ${waiting} to be tried again. See: rsmirror ls --failed DIR`);
  }
  if (audit.oldest) rememberOldest(state, repairing ? undefined : audit.oldest);
  for (const part of [result, ...result.sources]) part.ok = part.remaining + part.failed + part.withheld === 0;
}

/** The signal that ends the checking. `end` lets the threads read again, for a repair. */
function budgetOf(mirror: Mirror, { signal, budget }: AuditOptions, started: number) {
  const controller = new AbortController();
  const stop = (reason: unknown): void => {
    controller.abort(reason);
    mirror.workers.stopReading();
  };
  const interrupt = (): void => stop(signal?.reason);
  const spent = (): void => stop(new RsmirrorError("interrupted", "The budget is spent."));
  const left = (budget ?? Number.POSITIVE_INFINITY) - (performance.now() - started);
  const timer = left <= LONGEST_TIMER ? setTimeout(spent, Math.max(left, 0)) : undefined;
  signal?.addEventListener("abort", interrupt);
  if (signal?.aborted) interrupt();
  const end = (): void => {
    clearTimeout(timer);
    signal?.removeEventListener("abort", interrupt);
    mirror.workers.stopReading(false);
  };
  return { stop: controller.signal, end };
}

/** Called while the mirror is still open, as the findings last no longer. */
type WriteReports = (mirror: Mirror, result: AuditResult, findings: Findings) => Promise<void>;

export async function audit(resolved: AuditOptions & Resolved, writeReports?: WriteReports): Promise<AuditResult> {
  const options = resolved.offline || resolved.readOnly ? { ...resolved, offline: true } : withSecret(resolved);
  const started = performance.now();
  await checkAuditOptions(options);
  const { signal, offline = false, quick = false, slice = null, budget = null } = options;
  throwIfAborted(signal);
  const reporter = new Reporter(options.onProgress, options.verbose);
  const ignored = await ignoring(options.ignore);
  const mode = options.readOnly ? "verify" : offline ? "write-or-verify" : "write";
  return Mirror.use(options, { mode, signal, onWait: reporter.waiting }, async (mirror) => {
    const result = emptyAuditResult({ offline, quick, slice, budget });
    result.recorded = mirror.writable;
    const parts = new Map<number, SourceAuditResult>();
    const recorder = mirror.writable ? new Recorder(mirror, result, options) : undefined;
    const asFound = mirror.writable ? undefined : new RecordsAsFound(mirror);
    const scratch = new Scratch(mirror.scratchPath());
    const findings = new Findings(scratch, result, parts, recorder);
    const oldest = mirror.writable && mirror.state.resources.size >= LARGE_MIRROR ? new OldestFiles() : undefined;
    const { stop, end } = budgetOf(mirror, options, started);
    const conclude = async (): Promise<void> => {
      end();
      recorder?.end();
      result.warnings = reporter.warnings;
      result.findings = first(findings, MAX_LISTED);
      await writeReports?.(mirror, result, findings);
    };
    try {
      await perform(
        { mirror, options, reporter, result, parts, findings, oldest, recorder, asFound, scratch, stop, ignored },
        end,
      ).catch(async (error) => {
        const { code, message } = classify(error);
        result.error = { code, message };
        // On a full disk even this may fail, and the first error is the one to report.
        await conclude().catch(() => {});
        throw error;
      });
      await conclude();
      return result;
    } finally {
      await scratch.close();
    }
  });
}

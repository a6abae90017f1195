// A night's work: sync, audit, write one report, and tell someone. The last two happen however the first two end.

import { audit } from "../audit/audit.js";
import type { AuditResult } from "../audit/result.js";
import type { Code } from "../core/codes.js";
import { classify, interruption, throwIfAborted, withCode } from "../core/errors.js";
import { Reporter } from "../core/reporter.js";
import type { Mirror } from "../mirror/mirror.js";
import { draftReport } from "../report/draft.js";
import { messageOf } from "../report/message.js";
import type { Report, Rows, Step } from "../report/model.js";
import { reported } from "../report/reported.js";
import { checkTargets } from "../report/targets.js";
import { headline } from "../report/verdict.js";
import type { Resolved } from "../sync/configuration.js";
import { removeCopiesBefore, reportFiles, writeNight } from "./folder.js";
import { notify, type ReadSecret } from "./notify.js";
import { checkNightlyOptions, type NightlyOptions } from "./options.js";
import { type FailedStep, outcomeOf, type Steps } from "./outcome.js";
import { type NightlyResult, type NightSummary, nightCounts } from "./result.js";
import { namedSources, syncEverySource } from "./sync-step.js";

type Options = NightlyOptions & Resolved & { reports: string };

function failure(error: unknown): FailedStep {
  const { code, message } = classify(error);
  return { ok: false, error: { code, message } };
}

function forStep(options: Options, step: Step): Options & { report: string[] } {
  return { ...options, report: options.stepReports ? reportFiles(options.reports, step) : [] };
}

/** `conclude` is called once, and while the mirror is open if the audit gets that far, as its findings last no longer. */
async function auditStep(
  options: Options,
  conclude: (result: Steps["audit"], rows: Rows, mirror?: Mirror) => Promise<void>,
): Promise<Steps["audit"]> {
  let seen: AuditResult | undefined;
  try {
    throwIfAborted(options.signal);
    const own = { ...forStep(options, "audit"), url: undefined };
    await reported("audit", own, (writeNow) =>
      audit(own, async (mirror, result, rows) => {
        seen = await writeNow(mirror, result, rows).then(
          () => result,
          (error) => ({ ...failure(error), ...result, ok: false }),
        );
        await conclude(seen, rows, mirror);
      }),
    );
  } catch (error) {
    if (seen) return { ...failure(error), ...seen, ok: false };
    await conclude(failure(error), []);
    return failure(error);
  }
  return seen as AuditResult;
}

function summaryOf(report: Report, text: string): NightSummary {
  const { ok, started, ended, error, mirrors } = report;
  const sources = (mirrors[0]?.sources ?? []).map((source) => {
    const { url, name, ok, verdict, error } = source;
    const changes = mirrors[0]?.holdings?.sources.find((held) => held.url === url)?.changes;
    return { url, name, ok, verdict, ...nightCounts({ ...source, ...changes }), ...(error && { error }) };
  });
  const about = { verdict: headline(report), text, dir: mirrors[0]?.dir ?? "", started, ended };
  return { ok, ...about, ...nightCounts(report), sources, ...(error && { error }) };
}

export async function nightly(given: NightlyOptions & Resolved, readNamed: ReadSecret): Promise<NightlyResult> {
  checkNightlyOptions(given);
  checkTargets(reportFiles(given.reports, "nightly"), given.dir);
  const options: Options = { ...given, repair: given.repair && !given.dryRun };
  const { url, configuration, credentialsFor } = options;
  // The night covers every source. Credentials that come with a URL are that source's, as they are for a sync.
  const withUrl = url !== undefined && (!configuration?.sources.length || configuration.secretGiven);
  if (withUrl && !credentialsFor?.some(Boolean)) options.credentialsFor = [url];
  const { reports: folder, signal, keepReports } = options;
  const complete = await draftReport("nightly", options, true);
  const syncOptions = forStep(options, "sync");
  const sync = await reported("sync", syncOptions, () => syncEverySource(syncOptions)).catch(failure);

  const steps = { sync, repair: options.repair === true, named: namedSources(options) };
  let report!: Report;
  let reports: string[] = [];
  const audited = await auditStep(options, async (audit, rows, mirror) => {
    const outcome = outcomeOf({ ...steps, audit });
    // The state may be what has failed.
    report = await complete(outcome, mirror).catch(() => complete(outcome));
    try {
      reports = await writeNight(folder, report, rows);
    } catch (error) {
      const { code, message } = classify(error);
      const messages = report.error ? `${report.error.message}\n${withCode({ code, message })}` : message;
      report = { ...report, ok: false, error: { code: report.error?.code ?? code, message: messages } };
    }
  });
  if (audited.error && !report.error) report = { ...report, ok: false, error: audited.error };

  const reporter = new Reporter(options.onProgress);
  if (keepReports !== undefined) {
    await removeCopiesBefore(folder, Date.parse(report.started) - keepReports - 1000).catch((error) =>
      reporter.warn("reports-kept", `Old reports could not be removed: ${classify(error).message}`),
    );
  }
  const findings = "findings" in audited ? audited.findings : [];
  const message = messageOf(report, findings);
  const summary = summaryOf(report, [message.subject, ...message.lines].join("\n"));
  const messages = await notify({ ...options, readNamed }, { report, findings, message, summary });
  for (const { kind, error } of messages) {
    if (error) reporter.warn(error.code as Code, error.message);
    else reporter.info(kind === "mail" ? "The mail has been sent" : "The message to the webhook has been sent");
  }
  if (signal?.aborted && report.error?.code === "interrupted") throw interruption(signal);
  const ok = report.ok && messages.every(({ sent }) => sent);
  const warnings = [...(report.warnings ?? []), ...reporter.warnings];
  return { ...summary, ok, failures: report.failures ?? [], warnings, sync, audit: audited, reports, messages };
}

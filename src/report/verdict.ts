// A run's outcome in words, for the terminal, the page and messages alike.
import { type AuditResult, FINDING_KINDS } from "../audit/result.js";
import { formatCount, plural } from "../core/text.js";
import type { Command, Report, Result, SourceResult } from "./model.js";

type Outcome = Partial<Omit<AuditResult, "findings" | "sources">>;

/** Warnings that we have not been told of everything that a Source holds. */
const MAY_LACK = ["partial-copy", "changes-incomplete", "listing-shifted", "source-left"];

/** Claims no more than was checked. */
export function auditHeadline(outcome: Outcome): string {
  const {
    ok,
    remaining = 0,
    repaired = 0,
    unchecked = 0,
    corrupt = 0,
    unreadable = 0,
    missing,
    stale,
    scope,
  } = outcome;
  if (corrupt + unreadable > 0) return "Damaged";
  if (remaining > 0) return missing ? "Incomplete" : stale ? "Out of date" : "Extra files";
  if (!ok) return "Not verified";
  if (repaired > 0) return "Repaired";
  if (scope?.quick || scope?.slice || unchecked > 0 || outcome.versions?.unchecked)
    return "Nothing wrong in what was checked";
  return scope?.offline || outcome.tolerated || outcome.warnings?.some(({ code }) => MAY_LACK.includes(code))
    ? "Intact"
    : "Complete and intact";
}

export function findingCounts(outcome: Outcome): string[] {
  return [...FINDING_KINDS, "repaired" as const].flatMap((name) =>
    outcome[name] ? `${formatCount(outcome[name])} ${name}` : [],
  );
}

/** What the audit does not prove. */
export function auditLimits({ scope, unchecked, ownHash, flagged, uncompared, recorded, versions }: Outcome): string[] {
  const limits = [
    scope?.quick && "Quick audit: only sizes and times were checked, and no file was read.",
    scope?.source && `Only ${scope.source} was audited, and files that belong to no source were not looked for.`,
    scope?.offline && "Offline audit: the mirror was not compared with its sources.",
    recorded === false && "Read-only audit: nothing was changed, and nothing was recorded in the mirror.",
    scope?.slice && `Only slice ${scope.slice.index} of ${scope.slice.count} was audited.`,
    unchecked &&
      `The budget ended with ${plural(unchecked, "file")} unchecked${recorded === false ? "" : "; the next audit begins there"}.`,
    versions?.unchecked && `The budget ended with ${plural(versions.unchecked, "kept version")} unchecked.`,
    ownHash && !scope?.quick && `${plural(ownHash, "file")} could be checked only against our own hash.`,
    flagged && `${plural(flagged, "file is", "files are")} flagged: kept although the listed hash never matched.`,
    uncompared &&
      `${plural(uncompared, "entry", "entries")} of the Source gave nothing to compare, such as a hash or a date.`,
  ];
  return limits.filter((limit) => typeof limit === "string");
}

const RUN_NAMES = { sync: "sync", audit: "audit", nightly: "nightly run" };

export function headline(report: Result & Pick<Report, "command">): string {
  const { command, error, ok, remaining, planned, sync } = report;
  if (error && !remaining)
    return `The ${RUN_NAMES[command]} ${error.code === "interrupted" ? "was interrupted" : "failed"}`;
  if (command === "sync") return planned ? "Dry run, nothing changed" : ok ? "In sync" : "Not in sync";
  return !ok && !remaining && sync?.ok === false ? "Not in sync" : auditHeadline(report);
}

/** The limits of the whole run hold for each of its sources. `inFile` says that the configuration file lists it. */
export function sourceVerdict(command: Command, source: SourceResult, run: Result, inFile = false): string {
  const { error, corrupt, unreadable } = source;
  if (error && !corrupt && !unreadable) return "Could not be read";
  const { scope, unchecked, planned } = run;
  const warnings = run.warnings?.filter(({ code }) => !inFile || code !== "source-left");
  const sync = run.sync && { ok: run.sync.ok };
  const result = { ...source, error: undefined, scope, unchecked, planned, warnings, sync, command };
  return headline(result);
}

/** Red is for loss and for a job not done, amber for anything else that is left. */
export function toneOf({ ok, error, corrupt, unreadable, missing }: Omit<Result, "sources">): "good" | "warn" | "bad" {
  return ok ? "good" : error || corrupt || unreadable || missing ? "bad" : "warn";
}

export function changeCounts({ created = 0, updated = 0, deleted = 0 }: Partial<Result>): string {
  return `${formatCount(created)} created, ${formatCount(updated)} updated, ${formatCount(deleted)} deleted`;
}

/** What was done and found, in a few sentences. */
export function summaryOf(report: Report): string {
  const { checked, intact = 0, found, created, failed, withheld } = report;
  const all = [
    checked !== undefined && `${plural(checked, "file")} checked, ${formatCount(intact)} intact.`,
    found && `Findings: ${findingCounts(report).join(", ")}.`,
    created !== undefined && `${changeCounts(report)}.`,
    failed && `${plural(failed, "failure")}.`,
    withheld && `${plural(withheld, "deletion")} withheld.`,
  ];
  return all.filter(Boolean).join(" ");
}

/** What the verdict does not say by itself. */
export function remarksOn(report: Report): string[] {
  const {
    command,
    ok,
    sync,
    mirrors,
    tolerated,
    vouched,
    checked = 0,
    corrupt = 0,
    unreadable = 0,
    missing = 0,
  } = report;
  const damaged = mirrors.reduce((sum, { holdings }) => sum + (holdings?.damaged ?? 0), 0);
  const unrepairable = mirrors.reduce((sum, { counts }) => sum + (counts.unrepairable ?? 0), 0);
  const [since] = mirrors
    .flatMap(({ holdings }) => holdings?.sources.flatMap(({ toleratedSince }) => toleratedSince ?? []) ?? [])
    .sort();
  const remarks = [
    command === "nightly" && report.planned && "Dry run: nothing was fetched, repaired or removed.",
    ok && sync?.ok === false && "The sync left something undone, but the audit has repaired it.",
    damaged > corrupt + unreadable + missing &&
      `${plural(damaged, "file is", "files are")} known to be damaged or gone, by this or an earlier audit.`,
    unrepairable > 0 &&
      `A repair cannot help with ${plural(unrepairable, "file")} that no source lists. Move an extra file out, restore a damaged one from a backup, or use --ignore.`,
    tolerated && `${plural(tolerated, "failure")} tolerated${since ? `, since ${since.slice(0, 10)}` : ""}.`,
    vouched !== undefined &&
      checked > 0 &&
      `The Source gave a hash for ${vouched === checked ? "every file" : `${formatCount(vouched)} of the ${plural(checked, "file")}`} checked.`,
    ...(command === "sync" ? [] : auditLimits(report)),
  ];
  return remarks.filter((remark) => typeof remark === "string");
}

// An audit's outcome in words, for the terminal and the page alike.
import { type AuditResult, FINDING_KINDS } from "../audit/result.js";
import { formatCount, plural } from "../core/text.js";

type Outcome = Partial<Omit<AuditResult, "findings" | "sources">>;

/** Warnings that the Source has not told us of everything that it holds. */
const MAY_LACK = ["partial-copy", "changes-incomplete", "listing-shifted"];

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
  if (scope?.quick || scope?.slice || unchecked > 0) return "Nothing wrong in what was checked";
  return scope?.offline || outcome.warnings?.some(({ code }) => MAY_LACK.includes(code))
    ? "Intact"
    : "Complete and intact";
}

export function findingCounts(outcome: Outcome): string[] {
  return [...FINDING_KINDS, "repaired" as const].flatMap((name) =>
    outcome[name] ? `${formatCount(outcome[name])} ${name}` : [],
  );
}

/** What the audit does not prove. */
export function auditLimits({ scope, unchecked, ownHash, flagged, uncompared }: Outcome): string[] {
  const limits = [
    scope?.quick && "Quick audit: only sizes and times were checked, and no file was read.",
    scope?.offline && "Offline audit: the mirror was not compared with its sources.",
    scope?.slice && `Only slice ${scope.slice.index} of ${scope.slice.count} was audited.`,
    unchecked && `The budget ended with ${plural(unchecked, "file")} unchecked; the next audit begins there.`,
    ownHash && !scope?.quick && `${plural(ownHash, "file")} could be checked only against our own hash.`,
    flagged && `${plural(flagged, "file is", "files are")} flagged: kept although the listed hash never matched.`,
    uncompared && `${plural(uncompared, "entry", "entries")} of the Source gave nothing to compare.`,
  ];
  return limits.filter((limit) => typeof limit === "string");
}

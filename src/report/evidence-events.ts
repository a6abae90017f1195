// A mirror's audits and findings as one list of events, from which each format is written.
import type { AuditRecord, AuditScope, Evidence, FindingRecord } from "../mirror/state/evidence.js";

export type EvidenceEvent = { id: string } & (
  | { type: "audit"; audit: AuditRecord }
  | { type: "finding"; finding: FindingRecord }
  | { type: "resolution"; finding: FindingRecord; findingId: string; resolved: NonNullable<FindingRecord["resolved"]> }
);

export const timeOf = (time: number): string => new Date(time).toISOString();

/** Numbers start again when a state is rebuilt or put back, so the time is a part of each identifier. */
const identifier = (type: string, number: number, time: number): string => `${type}-${number}-${time}`;

/** Oldest first, but what became of a finding follows it at once. */
export function* eventsOf(evidence: Evidence): Generator<EvidenceEvent> {
  const audits = evidence.audits();
  let next = audits.next();
  function* auditsUpTo(run: number): Generator<EvidenceEvent> {
    for (; !next.done && next.value.id <= run; next = audits.next()) {
      yield { type: "audit", id: identifier("audit", next.value.id, next.value.started), audit: next.value };
    }
  }
  for (const finding of evidence.findings()) {
    const { first, resolved } = finding;
    const findingId = identifier("finding", finding.id, first.time);
    yield* auditsUpTo(first.run);
    yield { type: "finding", id: findingId, finding };
    if (!resolved) continue;
    yield { type: "resolution", id: identifier("resolution", finding.id, resolved.time), finding, findingId, resolved };
  }
  yield* auditsUpTo(Number.POSITIVE_INFINITY);
}

/** `unfinished` is an audit that was killed, or is still under way. */
export function auditOutcome({ ended, ok, error }: AuditRecord): "passed" | "not-passed" | "error" | "unfinished" {
  return ended === undefined ? "unfinished" : ok ? "passed" : error ? "error" : "not-passed";
}

/** In the words of the command line. */
export function scopeText(scope: AuditScope | undefined): string {
  if (!scope) return "not recorded";
  const { source, offline, quick, slice, budget, ignore = [], repair } = scope;
  const parts = [
    source === undefined ? "whole mirror" : `source ${source}`,
    offline && "offline",
    quick && "quick",
    slice && `slice ${slice.index}/${slice.count}`,
    budget !== null && `budget ${budget / 1000}s`,
    ...ignore.map((glob) => `ignore ${glob}`),
    repair && "repair",
  ];
  return parts.filter(Boolean).join(", ");
}

export function noteOf({ about, note }: FindingRecord): string | undefined {
  return [about === "time" && "Only the modification time differs.", note].filter(Boolean).join(" ") || undefined;
}

import { shownUrl } from "../mirror/state/records.js";
import { line } from "./csv.js";
import { auditOutcome, type EvidenceEvent, noteOf, scopeText, timeOf } from "./evidence-events.js";

const COUNTS = [
  "checked",
  "intact",
  "unchecked",
  "bytes",
  "found",
  "repaired",
  "remaining",
  "failed",
  "versions",
] as const;
const COLUMNS = [
  ...["id", "time", "event", "outcome", "run", "command"],
  ...["url", "path", "kind", "about", "expected", "actual", "times", "last_found", "finding"],
  ...["ended", "scope", "sources", "release", ...COUNTS, "note"],
] as const;

type Row = Partial<Record<(typeof COLUMNS)[number], string | number | null>>;

export const CSV_OPENING = `\ufeff${COLUMNS.slice(0, 6).join(",")},`;

function rowOf(event: EvidenceEvent): Row {
  if (event.type === "audit") {
    const { id, started, ended, scope, sources, release, counts, error } = event.audit;
    return {
      ...Object.fromEntries(COUNTS.map((name) => [name, counts?.[name]])),
      time: timeOf(started),
      outcome: auditOutcome(event.audit),
      run: id,
      command: "audit",
      ended: ended === undefined ? undefined : timeOf(ended),
      scope: scopeText(scope),
      sources: sources?.join(" "),
      release,
      note: error && `${error.code}: ${error.message}`,
    };
  }
  const { url, path, kind, about, expected, actual, first, last, times, resolved } = event.finding;
  const subject = { url: url && shownUrl(url), path, kind, about };
  if (event.type === "resolution") {
    const { time, outcome, run, command, hashes, note } = event.resolved;
    return { ...subject, time: timeOf(time), outcome, run, command, actual: hashes, finding: event.findingId, note };
  }
  return {
    ...{ ...subject, expected, actual, times, run: first.run, command: first.command },
    time: timeOf(first.time),
    outcome: resolved ? "resolved" : "open",
    last_found: timeOf(last.time),
    note: noteOf(event.finding),
  };
}

export function* evidenceCsv(events: Iterable<EvidenceEvent>): Generator<string> {
  yield `\ufeff${line(...COLUMNS)}`;
  for (const event of events) {
    const row: Row = { id: event.id, event: event.type, ...rowOf(event) };
    yield line(...COLUMNS.map((name) => String(row[name] ?? "")));
  }
}

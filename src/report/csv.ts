import { formatCount, inertCell } from "../core/text.js";
import { OPENINGS } from "../formats/reports.js";
import { partName, type Report, type Rows } from "./model.js";

/** A spreadsheet may split a cell at a semicolon. */
function cell(value: string | null | undefined): string {
  const text = inertCell(value ?? "");
  return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function line(...cells: (string | null | undefined)[]): string {
  return `${cells.map(cell).join(",")}\r\n`;
}

/** A row for each finding. Failures are rows too, so that the report of a failed run never looks clean. */
export async function* csv(report: Report, rows: Rows): AsyncGenerator<string> {
  const { error, failures = [], failed = 0, withheld = 0, mirrors } = report;
  const only = mirrors.length === 1 ? mirrors.map(partName)[0] : "";
  const problem = (kind: string, url: string, code: string, note: string): string =>
    line(kind, url, "", "", code, "false", note, only);
  yield OPENINGS.csv;
  if (error) yield problem("error", "", error.code, error.message);
  for (const { url, code, message } of failures) yield problem("failed", url, code, message);
  if (failed > failures.length)
    yield problem("failed", "", "", `${formatCount(failed - failures.length)} more. See: rsmirror ls --failed DIR`);
  for (const { url, code, message, since } of report.toleratedFailures ?? [])
    yield problem("tolerated", url, code, `Since ${since}: ${message}`);
  if (withheld > 0) yield problem("withheld", "", "", `Deletions withheld: ${withheld}. See --max-delete.`);
  for await (const { kind, url, path, expected, actual, repaired, note, mirror = only } of rows)
    yield line(kind, url, path, expected, actual, String(repaired), note, mirror);
}

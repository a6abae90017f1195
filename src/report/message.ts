// A report in a few lines, for the terminal, a chat and the body of a mail.

import { withCode } from "../core/errors.js";
import { withoutSecrets } from "../core/secrets.js";
import { formatCount, printable } from "../core/text.js";
import { adviceOn } from "./advice.js";
import { describeFailure } from "./lines.js";
import { h } from "./markup.js";
import { partName, type Report, type Row } from "./model.js";
import { sourceCounts, sourceRows } from "./sources.js";
import { headline, remarksOn, summaryOf, toneOf } from "./verdict.js";

const SHOWN = { sources: 20, findings: 10, failures: 5 };
/** An error that joins several has the code of the first. Each of the others begins a line with its own. */
const OWN_CODE = /^\[[a-z0-9-]+\] /;
const LONGEST_LINE = 500;
const COLOURS = { good: ["#1a7f4b", "#eff9f3"], warn: ["#855000", "#fff8e8"], bad: ["#c0302b", "#fdf2f1"] };

export interface Message {
  /** Begins with `OK:` or `PROBLEM:`, for a filter to go by. */
  subject: string;
  lines: string[];
}

function capped(lines: string[], most: number, count: number, noun: string): string[] {
  const more = count - Math.min(lines.length, most);
  return [...lines.slice(0, most), ...(more > 0 ? [`... and ${formatCount(more)} more ${noun}`] : [])];
}

function tidy(line: string): string {
  const text = printable(withoutSecrets(line));
  return text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE)}…` : text;
}

/** When every source fails, the run's error is their messages, which the lines of the failures give already. */
function errorLines({ error, failures = [] }: Report): string[] {
  if (!error) return [];
  const told = new Set(failures.flatMap(({ message }) => message.split("\n")));
  const [first, ...rest] = error.message.split("\n").filter((line) => !told.has(line.replace(OWN_CODE, "")));
  if (first === undefined) return [];
  return [`error: ${OWN_CODE.test(first) ? first : withCode({ code: error.code, message: first })}`, ...rest];
}

export function messageOf(report: Report, findings: Row[]): Message {
  const { ok, mirrors, found = 0, failed = 0, failures = [] } = report;
  const sources = mirrors
    .flatMap(sourceRows)
    .filter(({ result }) => result)
    .sort((a, b) => Number(a.result?.ok) - Number(b.result?.ok))
    .map((row) => {
      const counts = sourceCounts(row).join(", ");
      return `${row.name ?? row.url}: ${row.result?.verdict}${counts && ` (${counts})`}`;
    });
  const advice = adviceOn(report);
  const paragraphs = [
    [summaryOf(report), ...errorLines(report)],
    capped(
      findings.map(({ kind, path, repaired }) => `${kind}${repaired ? ", repaired" : ""}: ${path}`),
      SHOWN.findings,
      found,
      "in the report",
    ),
    capped(
      failures.map((failure) => `failed: ${describeFailure(failure).replaceAll("\n", " ")}`),
      SHOWN.failures,
      failed,
      "failed",
    ),
    capped(sources, SHOWN.sources, sources.length, "in the report"),
    [...remarksOn(report), ...(advice?.commands.map((command) => `${advice.lead}: ${command}`) ?? [])],
  ].map((lines) => lines.filter(Boolean));
  return {
    subject: tidy(`${ok ? "OK" : "PROBLEM"}: ${headline(report)} (rsmirror ${mirrors.map(partName).join(", ")})`),
    lines: paragraphs
      .filter((lines) => lines.length > 0)
      .flatMap((lines) => ["", ...lines.map(tidy)])
      .slice(1),
  };
}

/** Styles are inline, as mail programs drop any others. */
export function mailBody(report: Report, { lines }: Message): string {
  const [colour, background] = COLOURS[toneOf(report)];
  return h`<!doctype html><html lang="en"><body style="font:15px/1.45 sans-serif;color:#1b2330">
<h1 style="margin:0 0 14px;padding:14px;font-size:24px;border-left:8px solid ${colour};color:${colour};background:${background}">${headline(report)}</h1>
<p style="overflow-wrap:anywhere">${lines.map((line) => h`${line}<br>\n`)}</p></body></html>\n`.text;
}

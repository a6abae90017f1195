import { resolve } from "node:path";
import { FINDING_KINDS } from "../audit/result.js";
import type { Code } from "../core/codes.js";
import { throwIfAborted, usageError } from "../core/errors.js";
import type { Failure, Warning } from "../core/reporter.js";
import { countsOf, MAX_LISTED } from "../core/result.js";
import { VERSION } from "../core/version.js";
import { readReport } from "./json.js";
import { type Part, partName, type Report, type Row, type Rows } from "./model.js";
import { checkTargets } from "./targets.js";
import { headline } from "./verdict.js";
import { writeReports } from "./write.js";

export interface MergeOptions {
  /** JSON reports, all of one command. */
  files: string[];
  /** Files to write: .html, .json, .csv or .prom. */
  report: string[];
  signal?: AbortSignal;
}

export interface MergeResult {
  /** True when every report is ok, no shard is missing, and none is left over from an earlier night. */
  ok: boolean;
  /** The heading of the page. */
  verdict: string;
  mirrors: number;
  /** The first 1,000. */
  failures: Failure[];
}

/** A report that ended this long before another began is from an earlier night. */
const SAME_NIGHT = 12 * 3_600_000;

/** What the reports do not cover. */
function gapsIn(parts: Part[]): Failure[] {
  const gaps: Failure<Code>[] = [];
  for (const count of new Set(parts.flatMap(({ shard }) => shard?.count ?? []))) {
    for (let index = 1; index <= count && gaps.length < MAX_LISTED; index++) {
      if (parts.some(({ shard }) => shard?.count === count && shard.index === index)) continue;
      gaps.push({
        url: `shard ${index}/${count}`,
        code: "shard-missing",
        message: "its report is missing. Check that this shard ran, and name its report in the command",
      });
    }
  }
  const newest = Math.max(...parts.map(({ started }) => Date.parse(started)));
  for (const part of parts.filter(({ ended }) => Date.parse(ended) < newest - SAME_NIGHT))
    gaps.push({
      url: partName(part),
      code: "report-outdated",
      message: `its report is from ${part.ended}, long before the others. Run that shard again`,
    });
  return gaps;
}

function merged(reports: Report[]): Report {
  const mirrors = reports
    .flatMap((report) => report.mirrors)
    .sort((a, b) => (a.shard?.index ?? 0) - (b.shard?.index ?? 0));
  const names = mirrors.map(partName);
  const twice = names.find((name, index) => names.indexOf(name) !== index);
  if (twice) throw usageError(`Two of the reports are about ${twice}. Give each mirror's report once.`);
  const counts: Record<string, number> = {};
  const warnings = new Map<string, Warning>();
  const extra = gapsIn(mirrors);
  for (const report of reports) {
    for (const [name, count] of Object.entries(countsOf(report))) counts[name] = (counts[name] ?? 0) + count;
    for (const { code, message, count } of report.warnings ?? [])
      warnings.set(code, { code, message, count: count + (warnings.get(code)?.count ?? 0) });
    if (report.error) extra.push({ url: report.mirrors.map(partName).join(", "), ...report.error });
  }
  const byTime = (times: string[]): string[] => times.sort((a, b) => Date.parse(a) - Date.parse(b));
  const scopes = reports.flatMap(({ scope }) => scope ?? []);
  return {
    format: "rsmirror-report",
    version: VERSION,
    command: (reports[0] as Report).command,
    started: byTime(mirrors.map(({ started }) => started))[0] as string,
    ended: byTime(mirrors.map(({ ended }) => ended)).at(-1) as string,
    ok: extra.length === 0 && reports.every(({ ok }) => ok),
    ...counts,
    failed: (counts.failed ?? 0) + extra.length,
    // The whole is proved no further than its least audited part.
    scope: scopes[0] && {
      offline: scopes.some(({ offline }) => offline),
      quick: scopes.some(({ quick }) => quick),
      slice: scopes.find(({ slice }) => slice)?.slice ?? null,
      budget: scopes.find(({ budget }) => budget)?.budget ?? null,
    },
    planned:
      reports.find(({ planned }) => planned) && reports.flatMap(({ planned = [] }) => planned).slice(0, MAX_LISTED),
    failures: [...extra, ...reports.flatMap(({ failures = [] }) => failures)].slice(0, MAX_LISTED),
    toleratedFailures: reports.flatMap(({ toleratedFailures = [] }) => toleratedFailures).slice(0, MAX_LISTED),
    warnings: [...warnings.values()],
    mirrors,
  };
}

/** Each report has its findings in order of gravity, and so has the whole. */
async function* mergedRows(inputs: { report: Report; rows: Rows }[], signal?: AbortSignal): AsyncGenerator<Row> {
  const rankOf = (row: Row): number => (row.repaired ? FINDING_KINDS.length : FINDING_KINDS.indexOf(row.kind));
  const readers = inputs.map(async function* ({ report, rows }): AsyncGenerator<Row, undefined> {
    const [mirror] = report.mirrors.map(partName);
    for await (const row of rows) yield { ...row, mirror: row.mirror ?? mirror };
  });
  try {
    const heads = await Promise.all(readers.map(async (reader) => (await reader.next()).value));
    for (let rank = 0; rank <= FINDING_KINDS.length; rank++) {
      for (const [index, reader] of readers.entries()) {
        for (let row = heads[index]; row && rankOf(row) <= rank; row = heads[index]) {
          throwIfAborted(signal);
          yield row;
          heads[index] = (await reader.next()).value;
        }
      }
    }
  } finally {
    await Promise.all(readers.map((reader) => reader.return(undefined)));
  }
}

export async function mergeReports({ files, report: targets, signal }: MergeOptions): Promise<MergeResult> {
  if (!files?.length || !targets?.length) throw usageError("Give the JSON reports to merge, and --report FILE.");
  checkTargets(targets);
  const both = targets.find((target) => files.some((file) => resolve(file) === resolve(target)));
  if (both) throw usageError(`${both} is among the reports to merge. Write the merged one somewhere else.`);
  const inputs: { report: Report; rows: Rows }[] = [];
  for (const file of files) inputs.push(await readReport(file));
  const reports = inputs.map(({ report }) => report);
  if (new Set(reports.map(({ command }) => command)).size > 1)
    throw usageError("These reports are of different commands, such as syncs and audits. Merge each kind by itself.");
  const report = merged(reports);
  await writeReports(targets, report, { [Symbol.asyncIterator]: () => mergedRows(inputs, signal) });
  return { ok: report.ok, verdict: headline(report), mirrors: report.mirrors.length, failures: report.failures ?? [] };
}

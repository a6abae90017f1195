// The folder of reports. Dated copies lie a level down, as Prometheus's collector would take each .prom for current.
import { existsSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { isReport } from "../formats/reports.js";
import { readReport } from "../report/json.js";
import type { Command, Report, Rows } from "../report/model.js";
import { writeReports } from "../report/write.js";

const HISTORY = "history";
const FORMATS = ["html", "json", "prom"];
const DATED = /^nightly-(\d{4}-\d\d-\d\dT\d\d)(\d\d)(\d\d)Z(-\d+)?\.(html|json|prom)$/;

export function reportFiles(folder: string, command: Command): string[] {
  const formats = command === "audit" ? [...FORMATS, "csv"] : FORMATS;
  return formats.map((format) => resolve(folder, `${command}.${format}`));
}

/** By when the night began. Colons are left out, as Windows shares refuse them. */
function datedFiles(folder: string, started: string): string[] {
  const stem = resolve(folder, HISTORY, `nightly-${started.slice(0, 19).replaceAll(":", "")}Z`);
  for (let number = 1; ; number++) {
    const files = FORMATS.map((format) => `${stem}${number > 1 ? `-${number}` : ""}.${format}`);
    if (!files.some(existsSync)) return files;
  }
}

/** The last good night, as the report before this one has it. */
async function lastSuccess(folder: string): Promise<string | null> {
  const earlier = await readReport(join(folder, "nightly.json")).catch(() => undefined);
  return earlier?.report.mirrors[0]?.lastSuccess ?? null;
}

/** Resolves to the files that it wrote. */
export async function writeNight(folder: string, report: Report, rows: Rows): Promise<string[]> {
  const success = report.ok && !report.planned ? report.ended : await lastSuccess(folder);
  const mirrors = report.mirrors.map((part) => ({ ...part, lastSuccess: success }));
  const files = [...reportFiles(folder, "nightly"), ...datedFiles(folder, report.started)];
  await writeReports(files, { ...report, mirrors }, rows);
  return files;
}

/** Removes only what has the name of a dated copy, and is a report. */
export async function removeCopiesBefore(folder: string, time: number): Promise<void> {
  const history = join(folder, HISTORY);
  for (const name of existsSync(history) ? await readdir(history) : []) {
    const [, hour, minute, second] = DATED.exec(name) ?? [];
    const file = join(history, name);
    if (hour && Date.parse(`${hour}:${minute}:${second}Z`) < time && isReport(file)) await rm(file, { force: true });
  }
}

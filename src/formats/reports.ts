// The kinds of report, and how each is recognised.
import { closeSync, constants, openSync, readSync } from "node:fs";
import { extname } from "node:path";

export interface ReportOptions {
  /** Files to write a report to, also when the run fails. The extension chooses: .html, .json, .csv or .prom. */
  report?: string[];
}

/** How each kind of report begins. By this an audit knows one that lies in the mirror. */
export const OPENINGS = {
  html: '<!doctype html>\n<html lang="en" data-generator="rsmirror">',
  json: '{"format":"rsmirror-report"',
  csv: "\ufeffkind,url,path,expected,actual,repaired,note,mirror\r\n",
  prom: "# HELP rsmirror_",
};

export type Format = keyof typeof OPENINGS;

export function formatOf(path: string): Format | undefined {
  const extension = extname(path).slice(1).toLowerCase().replace(/^htm$/, "html");
  return Object.hasOwn(OPENINGS, extension) ? (extension as Format) : undefined;
}

export function isReport(path: string): boolean {
  const format = formatOf(path);
  if (!format) return false;
  const opening = Buffer.from(OPENINGS[format]);
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const start = Buffer.alloc(opening.length);
    readSync(descriptor, start);
    return start.equals(opening);
  } catch {
    return false;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

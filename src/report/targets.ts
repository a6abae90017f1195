// The files that reports are written to.
import { closeSync, constants, openSync, readSync } from "node:fs";
import { extname, resolve, sep } from "node:path";
import { usageError } from "../core/errors.js";
import { peek } from "../mirror/tree/files.js";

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

/** Refuses, before any work is done, a report that has no format or would replace a file of the mirror in `dir`. */
export function checkTargets(files: readonly string[], dir?: string): void {
  for (const file of files) {
    if (!formatOf(file))
      throw usageError(`Cannot tell the format of the report ${file}. End it in .html, .json, .csv or .prom.`);
    const found = peek(file);
    if (found?.isDirectory()) throw usageError(`${file} is a directory. Give the report a file name.`);
    if (dir && found?.size && resolve(file).startsWith(resolve(dir) + sep) && !isReport(file))
      throw usageError(`${file} is in the mirror and is not a report. Write the report somewhere else.`);
  }
}

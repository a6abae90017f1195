// The files that reports are written to.
import { resolve, sep } from "node:path";
import { usageError } from "../core/errors.js";
import { formatOf, isReport } from "../formats/reports.js";
import { peek } from "../mirror/tree/files.js";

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

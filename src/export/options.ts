import { usageError } from "../core/errors.js";
import { checkLocalPaths } from "../core/paths.js";
import type { Failure, Warning, WatchOptions } from "../core/reporter.js";
import { quoted } from "../core/text.js";
import { parseDatetime } from "../core/time.js";
import type { MirrorOptions } from "../mirror/mirror.js";

export type ExportFormat = "tree" | "bagit";

export interface ExportOptions extends MirrorOptions, WatchOptions {
  /** Where to write: a new or empty directory, or one in which an export of this mirror was cut short. */
  out: string;
  /** `tree` has the files under their paths in the mirror; `bagit` is a bag by RFC 8493. Default `tree`. */
  format?: ExportFormat;
  /** Only the files of this source, by URL or name, or of this set. */
  url?: string;
  /** Globs of the resources to take, and of those to leave out, as for `sync`. */
  include?: string[];
  exclude?: string[];
  /** A W3C Datetime on our own clock: the mirror as it was then. Default: as it is when the export begins. */
  at?: string;
  signal?: AbortSignal;
}

export interface ExportResult {
  /** True when the export is finished: every file is in it, checked and durable. */
  ok: boolean;
  out: string;
  format: ExportFormat;
  /** The time as of which it holds the mirror. */
  at: string;
  /** What is in it, and how many of those files an earlier run had copied. */
  files: number;
  bytes: number;
  resumed: number;
  /** Files whose name in a bag differs from that in the mirror. */
  renamed: number;
  failed: number;
  /** The first 1,000. The codes are corrupt, missing, unreadable, not-kept, no-hash and history-unknown. */
  failures: Failure[];
  warnings: Warning[];
}

export function checkExportOptions({ out, format = "tree", at, include = [], exclude = [] }: ExportOptions): void {
  if (typeof out !== "string" || out === "") throw usageError("Give the directory to export to.");
  checkLocalPaths("The directory to export to", out);
  if (format !== "tree" && format !== "bagit")
    throw usageError(`The format must be tree or bagit, not ${quoted(String(format))}.`);
  if (![include, exclude].every((globs) => Array.isArray(globs) && globs.every((glob) => typeof glob === "string")))
    throw usageError("include and exclude must be arrays of strings.");
  if (at === undefined) return;
  const time = parseDatetime(String(at));
  if (time === undefined)
    throw usageError(`${quoted(String(at))} is not a time such as 2024-03-01 or 2024-03-01T12:00:00Z.`);
  if (time > Date.now()) throw usageError(`${at} is in the future. Leave --at out to export the mirror as it is now.`);
}

// The log on standard error: how much it says, and in which form. Every line that goes there is written here.
import { fstatSync } from "node:fs";
import type { Command } from "commander";
import { withCode } from "../core/errors.js";
import type { ProgressEvent } from "../core/reporter.js";
import { withoutSecrets } from "../core/secrets.js";
import { plural, printable } from "../core/text.js";

export type Level = "debug" | "info" | "warning" | "error";

export interface LogFlags {
  verbose?: boolean;
  quiet?: boolean;
  logFormat?: "text" | "json";
}

type Fields = Record<string, string | number | undefined>;

/** How many warnings `--quiet` keeps until it knows whether the run was good. */
const MAX_HELD = 200;
const TEXT_PREFIXES = { debug: "", info: "", warning: "warning: ", error: "rsmirror: " };
/** Where an option may come from, the strongest last. */
const ORIGINS = ["env", "cli"];

const settings = { verbose: false, quiet: false, json: false, timestamps: false };
const held = { lines: [] as string[], dropped: 0, released: false };

function useFormat(format: string | undefined): void {
  const json = format?.trim().toLowerCase() === "json";
  if (json && !settings.json) {
    // Node would print these as text.
    process.removeAllListeners("warning");
    process.on("warning", ({ name, message }) => log("warning", `${name}: ${message}`));
    process.on("uncaughtException", (error) => {
      logError({ code: "internal", message: `Unexpected error: ${error?.stack ?? error}` });
      process.exit(1);
    });
  }
  settings.json = json;
}

/** Before the command line is parsed, as a mistake in it is logged too. */
export function beginLog(args: readonly string[]): void {
  const typed = args.flatMap((arg, index) =>
    arg === "--log-format" ? (args[index + 1] ?? []) : (/^--log-format=(.*)/.exec(arg)?.[1] ?? []),
  );
  useFormat(typed.at(-1) ?? process.env.RSMIRROR_LOG_FORMAT);
}

/** Once the command has its options from everywhere. Of `--quiet` and `--verbose`, the stronger origin wins. */
export function configureLog(command: Command): void {
  const { verbose = false, quiet = false, logFormat } = command.opts<LogFlags>();
  const strength = (name: string): number => ORIGINS.indexOf(command.getOptionValueSource(name) ?? "");
  settings.quiet = quiet && (!verbose || strength("quiet") > strength("verbose"));
  settings.verbose = verbose && !settings.quiet;
  if (verbose) command.setOptionValue("verbose", settings.verbose);
  useFormat(logFormat);
}

export function isQuiet(): boolean {
  return settings.quiet;
}

/** Whether the log may share standard error with a progress bar. */
export function allowsBar(): boolean {
  return !settings.quiet && !settings.verbose && !settings.json;
}

/** For a log that runs for weeks. */
export function useTimestamps(): void {
  settings.timestamps = true;
}

function format(level: Level, message: string, fields?: Fields): string {
  const time = new Date().toISOString();
  if (settings.json) return `${printable(JSON.stringify({ time, level, message, ...fields }))}\n`;
  const stamp = settings.timestamps || settings.verbose ? `${time} ` : "";
  const prefix = stamp + TEXT_PREFIXES[level];
  // A line break in a Source's text must not begin a line that looks like another entry. An indented one does not.
  const lines = message.split(level === "error" || settings.timestamps ? "\n" : /\n(?= {2})/);
  const continued = level === "error" || !settings.timestamps ? "" : prefix;
  return lines.map((line, index) => `${index > 0 ? continued : prefix}${printable(line)}\n`).join("");
}

/** `fields` appear in the JSON form only. */
export function log(level: Level, message: string, fields?: Fields): void {
  if ((level === "debug" && !settings.verbose) || (level === "info" && settings.quiet)) return;
  if (level === "error") releaseWarnings();
  const text = format(level, withoutSecrets(message), fields);
  if (level !== "warning" || !settings.quiet || held.released) process.stderr.write(text);
  else if (held.lines.length < MAX_HELD) held.lines.push(text);
  else held.dropped++;
}

export function logError({ code, message }: { code: string; message: string }): void {
  log("error", settings.json ? message : withCode({ code, message }), { code });
}

/** Whether the log is text that goes where the results go: to one terminal, one file, or one mail from cron. */
export function logJoinsOutput(): boolean {
  const [output, errors] = [fstatSync(1, { bigint: true }), fstatSync(2, { bigint: true })];
  // Windows and macOS give some pipes no number.
  return !settings.json && output.ino !== 0n && output.ino === errors.ino && output.dev === errors.dev;
}

/** Logs what the library tells, other than progress. */
export function logEvent(event: ProgressEvent): void {
  if (event.type === "notice") log(event.level, event.message, { kind: event.kind });
  else if (event.type === "detail") log("debug", event.message, { kind: event.kind, url: event.url });
}

/** Ends the wait of `--quiet` for a verdict: the run is bad, or it is a server, which never has one. */
export function releaseWarnings(): void {
  if (held.released) return;
  held.released = true;
  for (const text of held.lines.splice(0)) process.stderr.write(text);
  if (held.dropped > 0) log("warning", `${plural(held.dropped, "more warning")}. Run without --quiet to see them all.`);
}

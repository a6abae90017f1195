// What the commands that run the sync engine have in common.
import type { Command } from "commander";
import type { Failure } from "../core/reporter.js";
import { formatCount } from "../core/text.js";
import { countOrPercentage, duration, size } from "./values.js";

const FAILURES_SHOWN = 10;
const URL_SHOWN = 2000;

export function withFetchOptions(command: Command): Command {
  return command
    .option("--max-size <size>", "the most to accept for a resource of unlisted length (default: 20GB)", size)
    .option("--no-dumps", "fetch one by one, even where a dump is offered")
    .option("--no-mirrors", "fetch from each resource's own URL only, not from the mirrors that it lists");
}

export function withDeleteOptions(command: Command): Command {
  const limit = "the most that absence from a listing may remove (default: 10 or 20%)";
  return command
    .option("--no-delete", "keep what the Source has removed")
    .option("--max-delete <n|p%>", limit, countOrPercentage);
}

/** For the commands that sync. */
export function withSyncOptions(command: Command): Command {
  command.option("--baseline-every <duration>", "do a baseline this often (default: 7d)", duration("d"));
  return withDeleteOptions(withFetchOptions(command).optionsGroup("Deleting:")).option(
    "--keep-trash <duration>",
    "keep removed files this long (default: 30d)",
    duration("d"),
  );
}

/** `rest` says how to see those that are not shown. */
export function failureLines({ failures, failed }: { failures: Failure[]; failed: number }, rest = ""): string[] {
  const lines = failures.slice(0, FAILURES_SHOWN).flatMap(({ url, message }) => {
    const shown = url.length > URL_SHOWN ? `${url.slice(0, URL_SHOWN)}…` : url;
    return `failed: ${shown}: ${message.replace(`${url}: `, "")}`.split("\n");
  });
  if (failed > FAILURES_SHOWN) lines.push(`... and ${formatCount(failed - FAILURES_SHOWN)} more${rest}`);
  return lines;
}

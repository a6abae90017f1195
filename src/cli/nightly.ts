import type { Command } from "commander";
import type { ProgressEvent } from "../core/reporter.js";
import { type NightlyOptions, type NightlyResult, nightly } from "../index.js";
import { logError, logJoinsOutput } from "./logging.js";
import { givenOptions, type MirrorFlags, urlAndDir } from "./options.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";

const EXAMPLES = `
Examples:
  rsmirror nightly https://example.org/ mirror --reports reports --repair
  rsmirror nightly mirror --config rsmirror.toml --reports reports --quiet
  rsmirror nightly mirror --reports reports --mail-to admin@example.org --smtp smtp://localhost
  rsmirror nightly mirror --reports reports --webhook-file /run/secrets/chat --webhook-when bad`;

function summary({ text, reports: [page], messages }: NightlyResult): string[] {
  const unsent = messages.flatMap(({ kind, sent }) =>
    sent ? [] : `The ${kind === "mail" ? kind : "message to the webhook"} could not be sent.`,
  );
  return [...text.split("\n"), ...(page ? [`Report: ${page}`] : []), ...unsent];
}

function exitCodeOf({ ok, error, messages }: NightlyResult): number {
  if (ok) return EXIT.ok;
  // Whatever else happened, nobody may know of it.
  if (messages.some(({ sent }) => !sent)) return EXIT.failed;
  if (!error) return EXIT.incomplete;
  return error.code === "usage" ? EXIT.usage : error.code === "locked" ? EXIT.locked : EXIT.failed;
}

/** The sync and the audit read the same lists, and so may give the same warning. */
function withoutRepeats(show: (event: ProgressEvent) => void): (event: ProgressEvent) => void {
  const shown = new Set<string>();
  return (event) => {
    if (event.type === "notice" && event.level === "warning") {
      if (shown.has(event.message)) return;
      shown.add(event.message);
    }
    show(event);
  };
}

export function addNightly(program: Command, shell: Shell): void {
  program
    .command("nightly")
    .summary("sync, audit, write a report and send the result")
    .description(
      "Syncs every source of the mirror, audits it, writes nightly.html, .json and .prom, and sends the result by mail or to a webhook.\nWith URL, adds that source first if it is new.",
    )
    .usage("[options] [URL] DIR --reports FOLDER")
    .argument("<URL|DIR>", "a source to add, as for sync. A single argument is DIR.")
    .argument("[DIR]", "the mirror's directory")
    .addHelpText("after", EXAMPLES)
    .action(async (_first, _second, flags: MirrorFlags & { dryRun?: boolean }, command: Command) => {
      const { url, dir } = urlAndDir(command);
      const display = new ProgressDisplay();
      const options = { ...givenOptions<NightlyOptions>(command), url, dir };
      const onProgress = withoutRepeats(display.show);
      const result = await nightly({ ...options, signal: shell.signal, onProgress }).finally(() => display.stop());
      // The summary has the error too.
      if (result.error && (flags.json || !logJoinsOutput())) logError(result.error);
      if (flags.json) printJson(result);
      else printSummary(result.ok && !flags.dryRun, ...summary(result));
      shell.setExitCode(exitCodeOf(result));
    });
}

import type { Command } from "commander";
import { type NightlyOptions, type NightlyResult, nightly } from "../index.js";
import { log } from "./logging.js";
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
  const unsent = messages.flatMap(({ kind, sent }) => (sent ? [] : `The ${kind} could not be sent.`));
  return [...text.split("\n"), ...(page ? [`Report: ${page}`] : []), ...unsent];
}

function exitCodeOf({ ok, error, messages }: NightlyResult): number {
  if (ok) return EXIT.ok;
  // Whatever else happened, nobody may know of it.
  if (messages.some(({ sent }) => !sent)) return EXIT.failed;
  if (!error) return EXIT.incomplete;
  return error.code === "usage" ? EXIT.usage : error.code === "locked" ? EXIT.locked : EXIT.failed;
}

export function addNightly(program: Command, shell: Shell): void {
  program
    .command("nightly")
    .summary("sync, audit, write a report and send the result")
    .description(
      "Syncs every source of the mirror, audits it, writes nightly.html, .json and .prom, and sends the verdict.\nWith URL, adds that source first if it is new.",
    )
    .usage("[options] [URL] DIR --reports FOLDER")
    .argument("<URL|DIR>", "a source to add, as for sync")
    .argument("[DIR]", "the mirror's directory")
    .addHelpText("after", EXAMPLES)
    .action(async (_first, _second, flags: MirrorFlags & { dryRun?: boolean }, command: Command) => {
      const { url, dir } = urlAndDir(command);
      const display = new ProgressDisplay();
      const options = { ...givenOptions<NightlyOptions>(command), url, dir };
      const result = await nightly({ ...options, signal: shell.signal, onProgress: display.show }).finally(() =>
        display.stop(),
      );
      if (result.error) log("error", result.error.message, { code: result.error.code });
      if (flags.json) printJson(result);
      else printSummary(result.ok && !flags.dryRun, ...summary(result));
      shell.setExitCode(exitCodeOf(result));
    });
}

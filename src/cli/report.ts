import type { Command } from "commander";
import { mergeReports } from "../index.js";
import { linesOfFailure } from "./failures.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";

export function addReport(program: Command, shell: Shell): void {
  program
    .command("report")
    .description("merge the JSON reports of shards into one report")
    .argument("<JSON...>", "reports written by sync or by audit with --report")
    .option("--json", "print the result as JSON")
    .addHelpText("after", "\nExample:\n  rsmirror report shard-*.json --report night.html")
    .action(async (files: string[], flags: { report?: string[]; json?: boolean }) => {
      const result = await mergeReports({ files, report: flags.report ?? [], signal: shell.signal });
      if (flags.json) printJson(result);
      else printSummary(result.ok, ...result.failures.slice(0, 10).flatMap(linesOfFailure), result.verdict);
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
    });
}

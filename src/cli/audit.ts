import type { Command } from "commander";
import { formatBytes, formatCount, formatDuration, plural, shellWord } from "../core/text.js";
import { type AuditOptions, type AuditResult, audit } from "../index.js";
import { auditHeadline, auditLimits, findingCounts } from "../report/verdict.js";
import { failureLines, withDeleteOptions, withFetchOptions } from "./engine-options.js";
import {
  type MirrorFlags,
  type NetworkFlags,
  networkOptions,
  withMirrorOptions,
  withNetworkOptions,
} from "./options.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";
import { reportOption } from "./report.js";
import { duration, list, share } from "./values.js";

const FINDINGS_SHOWN = 20;

type Flags = MirrorFlags & NetworkFlags & Omit<AuditOptions, "dir">;

const EXAMPLES = `
Examples:
  rsmirror audit mirror --report night.html     read every byte, and compare with the Source
  rsmirror audit mirror --repair --budget 2h    the longest-unverified files first, for two hours
  rsmirror audit mirror --slice $(date +%u)/7   a seventh each night
  rsmirror audit mirror --offline --quick       sizes and times only, with no request`;

function summary(result: AuditResult, dir: string, flags: Flags, elapsed: number): string[] {
  const { findings, found, checked, intact, bytes, remaining, unrepairable, withheld } = result;
  const lines = findings
    .slice(0, FINDINGS_SHOWN)
    .flatMap(({ kind, path, expected, actual, repaired, note }) => [
      `${kind}${repaired ? ", repaired" : ""}: ${path}`,
      ...(expected && actual
        ? [`  expected ${expected}`, `  actual   ${actual}`]
        : actual && !note
          ? [`  ${actual}`]
          : []),
      ...(note ? [`  ${note}`] : []),
    ]);
  if (found > FINDINGS_SHOWN)
    lines.push(`... and ${formatCount(found - FINDINGS_SHOWN)} more; --report FILE.csv lists them all`);
  lines.push(...failureLines(result));
  const counts = [`${plural(checked, "file")} checked`, `${formatCount(intact)} intact`, ...findingCounts(result)];
  lines.push(
    `${auditHeadline(result)}: ${counts.join(", ")} (${formatBytes(bytes)} read in ${formatDuration(elapsed)})`,
    ...auditLimits(result),
  );
  const state = flags.state ? ` --state ${shellWord(flags.state)}` : "";
  if (withheld > 0) lines.push(`To allow ${plural(withheld, "deletion")}, run again with --max-delete ${withheld}.`);
  else if (remaining > unrepairable) lines.push(`To repair: rsmirror audit --repair ${shellWord(dir)}${state}`);
  return lines;
}

export function addAudit(program: Command, shell: Shell): void {
  const command = program
    .command("audit")
    .summary("check bytes against state, and state against the sources")
    .description(
      "Reads every file against its recorded hashes, and compares the mirror with what its sources list now.\nChanges no mirrored file without --repair.",
    )
    .argument("<DIR>", "the mirror's directory");
  withMirrorOptions(command)
    .addOption(reportOption())
    .optionsGroup("What to check:")
    .option("--offline", "make no request, and check the files only")
    .option("--quick", "check sizes and times, and read no file")
    .option("--slice <i/n>", "only share I of N; N runs cover everything once", share)
    .option("--budget <duration>", "check the longest-unverified files first, and stop after this long", duration("s"))
    .option("--ignore <glob>", "paths where files that no source lists are no finding; repeatable", list)
    .optionsGroup("Repairing:")
    .option("--repair", "fetch what is damaged, missing or stale; damaged bytes go to the trash");
  withFetchOptions(withDeleteOptions(command));
  withNetworkOptions(command)
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, flags: Flags) => {
      const display = new ProgressDisplay();
      const started = performance.now();
      const options = { ...flags, ...networkOptions(flags), dir, signal: shell.signal, onProgress: display.show };
      const result = await audit(options).finally(() => display.stop());
      if (flags.json) printJson(result);
      else printSummary(result.ok, ...summary(result, dir, flags, performance.now() - started));
      shell.setExitCode(result.ok ? EXIT.ok : result.error ? EXIT.failed : EXIT.incomplete);
    });
}

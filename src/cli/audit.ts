import type { Command } from "commander";
import { formatBytes, formatCount, formatDuration, plural } from "../core/text.js";
import { type AuditOptions, type AuditResult, audit } from "../index.js";
import { auditHeadline, auditLimits, findingCounts } from "../report/verdict.js";
import { failureLines } from "./failures.js";
import { givenOptions, type MirrorFlags, sameMirror, urlAndDir } from "./options.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";

const FINDINGS_SHOWN = 20;

const EXAMPLES = `
Examples:
  rsmirror audit mirror --report night.html     read every byte, and compare with the Source
  rsmirror audit mirror --repair --budget 2h    check for two hours, then repair
  rsmirror audit mirror --slice $(date +%u)/7   check a seventh of the files each night
  rsmirror audit https://example.org/ mirror    one source
  rsmirror audit mirror --offline --quick       sizes and times only, with no request`;

function summary(result: AuditResult, where: string, elapsed: number): string[] {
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
  if (result.versions)
    lines.push(
      `${plural(result.versions.checked, "kept version")} checked, ${formatCount(result.versions.intact)} intact`,
    );
  lines.push(
    `${auditHeadline(result)}: ${counts.join(", ")} (${formatBytes(bytes)} read in ${formatDuration(elapsed)})`,
    ...auditLimits(result),
  );
  // A backup is not the place for a repair.
  if (!result.recorded) return lines;
  const tried = findings.some(({ note }) => note?.startsWith("Not repaired"));
  if (withheld > 0) lines.push(`To allow ${plural(withheld, "deletion")}, run again with --max-delete ${withheld}.`);
  else if (remaining > unrepairable && !tried) lines.push(`To repair: rsmirror audit --repair ${where}`);
  else if (remaining > unrepairable)
    lines.push("The repair could not get these from the Source. Ask its operator, or restore them from a backup.");
  return lines;
}

export function addAudit(program: Command, shell: Shell): void {
  program
    .command("audit")
    .summary("check that the files are intact and match the sources")
    .description(
      "Checks every file against its recorded hashes, and compares the mirror with what its sources list now.\nChanges no mirrored file without --repair.",
    )
    .usage("[options] [URL] DIR")
    .argument("<URL|DIR>", "audit only this source, given by its URL or name. A single argument is DIR.")
    .argument("[DIR]", "the mirror's directory")
    .addHelpText("after", EXAMPLES)
    .action(async (_first, _second, flags: MirrorFlags, command: Command) => {
      const { url, dir } = urlAndDir(command);
      const display = new ProgressDisplay();
      const started = performance.now();
      const options = {
        ...givenOptions<AuditOptions>(command),
        url,
        dir,
        signal: shell.signal,
        onProgress: display.show,
      };
      const result = await audit(options).finally(() => display.stop());
      if (flags.json) printJson(result);
      else printSummary(result.ok, ...summary(result, sameMirror(command), performance.now() - started));
      shell.setExitCode(result.ok ? EXIT.ok : result.error ? EXIT.failed : EXIT.incomplete);
    });
}

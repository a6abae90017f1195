import type { Command } from "commander";
import { list, oneOf } from "../config/values.js";
import { usageError } from "../core/errors.js";
import { formatBytes, formatCount, formatDuration, plural } from "../core/text.js";
import { type EvidenceOptions, type ExportOptions, type ExportResult, exportEvidence, exportMirror } from "../index.js";
import { linesOfFailure, repeatedWarningLines } from "./failures.js";
import { givenOptions, type MirrorFlags, sameMirror, typedOnly } from "./options.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";

const EXAMPLES = `
Examples:
  rsmirror export mirror copy                          a verified copy of the files
  rsmirror export mirror deposit --format bagit        a BagIt bag for another archive
  rsmirror export mirror june --at 2025-06-30          the mirror as it was, from kept versions
  rsmirror export mirror audits.xml --format premis    every audit, finding and repair
  rsmirror export mirror pdfs --source https://example.org/ --include '*.pdf'`;

function summary(result: ExportResult, mirror: string, elapsed: number): string[] {
  const { ok, out, format, files, bytes, resumed, renamed, failed, failures } = result;
  const lines = [...failures.flatMap(linesOfFailure), ...repeatedWarningLines(result.warnings)];
  const amount = `${plural(files, "file")}${resumed > 0 ? `, ${formatCount(resumed)} of them there already` : ""}`;
  const effort = `(${formatBytes(bytes)} in ${formatDuration(elapsed)})`;
  if (ok) {
    lines.push(`Exported as of ${result.at} to ${format === "bagit" ? "the bag " : ""}${out}: ${amount} ${effort}`);
    if (renamed > 0)
      lines.push(`${plural(renamed, "name")} had to change for BagIt. rsmirror-files.jsonl has the originals.`);
    return lines;
  }
  lines.push(`Not finished: ${formatCount(failed)} failed; ${out} has ${amount} ${effort}`);
  if (failures.some(({ code }) => ["corrupt", "missing", "unreadable"].includes(code)))
    lines.push(`To fetch the mirror's damaged files again: rsmirror audit --repair ${mirror}`);
  if (failures.some(({ code }) => code !== "history-unknown"))
    lines.push("Export again to continue. To go without a file, add --exclude with its URL.");
  return lines;
}

async function writeEvidence(dir: string, out: string, command: Command, { signal }: Shell): Promise<void> {
  const narrowing = ["at", "source", "include", "exclude"].find((name) => command.getOptionValue(name) !== undefined);
  if (narrowing) throw usageError(`--${narrowing} is for a tree or a bag. The evidence is always exported whole.`);
  const result = await exportEvidence({ ...givenOptions<EvidenceOptions>(command), dir, out, signal });
  const counts = `${plural(result.audits, "audit")}, ${plural(result.findings, "finding")}`;
  if (command.getOptionValue("json")) printJson(result);
  else
    printSummary(true, `Exported the evidence to ${result.out}: ${counts}, ${formatCount(result.resolved)} resolved`);
}

export function addExport(program: Command, shell: Shell): void {
  program
    .command("export")
    .description("write a verified copy of the files, or the record of all audits")
    .argument("<DIR>", "the mirror's directory")
    .argument("<OUT>", "a new or empty directory, or an unfinished export; for csv and premis, a file")
    // Only typed: the variables and keys of these names are for other commands, and must not narrow a deposit.
    .addOption(
      typedOnly(
        "--format <tree|bagit|csv|premis>",
        "plain files or a BagIt bag; or the audits, findings and repairs (default: tree)",
      ).argParser(oneOf("tree", "bagit", "csv", "premis")),
    )
    .addOption(typedOnly("--at <datetime>", "export the mirror as it was at this time"))
    .addOption(typedOnly("--source <url|name>", "only this source or set"))
    .addOption(typedOnly("--include <glob>", "export only the resources that match; repeatable").argParser(list))
    .addOption(typedOnly("--exclude <glob>", "leave out the resources that match; repeatable").argParser(list))
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, out: string, flags: MirrorFlags & { source?: string }, command: Command) => {
      if (["csv", "premis"].includes(command.getOptionValue("format"))) return writeEvidence(dir, out, command, shell);
      const display = new ProgressDisplay();
      const started = performance.now();
      const options = { ...givenOptions<ExportOptions>(command), dir, out, url: flags.source };
      const result = await exportMirror({ ...options, signal: shell.signal, onProgress: display.show }).finally(() =>
        display.stop(),
      );
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
      if (flags.json) printJson(result);
      else printSummary(result.ok, ...summary(result, sameMirror(command, [dir]), performance.now() - started));
    });
}

import type { Command } from "commander";
import { formatBytes, formatCount, formatDuration, plural, shellWord } from "../core/text.js";
import { type SyncOptions, type SyncResult, sync } from "../index.js";
import { failureLines, repeatedWarningLines } from "./failures.js";
import { givenOptions, type MirrorFlags, sameMirror, urlAndDir } from "./options.js";
import { EXIT, printJson, printSummary, type Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";

const PLANNED_SHOWN = 50;
const LABELS: Record<string, string> = { adopted: "of them adopted", reused: "copied within the mirror" };

const EXAMPLES = `
Examples:
  rsmirror sync https://example.org/ mirror            make a mirror, or bring it up to date
  rsmirror sync mirror                                 the same later on, for all its sources
  rsmirror sync https://example.org/ pdfs --include '*.pdf' --bandwidth 10M
  rsmirror sync https://example.org/ old-copy --map https://example.org/=. --dry-run
  rsmirror sync mirror --config rsmirror.toml          the sources and options of a file
  RSMIRROR_TOKEN=... rsmirror sync https://example.org/capabilitylist.xml mirror --json`;

function summary(result: SyncResult, dir: string, again: string, elapsed: number): string[] {
  const { planned, failed, withheld } = result;
  const lines = (planned ?? []).slice(0, PLANNED_SHOWN).map(({ action, url }) => `would ${action} ${url}`);
  if (planned && planned.length > PLANNED_SHOWN) lines.push("... and more. --json lists the first 1,000.");
  lines.push(...failureLines(result, `: rsmirror ls --failed ${shellWord(dir)}`));
  lines.push(...repeatedWarningLines(result.warnings));
  const counts = (
    [
      "created",
      "updated",
      "deleted",
      "unchanged",
      "adopted",
      "reused",
      "kept",
      "withheld",
      "tolerated",
      "failed",
    ] as const
  )
    .filter((name, index) => index < 4 || result[name] > 0)
    .map((name) => `${formatCount(result[name])} ${LABELS[name] ?? name}`);
  const verdict = planned ? "Dry run, nothing changed" : result.ok ? "In sync" : "Not in sync";
  lines.push(
    `${verdict}: ${counts.join(", ")} (${formatBytes(result.bytes)}${planned ? "" : ` in ${formatDuration(elapsed)}`})`,
  );
  if (withheld > 0) lines.push(`To allow ${plural(withheld, "deletion")}, run again with --max-delete ${withheld}.`);
  if (failed > 0 && !planned) lines.push(`The next sync tries again what failed: rsmirror sync ${again}`);
  return lines;
}

export function addSync(program: Command, shell: Shell): void {
  program
    .command("sync")
    .summary("make a mirror of a source, or bring it up to date")
    .description(
      "Adds the source at URL to the mirror in DIR if it is new, and brings it up to date.\nWithout URL, brings every source of the mirror up to date.",
    )
    .usage("[options] [URL] DIR")
    .argument(
      "<URL|DIR>",
      "the source: the URL of a site, page, resource, ResourceSync document, sitemap, Atom feed or OAI-PMH service, or a source's name. A single argument is DIR.",
    )
    .argument("[DIR]", "the mirror's directory")
    .addHelpText("after", EXAMPLES)
    .action(async (_first, _second, flags: MirrorFlags & { dryRun?: boolean }, command: Command) => {
      const { url, dir } = urlAndDir(command);
      const display = new ProgressDisplay();
      const started = performance.now();
      const options = { ...givenOptions<SyncOptions>(command), url, dir };
      const result = await sync({ ...options, signal: shell.signal, onProgress: display.show }).finally(() =>
        display.stop(),
      );
      if (flags.json) printJson(result);
      else
        printSummary(
          result.ok && !flags.dryRun,
          ...summary(result, dir, sameMirror(command, [dir]), performance.now() - started),
        );
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
    });
}

import type { Command } from "commander";
import { formatBytes, formatCount, formatDuration, plural, shellWord } from "../core/text.js";
import { type MirrorOptions, type MirrorStatus, status } from "../index.js";
import type { RunStatus, SourceStatus } from "../query/status.js";
import { describeFailure } from "../report/lines.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { printJson, printLines } from "./output.js";

function totals({ files, bytes }: { files: number; bytes: number }): string {
  return `${plural(files, "file")}, ${formatBytes(bytes)}`;
}

function when(time: string | null): string {
  return time?.replace(/\.\d+Z$/, "Z") ?? "never";
}

function sourceLines(source: SourceStatus): string[] {
  const settings = [
    ...source.metadataPrefixes.map((prefix) => `--metadata-prefix ${shellWord(prefix)}`),
    ...(source.follow.length > 0 ? [`--follow ${shellWord(source.follow.join(","))}`] : []),
    ...source.tolerate.map((rule) => `--tolerate ${shellWord(rule)}`),
    ...source.include.map((glob) => `--include ${shellWord(glob)}`),
    ...source.exclude.map((glob) => `--exclude ${shellWord(glob)}`),
    ...Object.entries(source.map).map((pair) => `--map ${shellWord(pair.join("="))}`),
    ...(source.shard ? [`--shard ${source.shard.index}/${source.shard.count}`] : []),
    ...source.allowHosts.map((host) => `--allow-host ${host}`),
    ...(source.at ? [`--at ${source.at}`] : []),
    ...(source.keepMismatched ? ["--keep-mismatched"] : []),
  ];
  return [
    "",
    `Source ${source.name === null ? source.url : `${source.name} (${source.url})`}`,
    `  ${totals(source)}; last in sync: ${when(source.lastInSync)}`,
    ...(source.movedTo ? [`  Redirected permanently to ${source.movedTo}`] : []),
    ...(settings.length > 0 ? [`  ${settings.join(" ")}`] : []),
    ...source.sets.flatMap((set) => [
      `  Set ${set.url}`,
      `    ${totals(set)}; position: ${set.position ?? "none"}; last baseline: ${when(set.lastBaseline)}`,
    ]),
  ];
}

/** For the counts whose names in JSON would mislead in a sentence. */
const COUNT_NAMES: Record<string, string> = {
  vouched: "with a hash from the Source",
  found: "reported",
  remaining: "not repaired",
};

function runLine({ command, started, ended, ok, counts, error }: RunStatus): string {
  const verdict = ended === null ? "running, or killed" : ok ? "ok" : error ? `failed [${error.code}]` : "incomplete";
  const numbers = Object.entries(counts).filter(([name, count]) => count > 0 && name !== "bytes");
  return `  ${when(started)}  ${command.padEnd(6)} ${[verdict, ...numbers.map(([name, count]) => `${formatCount(count)} ${COUNT_NAMES[name] ?? name}`)].join(", ")}`;
}

function lines(mirror: MirrorStatus): string[] {
  const { pending, retries, runs, versions } = mirror;
  const { keep } = versions;
  const text = [
    `Mirror ${mirror.dir}: ${totals(mirror)}; ${plural(mirror.seq, "change")} recorded`,
    ...(mirror.files > 0 ? [`Oldest verification: ${when(mirror.oldestVerification)}`] : []),
    ...(keep || versions.files > 0
      ? [`Kept versions: ${totals(versions)}; kept ${keep === "forever" ? keep : `for ${formatDuration(keep)}`}`]
      : []),
    `Trash: ${totals(mirror.trash)}`,
    ...(mirror.damaged > 0 ? [`Damaged or gone, and so not verified: ${plural(mirror.damaged, "file")}`] : []),
    ...mirror.sources.flatMap(sourceLines),
  ];
  text.push("", `Pending retries: ${formatCount(pending)}`, ...retries.map((retry) => `  ${describeFailure(retry)}`));
  if (pending > retries.length) text.push(`  ... all of them: rsmirror ls --failed ${shellWord(mirror.dir)}`);
  if (mirror.tolerated > 0) {
    const failures = mirror.toleratedFailures.map(({ url, code, since }) => `  [${code}] ${url}, since ${when(since)}`);
    text.push("", `Tolerated failures: ${formatCount(mirror.tolerated)}`, ...failures);
  }
  if (runs.length > 0) text.push("", "Last runs", ...runs.map(runLine));
  return text;
}

export function addStatus(program: Command): void {
  program
    .command("status")
    .description("show the sources, totals, failures and last runs")
    .argument("<DIR>", "the mirror's directory")
    .addHelpText("after", "\nExamples:\n  rsmirror status mirror\n  rsmirror status mirror --json | jq .pending")
    .action(async (dir: string, { json }: MirrorFlags, command: Command) => {
      const result = await status({ ...givenOptions<MirrorOptions>(command), dir });
      if (json) printJson(result);
      else printLines(...lines(result));
    });
}

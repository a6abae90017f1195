import type { Command } from "commander";
import { usageError } from "../core/errors.js";
import { formatHashes } from "../core/hashes.js";
import { type HistoryEvent, history, type LogOptions, log } from "../index.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { printEach, type Shell } from "./output.js";

const EXAMPLES = `
Examples:
  rsmirror log mirror                              number, time, change, path and URL
  rsmirror log mirror --since 1200 --json          the changes after number 1200
  rsmirror log mirror https://example.org/1.pdf    one file's versions, damage and repairs`;

/** What happened, a hash, and a path. */
function fieldsOf(event: HistoryEvent): string[] {
  if (event.change === "deleted") return [event.change, "-", event.path];
  if (event.change === "found") return [`found ${event.kind}`, event.actual ?? "-", event.path];
  if (event.change === "resolved") return [event.outcome, event.actual ?? "-", event.path];
  return [
    event.change,
    event.hashes ? formatHashes(event.hashes) : "-",
    event.location ?? (event.until ? "no longer kept" : "missing"),
  ];
}

export function addLog(program: Command, shell: Shell): void {
  program
    .command("log")
    .description("print all changes to the mirror, or the history of one resource")
    .argument("<DIR>", "the mirror's directory")
    .argument("[URL]", "show this resource's versions, damage and repairs")
    .addHelpText("after", EXAMPLES)
    .action((dir: string, url: string | undefined, { json }: MirrorFlags, command: Command) => {
      const options = { ...givenOptions<LogOptions>(command), dir };
      if (url === undefined) {
        return printEach(log(options), shell.signal, (entry) =>
          json ? [JSON.stringify(entry)] : [String(entry.seq), entry.time, entry.change, entry.path, entry.url],
        );
      }
      if (command.getOptionValueSource("since") === "cli")
        throw usageError("--since cannot be used with a URL. Leave one of them out.");
      return printEach(history({ ...options, url }), shell.signal, (event) =>
        json
          ? [JSON.stringify(event)]
          : [event.time ?? "unknown", ...fieldsOf(event), ...(event.note ? [event.note] : [])],
      );
    });
}

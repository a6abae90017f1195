import type { Command } from "commander";
import { type LogOptions, log } from "../index.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { printEach, type Shell } from "./output.js";

export function addLog(program: Command, shell: Shell): void {
  program
    .command("log")
    .description("print the journal of applied changes, oldest first")
    .argument("<DIR>", "the mirror's directory")
    .addHelpText(
      "after",
      "\nExamples:\n  rsmirror log mirror                        number, time, change, path and URL\n  rsmirror log mirror --since 1200 --json    what an indexer has not seen yet",
    )
    .action((dir: string, { json }: MirrorFlags, command: Command) =>
      printEach(log({ ...givenOptions<LogOptions>(command), dir }), shell.signal, (entry) =>
        json ? [JSON.stringify(entry)] : [String(entry.seq), entry.time, entry.change, entry.path, entry.url],
      ),
    );
}

import type { Command } from "commander";
import { log } from "../index.js";
import { type MirrorFlags, withMirrorOptions } from "./options.js";
import { printEach, type Shell } from "./output.js";
import { wholeNumber } from "./values.js";

export function addLog(program: Command, shell: Shell): void {
  withMirrorOptions(program.command("log"), "print a JSON object a line")
    .description("print the journal of applied changes, oldest first")
    .argument("<DIR>", "the mirror's directory")
    .option("--since <seq>", "only the entries after this number", wholeNumber)
    .addHelpText(
      "after",
      "\nExamples:\n  rsmirror log mirror                        number, time, change, path and URL\n  rsmirror log mirror --since 1200 --json    what an indexer has not seen yet",
    )
    .action((dir: string, { json, state, since }: MirrorFlags & { since?: number }) =>
      printEach(log({ dir, state, since }), shell.signal, (entry) =>
        json ? [JSON.stringify(entry)] : [String(entry.seq), entry.time, entry.change, entry.path, entry.url],
      ),
    );
}

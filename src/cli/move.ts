import type { Command } from "commander";
import { shellWord } from "../core/text.js";
import { type MoveOptions, move } from "../index.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { printJson, printSummary, type Shell } from "./output.js";

export function addMove(program: Command, shell: Shell): void {
  program
    .command("move")
    .summary("give a source its new address")
    .description("Gives a source its new address. The next sync reuses the files that are in the mirror.")
    .argument("<URL>", "the source, by its URL or name as status shows them")
    .argument("<NEW-URL>", "where it is now")
    .argument("<DIR>", "the mirror's directory")
    .addHelpText("after", "\nExamples:\n  rsmirror move https://old.example.org/ https://new.example.org/ mirror")
    .action(async (url: string, to: string, dir: string, flags: MirrorFlags, command: Command) => {
      const result = await move({ ...givenOptions<MoveOptions>(command), url, to, dir, signal: shell.signal });
      const next = `Put the new URL in any configuration file, and run: rsmirror sync ${shellWord(result.to)} ${shellWord(dir)}`;
      if (flags.json) printJson(result);
      else printSummary(true, `${result.from} is now followed at ${result.to}.`, next);
    });
}

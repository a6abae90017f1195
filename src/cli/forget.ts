import type { Command } from "commander";
import { plural } from "../core/text.js";
import { type ForgetOptions, forget } from "../index.js";
import { givenOptions, type MirrorFlags, typedOnly } from "./options.js";
import { EXIT, printJson, printLines, printSummary, type Shell } from "./output.js";

export function addForget(program: Command, shell: Shell): void {
  program
    .command("forget")
    .description("stop following a source; its files stay")
    .argument("<URL>", "the source, by its URL or name as status shows them")
    .argument("<DIR>", "the mirror's directory")
    .addOption(typedOnly("--delete", "move its files to the trash, unless another source lists them"))
    .addHelpText(
      "after",
      "\nExamples:\n  rsmirror forget https://example.org/ mirror\n  rsmirror forget https://example.org/ mirror --delete",
    )
    .action(async (url: string, dir: string, flags: MirrorFlags, command: Command) => {
      const result = await forget({ ...givenOptions<ForgetOptions>(command), url, dir, signal: shell.signal });
      const counts = `${plural(result.kept, "file")} kept, ${result.deleted} moved to the trash`;
      if (flags.json) printJson(result);
      else if (result.ok) printSummary(true, `No longer following ${result.url}: ${counts}`);
      else
        printLines(
          `failed: [write-failed] ${plural(result.failed, "file")} could not be moved to the trash (${counts}). Check the permissions of their directories and run again.`,
        );
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
    });
}

import type { Command } from "commander";
import { plural } from "../core/text.js";
import { forget } from "../index.js";
import { type MirrorFlags, typedOnly, withMirrorOptions } from "./options.js";
import { EXIT, printJson, printLines, printSummary, type Shell } from "./output.js";

export function addForget(program: Command, shell: Shell): void {
  withMirrorOptions(program.command("forget"))
    .description("stop following a source; its files stay")
    .argument("<URL>", "the source, as status shows it")
    .argument("<DIR>", "the mirror's directory")
    .addOption(typedOnly("--delete", "move its files to the trash, unless another source lists them"))
    .addHelpText(
      "after",
      "\nExamples:\n  rsmirror forget https://example.org/ mirror\n  rsmirror forget https://example.org/ mirror --delete",
    )
    .action(async (url: string, dir: string, flags: MirrorFlags & { delete?: boolean }) => {
      const result = await forget({ url, dir, state: flags.state, delete: flags.delete, signal: shell.signal });
      const counts = `${plural(result.kept, "file")} kept, ${result.deleted} moved to the trash`;
      if (flags.json) printJson(result);
      else if (result.ok) printSummary(true, `No longer following ${result.url}: ${counts}`);
      else
        printLines(
          `${plural(result.failed, "file")} could not be moved (${counts}). Check their permissions and run again.`,
        );
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
    });
}

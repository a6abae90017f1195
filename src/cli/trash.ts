import type { Command } from "commander";
import { usageError } from "../core/errors.js";
import { plural } from "../core/text.js";
import { type MirrorOptions, restore, trash } from "../index.js";
import type { TrashReason } from "../mirror/tree/trash.js";
import { givenOptions, type MirrorFlags, typedOnly } from "./options.js";
import { EXIT, printEach, printJson, printSummary, type Shell } from "./output.js";

const BLOCKED_SHOWN = 10;

interface TrashFlags extends MirrorFlags {
  reason?: TrashReason;
  restore?: true;
  to?: string;
}

const EXAMPLES = `
Examples:
  rsmirror trash mirror                                          time, reason, size and path of each file
  rsmirror trash mirror example.org/pdf/ --restore               move a directory back
  rsmirror trash mirror . --reason replaced --restore --to old   copy the replaced versions to old/
  rsmirror trash mirror example.org/pdf/1.pdf --restore --to /tmp/damaged`;

export function addTrash(program: Command, shell: Shell): void {
  program
    .command("trash")
    .description("list the trash and the kept versions, or restore from them")
    .argument("<DIR>", "the mirror's directory")
    .argument("[PATH]", "only this file or directory, by its path in the mirror; '.' is everything")
    .addOption(typedOnly("--reason <reason>", "only files that were deleted, replaced, foreign or damaged"))
    .addOption(typedOnly("--restore", "move the newest version of each file back; never overwrites"))
    .addOption(typedOnly("--to <directory>", "with --restore: copy the files there instead"))
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, path: string | undefined, flags: TrashFlags, command: Command) => {
      const { json, reason, to } = flags;
      const { state, config } = givenOptions<MirrorOptions>(command);
      if (!flags.restore) {
        if (to !== undefined) throw usageError("--to works only with --restore. Add --restore.");
        return printEach(trash({ dir, state, config, path, reason }), shell.signal, (file) =>
          json
            ? [JSON.stringify(file)]
            : [file.time, file.reason, String(file.length), file.path, ...(file.kept ? ["kept"] : [])],
        );
      }
      const result = await restore({ dir, state, config, path: path ?? "", reason, to, signal: shell.signal });
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
      if (json) return printJson(result);
      const lines = result.blockedPaths
        .slice(0, BLOCKED_SHOWN)
        .map((blocked) => `failed: [in-the-way] ${blocked}: something else is at this path`);
      lines.push(`Restored ${plural(result.restored, "file")} to ${to ?? dir}`);
      if (result.kept > 0 && to === undefined)
        lines.push(`${plural(result.kept, "kept version was", "kept versions were")} copied, and not moved.`);
      if (!result.ok)
        lines.push(
          `${plural(result.blocked, "file was", "files were")} not restored. Give an empty directory with --to.`,
        );
      if (result.restored > 0 && to === undefined)
        lines.push("A restored file becomes part of the mirror only when its Source lists it again and a sync runs.");
      printSummary(result.ok, ...lines);
    });
}

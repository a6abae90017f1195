import { spawn } from "node:child_process";
import { constants } from "node:os";
import type { Command } from "commander";
import { errorMessage, RsmirrorError, throwIfAborted } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { type HoldOptions, hold } from "../index.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import type { Shell } from "./output.js";
import { ProgressDisplay } from "./progress.js";

const HELP = `
COMMAND gets the directory of the mirror's database in the variable RSMIRROR_STATE.
rsmirror ends with the exit code of COMMAND.

Example:
  rsmirror hold mirror -- cp -a mirror copy    copy the mirror while no sync can change it`;

/** Resolves to the exit code, as a shell gives it. The lock must outlast the command, so a signal only asks it to end. */
function run([file = "", ...args]: string[], state: string, signal: AbortSignal): Promise<number> {
  throwIfAborted(signal);
  return new Promise((resolve, reject) => {
    const child = spawn(file, args, { stdio: "inherit", env: { ...process.env, RSMIRROR_STATE: state } });
    signal.addEventListener("abort", () => child.kill("SIGTERM"));
    child.on("error", (cause) => {
      const message = `Cannot run ${quoted(file)}: ${errorMessage(cause)}. Check its name and permissions.`;
      reject(new RsmirrorError("io-error", message, { cause }));
    });
    child.on("exit", (code, name) => resolve(code ?? 128 + constants.signals[name ?? "SIGKILL"]));
  });
}

export function addHold(program: Command, shell: Shell): void {
  program
    .command("hold")
    .description("lock the mirror while another program runs, such as a backup")
    .usage("[options] DIR -- COMMAND...")
    .argument("<DIR>", "the mirror's directory")
    .argument("<COMMAND...>", "a program and its arguments")
    .addHelpText("after", HELP)
    .action(async (dir: string, words: string[], _: MirrorFlags, command: Command) => {
      const { signal } = shell;
      const display = new ProgressDisplay();
      const options = { ...givenOptions<HoldOptions>(command), dir, signal, onProgress: display.show };
      const code = await hold(options, ({ state }) => run(words, state, signal)).finally(() => display.stop());
      throwIfAborted(signal);
      shell.setExitCode(code);
    });
}

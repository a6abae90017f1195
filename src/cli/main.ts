import { Command, CommanderError } from "commander";
import { classify, errorCode, interruption, type RsmirrorError, usageError } from "../core/errors.js";
import { withoutSecrets } from "../core/secrets.js";
import { VERSION } from "../core/version.js";
import { addAudit } from "./audit.js";
import { addExport } from "./export.js";
import { addForget } from "./forget.js";
import { addHold } from "./hold.js";
import { addInspect } from "./inspect.js";
import { addLog } from "./log.js";
import { beginLog, configureLog, log, logError, releaseWarnings } from "./logging.js";
import { addLs } from "./ls.js";
import { addMove } from "./move.js";
import { addNightly } from "./nightly.js";
import { addOptions, applyEnvironment, applyFile, unknownVariables } from "./options.js";
import { EXIT, printJson, type Shell } from "./output.js";
import { addReport } from "./report.js";
import { addServe } from "./serve.js";
import { addStatus } from "./status.js";
import { addSync } from "./sync.js";
import { addTrash } from "./trash.js";
import { addUsage } from "./usage.js";

const SIGNALS = { SIGINT: 130, SIGTERM: 143 };

const HELP = `
Examples:
  rsmirror inspect https://example.org/        see what a Source offers
  rsmirror sync https://example.org/ mirror    make a verified copy
  rsmirror sync mirror                         keep it current, from cron
  rsmirror audit mirror --report night.html    check that it is complete and intact
  rsmirror sync --help                         the options of a command

An option can also be set in the environment: --max-delete is RSMIRROR_MAX_DELETE.
--config FILE reads options and sources from a TOML file. There, the key is max-delete.
The mirror stores an option that is marked "remembered", so you need to give it only once.

Exit codes:
  0  done      1  could not do the job      2  wrong usage      3  ran, but something is left
  4  another process is writing the mirror      130, 143  interrupted; progress is kept

Each error and warning has a code in brackets, such as [unreachable].
docs/troubleshooting.md gives the cause of each code, and what to do.`;

function logHelp(text: string): void {
  for (const line of text.trimEnd().split("\n")) log("info", line);
}

/** Whether the configuration file asks for JSON, which then holds for an error too. */
let jsonInFile = false;

async function prepare(program: Command, command: Command): Promise<void> {
  applyEnvironment(command);
  const named = await applyFile(command);
  jsonInFile = command.getOptionValueSource("json") === "config" && command.getOptionValue("json");
  configureLog(command);
  for (const warning of unknownVariables(program, named)) log("warning", `[unknown-variable] ${warning}`);
}

function programFor(shell: Shell): Command {
  const program = new Command("rsmirror")
    .description("Keeps a verified copy of a web repository in a plain directory.")
    .version(VERSION)
    .exitOverride()
    .configureOutput({ outputError: () => {}, writeErr: logHelp })
    .addHelpText("after", HELP)
    .hook("preAction", prepare);
  for (const add of [
    addSync,
    addAudit,
    addNightly,
    addInspect,
    addStatus,
    addLs,
    addLog,
    addTrash,
    addExport,
    addReport,
    addForget,
    addMove,
    addHold,
    addServe,
    addUsage,
  ])
    add(program, shell);
  addOptions(program);
  return program;
}

function fromCommander({ code, message }: CommanderError): RsmirrorError {
  if (code === "commander.help") return usageError("Give a command.");
  // A mistyped option is echoed with its value, which may be a secret.
  const text = message.replace(/^error: /, "").replace(/^(unknown option '[^=']*)=.*'/, "$1'");
  return usageError(`${text}\nSee rsmirror --help, or rsmirror COMMAND --help.`);
}

/** A URL in the wrong place is echoed as a path or a command, and its password with it. */
function withoutLogins(message: string, args: readonly string[]): string {
  const logins = args.flatMap((arg) => /^(?:\w+:\/\/)?([^/:]*:[^/]*@)/.exec(arg)?.[1] ?? []);
  return logins.reduce((text, login) => text.replaceAll(login, ""), message);
}

function report(error: RsmirrorError, args: readonly string[]): void {
  const { code } = error;
  const message = withoutSecrets(withoutLogins(error.message, args));
  if (jsonInFile || args.includes("--json") || /^(1|true|yes|on)$/i.test(process.env.RSMIRROR_JSON ?? ""))
    printJson({ ok: false, error: { code, message } });
  const detail = code === "internal" && error.cause instanceof Error ? `\n${error.cause.stack}` : "";
  logError({ code, message: message + detail });
}

/** Runs the command line, and resolves to its exit code. */
export async function main(args: readonly string[]): Promise<number> {
  beginLog(args);
  const controller = new AbortController();
  let exitCode: number = EXIT.ok;
  let signalCode: number | undefined;
  for (const [name, code] of Object.entries(SIGNALS)) {
    process.on(name, () => {
      // A second signal does not wait. The mirror is as safe as after any crash.
      if (signalCode !== undefined) process.exit(code);
      signalCode = code;
      controller.abort();
    });
  }
  // A reader that has had enough, such as head, ends a listing; and a closed log must not end a sync.
  let readerGone = false;
  process.stdout.on("error", (error) => {
    readerGone = errorCode(error) === "EPIPE";
    if (!readerGone) {
      const message = `Cannot write the output: ${error.message}`;
      if (!controller.signal.aborted) logError({ code: classify(error).code, message });
      process.exitCode = exitCode = EXIT.failed;
    }
    controller.abort(classify(error));
  });
  process.stderr.on("error", () => {});
  const setExitCode = (code: number): void => {
    exitCode = code;
    if (code !== EXIT.ok) releaseWarnings();
  };
  try {
    await programFor({ signal: controller.signal, setExitCode }).parseAsync(args, { from: "user" });
    return exitCode;
  } catch (thrown) {
    if (readerGone || (thrown instanceof CommanderError && thrown.exitCode === 0)) return exitCode;
    const cause = controller.signal.aborted ? interruption(controller.signal) : thrown;
    const error = cause instanceof CommanderError ? fromCommander(cause) : classify(cause);
    report(error, args);
    return signalCode ?? (error.code === "usage" ? EXIT.usage : error.code === "locked" ? EXIT.locked : EXIT.failed);
  }
}

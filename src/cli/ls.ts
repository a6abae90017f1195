import type { Command } from "commander";
import { resolveOptions } from "../config/resolve.js";
import { usageError } from "../core/errors.js";
import { shellWord } from "../core/text.js";
import { type LsOptions, ls } from "../index.js";
import { log } from "./logging.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { EXIT, printEach, type Shell } from "./output.js";

const ALGORITHMS = { md5sum: "md5", sha256sum: "sha-256" } as const;

interface Flags extends MirrorFlags {
  format?: keyof typeof ALGORITHMS;
  failed?: boolean;
}

const EXAMPLES = `
Examples:
  rsmirror ls mirror              size, lastmod, path and URL of each file
  rsmirror ls mirror https://example.org/pdf/ --json
  rsmirror ls mirror --format md5sum | (cd mirror && md5sum -c --quiet)
  rsmirror ls mirror --failed     code, URL and cause of each failure`;

/** In coreutils' format, where a leading backslash says that the name is escaped, and "-" is standard input. */
function checksumLine(digest: string, path: string): string {
  if (path.includes("\\")) return `\\${digest}  ${path.replaceAll("\\", "\\\\")}`;
  return `${digest}  ${path === "-" ? "./-" : path}`;
}

async function printChecksums(options: LsOptions, format: keyof typeof ALGORITHMS, shell: Shell): Promise<void> {
  const { checksums } = await import("../query/checksums.js");
  await printEach(checksums(options, ALGORITHMS[format]), shell.signal, (item) => {
    if ("digest" in item) return [checksumLine(item.digest, item.path)];
    log(
      "warning",
      `[${item.code}] ${item.path} is left out, as ${item.problem}. Run: rsmirror audit --repair ${shellWord(options.dir)}`,
    );
    shell.setExitCode(EXIT.incomplete);
    return undefined;
  });
}

async function printFailed(options: LsOptions, json: boolean | undefined, shell: Shell): Promise<void> {
  const { failedAt } = await import("../query/ls.js");
  await printEach(failedAt(options), shell.signal, (retry) =>
    json ? [JSON.stringify(retry)] : [retry.code, retry.url, retry.message],
  );
}

export function addLs(program: Command, shell: Shell): void {
  program
    .command("ls")
    .description("list the files in the mirror, with their URLs")
    .argument("<DIR>", "the mirror's directory")
    .argument("[URL]", "list only this resource, landing page, source or set, or the URLs that begin with this text")
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, url: string | undefined, { json, format, failed }: Flags, command: Command) => {
      const options = await resolveOptions("ls", { ...givenOptions<LsOptions>(command), dir, url });
      const typed = (name: string): boolean => command.getOptionValueSource(name) === "cli";
      const otherForm = typed("json") || typed("failed");
      if (typed("format") && otherForm)
        throw usageError("--format works with neither --json nor --failed. Leave one of them out.");
      if (format && !otherForm) return printChecksums(options, format, shell);
      if (failed) return printFailed(options, json, shell);
      await printEach(ls(options), shell.signal, (held) =>
        json ? [JSON.stringify(held)] : [String(held.length), held.lastmod ?? "-", held.path, held.url],
      );
    });
}

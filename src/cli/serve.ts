import type { Command } from "commander";
import { type ServeOptions, serve } from "../index.js";
import { log, logEvent, releaseWarnings, useTimestamps } from "./logging.js";
import { givenOptions, type MirrorFlags } from "./options.js";
import { printJson, type Shell } from "./output.js";

const EXAMPLES = `
Examples:
  rsmirror serve mirror                                   poll hourly, and serve on 127.0.0.1:8080
  rsmirror serve mirror --listen 0.0.0.0:8080 --public-url https://mirror.example.org/
  rsmirror serve mirror --every 10m --audit-every 1d --repair --compact-after 90d

It runs until SIGTERM or SIGINT, and then ends with 0.`;

export function addServe(program: Command, shell: Shell): void {
  program
    .command("serve")
    .summary("stay in sync, and republish the mirror")
    .description(
      "Keeps the mirror in DIR current by syncing at intervals, and when a source announces a change.\nServes the mirror as a ResourceSync Source and as an Atom feed.",
    )
    .argument("<DIR>", "the mirror's directory")
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, flags: MirrorFlags, command: Command) => {
      useTimestamps();
      releaseWarnings();
      const server = await serve({
        ...givenOptions<ServeOptions>(command),
        dir,
        signal: shell.signal,
        onProgress: logEvent,
      });
      if (flags.json) printJson({ ok: true, url: server.url });
      await server.closed;
      log("info", "Stopped. Progress is kept.");
    });
}

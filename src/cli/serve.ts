import type { Command } from "commander";
import { type ServeOptions, serve } from "../index.js";
import { withSyncOptions } from "./engine-options.js";
import { log, logEvent, releaseWarnings, useTimestamps } from "./logging.js";
import {
  type MirrorFlags,
  type NetworkFlags,
  networkOptions,
  withMirrorOptions,
  withNetworkOptions,
} from "./options.js";
import { printJson, type Shell } from "./output.js";
import { reportOption } from "./report.js";
import { decimal, duration, list } from "./values.js";

type Flags = MirrorFlags & NetworkFlags & Omit<ServeOptions, "dir">;

const EXAMPLES = `
Examples:
  rsmirror serve mirror                                   poll hourly, and serve on 127.0.0.1:8080
  rsmirror serve mirror --listen 0.0.0.0:8080 --public-url https://mirror.example.org/
  rsmirror serve mirror --every 10m --audit-every 1d --repair --compact-after 90d

It runs until SIGTERM or SIGINT, and then ends with 0.`;

export function addServe(program: Command, shell: Shell): void {
  const command = program
    .command("serve")
    .summary("stay in sync, and republish the mirror")
    .description(
      "Keeps the mirror in DIR current by polls, pings and notifications.\nServes it as a ResourceSync Source and as an Atom feed.",
    )
    .argument("<DIR>", "the mirror's directory");
  withMirrorOptions(command, "print the server's address as JSON, once it listens")
    .optionsGroup("Serving:")
    .option("--listen <host:port>", "where to listen (default: 127.0.0.1:8080)")
    .option("--public-url <url>", "where others reach the server, such as through a proxy")
    .option("--contact <email>", "the address that the feed gives for reports of errors")
    .option("--notify <url>", "ping this collector after changes; repeatable", list)
    .option("--republish <url>", "republish this source although it needs credentials; repeatable", list)
    .option("--client-rate <n>", "requests a second that one client may make (default: 5000)", decimal)
    .option(
      "--compact-after <duration>",
      "remove superseded events this old from the journal and the feed",
      duration("d"),
    )
    .optionsGroup("Syncing:")
    .option("--every <duration>", "poll each source this often (default: 1h)", duration("s"))
    .option("--no-websub", "subscribe to no notifications");
  withSyncOptions(command)
    .optionsGroup("Auditing:")
    .option("--audit-every <duration>", "audit this often, and serve the report", duration("d"))
    .option("--budget <duration>", "stop each audit's checking after this long", duration("s"))
    .option("--repair", "have audits fetch what is damaged, missing or stale")
    .option("--ignore <glob>", "paths where files that no source lists are no finding; repeatable", list)
    .addOption(reportOption());
  withNetworkOptions(command)
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, flags: Flags) => {
      useTimestamps();
      releaseWarnings();
      const server = await serve({
        ...flags,
        ...networkOptions(flags),
        dir,
        signal: shell.signal,
        onProgress: logEvent,
      });
      if (flags.json) printJson({ ok: true, url: server.url });
      await server.closed;
      log("info", "Stopped. Progress is kept.");
    });
}

import { once } from "node:events";
import type { Command } from "commander";
import { duration, list, size } from "../config/values.js";
import {
  type HarvestUsageOptions,
  harvestUsage,
  type ProvideUsageOptions,
  provideUsage,
  type ServeUsageOptions,
  serveUsage,
  type UsageReportOptions,
  type UsageServer,
  usageReport,
  usageStatus,
} from "../index.js";
import { log, logEvent, releaseWarnings } from "./logging.js";
import { givenOptions, typedOnly, urlAndDir } from "./options.js";
import { EXIT, printJson, printLines, printSummary, type Shell } from "./output.js";

type Flags<Options> = Omit<Options, "dir"> & { json?: boolean };
type ProvideFlags = Flags<ProvideUsageOptions> & {
  log?: string[];
  download?: string[];
  record?: string[];
  requestor?: string[];
};

const DIR = "the directory of the usage store; it may be a mirror";
const ROBOTS = "a robot list: COUNTER's JSON or text, Knowledge Exchange XML, or isbot";
const PLATFORM = "the report's Platform (default: the repository's host)";

const EXAMPLES = `
Examples:
  rsmirror usage harvest https://example.org/sushi stats --from 2024-03-01 \\
    --requestor-id stats.example --requestor-name Statistics --requestor-email stats@example.org
  rsmirror usage harvest stats                             catch up to yesterday, from cron
  rsmirror usage report stats --from 2024-03 --to 2024-04  a COUNTER Item Report
  rsmirror usage provide --log /var/log/nginx/access.log --download '^/pdf/(.+)\\.pdf$'`;

async function untilStopped(server: UsageServer, json: boolean | undefined): Promise<void> {
  if (json) printJson({ ok: true, url: server.url });
  releaseWarnings();
  log("info", `Listening at ${server.url}`);
  await server.closed;
}

function addHarvest(usage: Command, { signal, setExitCode }: Shell): void {
  const command = usage
    .command("harvest")
    .summary("fetch daily usage events from repositories")
    .description(
      "Asks a repository for its usage events, a day at a time.\nWithout --from, asks for the days that are missing. Without URL, asks every known repository.",
    )
    .usage("[options] [URL] DIR")
    .argument("[URL]", "the repository's SUSHI address")
    .argument("[DIR]", DIR)
    .addOption(typedOnly("--from <day>", "the first day, such as 2024-03-01; stored days are replaced"))
    .addOption(typedOnly("--to <day>", "the last day, included (default: yesterday)"))
    .option("--requestor-id <id>", "the ID by which the repository knows you (remembered)")
    .option("--requestor-name <name>", "the name of your organisation (remembered)")
    .option("--requestor-email <address>", "your e-mail address (remembered)")
    .option("--customer-id <id>", "whose usage is asked for (default: the requestor's id; remembered)")
    .option("--robots <file|url>", `${ROBOTS} (remembered)`)
    .option("--max-size <size>", "the largest response to accept for one day (default: 20GB)", size)
    .option("--json", "print the result as JSON");
  command.action(async (_first, _second, flags: Flags<HarvestUsageOptions>) => {
    const { url, dir } = urlAndDir(command);
    const result = await harvestUsage({
      ...givenOptions<HarvestUsageOptions>(command),
      url,
      dir,
      signal,
      onProgress: logEvent,
    });
    if (flags.json) printJson(result);
    else printSummary(result.ok, ...(await import("./usage-days.js")).harvestLines(result));
    setExitCode(result.ok ? EXIT.ok : result.failed === result.days.length ? EXIT.failed : EXIT.incomplete);
  });
}

function addReaders(usage: Command, { signal }: Shell): void {
  usage
    .command("status")
    .description("show the done, pending and failed days")
    .argument("<DIR>", DIR)
    .option("--json", "print the result as JSON")
    .action(async (dir: string, flags: { json?: boolean }) => {
      const status = await usageStatus({ dir });
      if (flags.json) printJson(status);
      else printLines(...(await import("./usage-days.js")).statusLines(status));
    });
  usage
    .command("report")
    .description("print a COUNTER 5.1 Item Report")
    .argument("<DIR>", DIR)
    .addOption(typedOnly("--from <month>", "the first month, such as 2024-03").makeOptionMandatory())
    .addOption(typedOnly("--to <month>", "the last month, included (default: the first)"))
    .option("--repository <url|host>", "only this repository")
    .option("--robots <file|url>", `${ROBOTS} (default: the last harvest's)`)
    .option("--platform <name>", PLATFORM)
    .option("--json", "print JSON instead of TSV")
    .action(async (dir: string, flags: Flags<UsageReportOptions>) => {
      const format = flags.json ? "json" : "tsv";
      let text = "";
      for await (const part of usageReport({ ...flags, to: flags.to ?? flags.from, dir, format, signal })) {
        text += part;
        if (text.length < 65_536) continue;
        if (!process.stdout.write(text)) await once(process.stdout, "drain", { signal });
        text = "";
      }
      process.stdout.write(text);
    });
  usage
    .command("serve")
    .description("serve the Item Report through the COUNTER API")
    .argument("<DIR>", DIR)
    .option("--listen <host:port>", "where to listen (default: 127.0.0.1:8081)")
    .option("--api-key <key>", "the api_key that clients must give; it is safer to set RSMIRROR_API_KEY")
    .option("--robots <file|url>", `${ROBOTS} (default: the last harvest's)`)
    .option("--platform <name>", PLATFORM)
    .option("--json", "print the address as JSON")
    .action(async (dir: string, flags: Flags<ServeUsageOptions>) => {
      await untilStopped(await serveUsage({ ...flags, dir, signal, onProgress: logEvent }), flags.json);
    });
}

function addProvide(usage: Command, { signal }: Shell): void {
  usage
    .command("provide")
    .description("answer SUSHI requests from a web server's logs")
    .option("--log <files...>", "nginx or Apache combined logs; rotated and gzipped copies are found", list)
    .option("--listen <host:port>", "where to listen (default: 127.0.0.1:8082)")
    .option("--base-url <url>", "the site that wrote the logs (default: this machine's name)")
    .option("--download <regex>", "paths that are downloads; the first group names the item; repeatable", list)
    .option("--record <regex>", "paths that are record pages; repeatable", list)
    .option(
      "--item-prefix <text>",
      "the text that is put before the first group to make an item's ID (default: oai:HOST:)",
    )
    .option("--robots <file|url>", `${ROBOTS}; repeatable (default: isbot)`, list)
    .option("--requestor <id>", "answer only this requestor; repeatable", list)
    .option("--salt-file <file>", "the secret for hashing addresses (default: ~/.local/state/rsmirror/usage-salt)")
    .option("--delay <duration>", "offer a day this long after it has ended (default: 5m)", duration("s"))
    .option("--json", "print the address as JSON")
    .action(async ({ log: logs = [], download, record, requestor, ...flags }: ProvideFlags) => {
      const options = { ...flags, logs, downloads: download, records: record, requestors: requestor };
      await untilStopped(await provideUsage({ ...options, signal, onProgress: logEvent }), flags.json);
    });
}

export function addUsage(program: Command, shell: Shell): void {
  const usage = program
    .command("usage")
    .summary("gather usage statistics (SUSHI), and make reports of them (COUNTER)")
    .description("Gathers the usage events of repositories and their mirrors, and makes COUNTER reports of them.")
    .addHelpText("after", EXAMPLES);
  for (const add of [addHarvest, addReaders, addProvide]) add(usage, shell);
}

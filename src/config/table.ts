// The options of the commands on a mirror. A row is at once a flag, an RSMIRROR_* variable and a key of the
// configuration file, under the same name and with the same values.
import {
  countOrPercentage,
  decimal,
  duration,
  header,
  hosts,
  list,
  mapping,
  oneOf,
  retention,
  share,
  size,
  wholeNumber,
} from "./values.js";

type Parser = (text: string, earlier: never) => unknown;

interface Traits {
  /** The commands that take it. Default: every command. */
  commands?: readonly string[];
  /** Its heading in the help. */
  heading?: string;
  /** The library's name for it. Default: its own, in camel case. */
  property?: string;
  /** Whether a `[[source]]` may have its own. */
  perSource?: boolean;
  /** For one that the mirror remembers: the value that undoes it, once it has left the file. */
  unset?: unknown;
  /** Whether each use adds to the earlier ones. Default: as its parser has it. */
  repeatable?: boolean;
  /** Whether it is a path, which in the file is relative to the file. */
  path?: boolean;
  /** Whether its values are sources, by URL or by name. */
  namesSources?: boolean;
  /** In the file, it is passed over in a run that has this other option, which contradicts it. */
  yieldsTo?: string;
}

export interface OptionRow extends Traits {
  /** As the help shows them. */
  flags: string;
  help: string;
  parse?: Parser;
  /** The long name, without its dashes. */
  name: string;
  property: string;
  takesValue: boolean;
  negated: boolean;
}

type Row = [flags: string, help: string, parse?: Parser, traits?: Traits];

export function isRepeatable(parse: unknown): boolean {
  return ([list, hosts, header, mapping] as unknown[]).includes(parse);
}

function group(shared: Traits, ...rows: Row[]): OptionRow[] {
  return rows.map(([flags, help, parse, traits]) => {
    const name = /--([\w-]+)/.exec(flags)?.[1] as string;
    const property = name.replace(/^no-/, "").replace(/-(.)/g, (_, letter: string) => letter.toUpperCase());
    const derived = { name, property, takesValue: flags.includes("<"), negated: name.startsWith("no-") };
    return { flags, help, parse, repeatable: isRepeatable(parse), ...derived, ...shared, ...traits };
  });
}

const SYNCING = ["sync", "nightly", "serve"];
const AUDITING = ["audit", "nightly", "serve"];
const FETCHING = ["sync", ...AUDITING];
const ON_A_MIRROR = [...FETCHING, "status", "ls", "log", "forget", "move", "trash", "export", "hold"];

// biome-ignore format: a row a line
export const OPTIONS: readonly OptionRow[] = [
  ...group({ commands: ON_A_MIRROR },
    ["--config <file>", "read options and sources from this TOML file"],
    ["--json", "print the result as JSON; a list has one object on each line"],
    ["--state <path>", "keep the mirror's database in this directory; needed for a mirror on NFS (remembered)", undefined, { path: true }],
  ),
  ...group({ commands: ["sync", "audit", "serve", "report"], path: true },
    ["--report <file>", "write a report: .html, .json, .csv or .prom; repeatable", list],
  ),
  ...group({ commands: ["nightly"], heading: "Reporting:" },
    ["--reports <folder>", "the folder for the report; dated copies go to its history/ folder", undefined, { path: true }],
    ["--keep-reports <duration>", "remove dated copies after this long (default: never)", duration("d")],
    ["--step-reports", "also write the reports of the two steps, sync.* and audit.*"],
    ["--webhook <url>", "post the result to this URL as JSON, with a text field for chat tools", undefined, { yieldsTo: "webhookFile" }],
    ["--webhook-file <file>", "read the webhook's URL from this file", undefined, { path: true, yieldsTo: "webhook" }],
    ["--webhook-when <always|bad>", "on which nights to post (default: always)", oneOf("always", "bad")],
    ["--mail-to <address>", "mail the result and the report to this address; repeatable", list],
    ["--mail-from <address>", "the sender (default: the SMTP user, or rsmirror@HOST)"],
    ["--mail-when <always|bad>", "on which nights to mail (default: always)", oneOf("always", "bad")],
    ["--smtp <url>", "the mail server: smtp://[USER@]HOST[:PORT], or smtps://"],
    ["--smtp-password-file <file>", "read the SMTP password from this file", undefined, { path: true, yieldsTo: "smtpPasswordEnv" }],
    ["--smtp-password-env <variable>", "read the SMTP password from this variable", undefined, { yieldsTo: "smtpPasswordFile" }],
  ),
  ...group({ commands: ["ls"] },
    ["--format <md5sum|sha256sum>", "print hashes for md5sum -c or sha256sum -c, to be run in DIR", oneOf("md5sum", "sha256sum")],
    ["--failed", "list the failed resources, which will be tried again"],
  ),
  ...group({ commands: ["log"] },
    ["--since <seq>", "show only the changes after the one with this number", wholeNumber],
  ),
  ...group({ commands: ["serve"], heading: "Serving:" },
    ["--listen <host:port>", "where to listen (default: 127.0.0.1:8080)"],
    ["--public-url <url>", "the address at which others reach this server"],
    ["--contact <email>", "the address that the feed gives for reports of errors"],
    ["--notify <url>", "after changes, ping the collector (a mirror of this one) at this URL; repeatable", list],
    ["--republish <url|name>", "republish this source although it needs credentials; repeatable", list, { namesSources: true }],
    ["--client-rate <n>", "the most requests a second that one client may make (default: 5000)", decimal],
    ["--compact-after <duration>", "remove a change from the journal and the feed once it is this old and a newer one has replaced it", duration("d")],
  ),
  ...group({ commands: SYNCING, heading: "Syncing:", perSource: true },
    ["--dry-run", "say what would happen, and change nothing", undefined, { commands: ["sync", "nightly"], perSource: false }],
    ["--baseline", "compare with the full listing, and fetch files that have gone from the disk", undefined, { commands: ["sync", "nightly"] }],
    ["--baseline-every <duration>", "compare with the full listing this often (default: 7d)", duration("d")],
    ["--every <duration>", "check each source for changes this often (default: 1h)", duration("s"), { commands: ["serve"] }],
    ["--no-websub", "do not subscribe to the sources' WebSub notifications", undefined, { commands: ["serve"] }],
  ),
  ...group({ commands: ["sync", "nightly"], heading: "What to mirror (remembered):", perSource: true },
    ["--set <url|spec>", "only this set: its Capability List, or its OAI-PMH setSpec; repeatable", list, { property: "sets", unset: [] }],
    ["--metadata-prefix <prefix>", "the OAI-PMH metadata format (default: oai_dc); repeatable", list, { property: "metadataPrefixes", unset: [] }],
    ["--follow <relations>", "also mirror the files that landing pages link to, as in item,describedby", list, { unset: [] }],
    ["--include <glob>", "mirror only the resources that match; repeatable", list, { unset: [] }],
    ["--exclude <glob>", "leave out the resources that match; repeatable", list, { unset: [] }],
    ["--map <url=path>", "store the URLs with this prefix under this path ('.' is the top); repeatable", mapping],
    ["--shard <i/n>", "divide the resources into N parts, and mirror only part I", share],
    ["--at <datetime>", "build a new mirror of the source as it was at this time"],
    ["--tolerate <code[:glob]>", "accept a known failure, as in http-403:/thesis/**; repeatable", list, { unset: [] }],
    ["--keep-mismatched", "keep and flag files that do not have their listed hash, length or type", undefined, { unset: false }],
    ["--no-keep-mismatched", "turn --keep-mismatched off"],
  ),
  ...group({ commands: AUDITING, heading: "Auditing:" },
    ["--audit-every <duration>", "audit this often, and serve the report", duration("d"), { commands: ["serve"] }],
    ["--offline", "check only the files on disk, and make no request", undefined, { commands: ["audit", "nightly"], yieldsTo: "repair" }],
    ["--read-only", "like --offline, but write nothing to the mirror; for a backup or snapshot", undefined, { commands: ["audit"], yieldsTo: "repair" }],
    ["--quick", "check sizes and times, and read no file", undefined, { commands: ["audit", "nightly"], yieldsTo: "budget" }],
    ["--slice <i/n>", "divide the files into N parts, and check only part I", share, { commands: ["audit", "nightly"] }],
    ["--budget <duration>", "stop after this long; the files checked longest ago come first", duration("s"), { yieldsTo: "quick" }],
    ["--ignore <glob>", "do not report files at these paths if no source lists them; repeatable", list],
    ["--repair", "fetch what is damaged, missing or stale; damaged bytes go to the trash", undefined, { yieldsTo: "offline" }],
  ),
  ...group({ commands: FETCHING, heading: "Fetching:", perSource: true },
    ["--max-size <size>", "the largest download to accept when no length is listed (default: 20GB)", size],
    ["--no-dumps", "fetch the files one by one, even if the source also offers them in packages (a dump)"],
    ["--no-mirrors", "fetch from each resource's own URL only, not from the mirrors that it lists"],
  ),
  ...group({ commands: FETCHING, heading: "Deleting:", perSource: true },
    ["--no-delete", "keep the files that the source has removed"],
    ["--max-delete <n|p%>", "the most files to delete in one run because they are no longer listed (default: 10 or 20%, whichever is more)", countOrPercentage],
    ["--keep-trash <duration>", "keep removed files this long (default: 30d)", duration("d"), { commands: SYNCING, perSource: false }],
    ["--keep-versions <duration|forever>", "keep replaced and deleted files this long, even if --keep-trash is shorter (remembered)", retention, { commands: SYNCING, perSource: false }],
  ),
  ...group({ commands: [...FETCHING, "inspect", "usage harvest"], heading: "Network:", perSource: true },
    ["--concurrency <n>", "the most requests at once, per host (default: 8)", wholeNumber],
    ["--rate <n>", "the most requests a second, per host", decimal],
    ["--bandwidth <size>", "the most bytes a second, per host, such as 10M", size],
    ["--retries <n>", "how many times to repeat a failed request (default: 3)", wholeNumber],
    ["--timeout <duration>", "give up on a request after this long without progress (default: 60s)", duration("s")],
    ["--header <'K: V'>", "an extra header; repeatable. For a bearer token, set RSMIRROR_TOKEN", header, { property: "headers" }],
    ["--token-file <file>", "read the bearer token from this file", undefined, { path: true }],
    ["--credentials-for <url|name>", "the source that the token and headers are for; repeatable", list, { perSource: false, namesSources: true }],
    ["--allow-host <host>", "allow requests to this private or local host; repeatable, remembered", hosts, { property: "allowHosts", unset: [] }],
  ),
  // Keys of the file alone.
  ...group({ commands: [], perSource: true },
    ["--token-env <variable>", "read the bearer token from this variable"],
    ["--username <name>", "the user for HTTP Basic authentication"],
    ["--password-file <file>", "read that user's password from this file", undefined, { path: true }],
    ["--password-env <variable>", "read that user's password from this variable"],
  ),
  ...group({ heading: "Logging:" },
    ["-v, --verbose", "log each request, redirect, retry and decision"],
    ["-q, --quiet", "say nothing unless something is wrong"],
    ["--log-format <text|json>", "the form of the lines on standard error (default: text)", oneOf("text", "json")],
  ),
];

export function optionsOf(command: string): OptionRow[] {
  return OPTIONS.filter(({ commands }) => commands?.includes(command) ?? true);
}

/** The value of a flag that is on or off. Undefined where the flag's opposite is a flag too, and says it instead. */
export function switched({ name, negated }: Pick<OptionRow, "name" | "negated">, on: boolean): boolean | undefined {
  if (negated && !on && OPTIONS.some((other) => `no-${other.name}` === name)) return undefined;
  return on !== negated;
}

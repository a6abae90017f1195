import type { Command } from "commander";
import { formatBytes, formatCount, plural } from "../core/text.js";
import { typedUrl } from "../core/url.js";
import { type InspectOptions, type InspectResult, inspect } from "../index.js";
import type { DocumentReport, ListedProblem } from "../inspect/document.js";
import { type DocumentNode, nodesOf } from "../inspect/node.js";
import type { RepositoryReport } from "../inspect/repository.js";
import { CAPABILITY_NAMES, capabilityOf } from "../protocols/resourcesync/document.js";
import { sampleLines } from "./inspect-pages.js";
import { logEvent } from "./logging.js";
import { givenOptions } from "./options.js";

import { EXIT, printJson, printLines, type Shell } from "./output.js";

const EXAMPLES = `
Examples:
  rsmirror inspect https://example.org/        the tree of what the Source offers
  rsmirror inspect https://example.org/oai     the formats and sets of an OAI-PMH repository
  rsmirror inspect resourcelist.xml            validate one document; ends with 3 on errors`;

function title({ root, capability, entries, bytes, times }: DocumentReport): string {
  if (root === "feed") return `Atom feed (${plural(entries, "entry", "entries")})`;
  if (root === "OAI-PMH") return `OAI-PMH response (${plural(entries, "entry", "entries")})`;
  if (root === null || !["urlset", "sitemapindex", "text"].includes(root)) return "Not a ResourceSync document";
  const kind = capabilityOf({ capability: capability ?? undefined });
  const name =
    kind === undefined ? (root === "text" ? "Text sitemap" : "Sitemap") : (CAPABILITY_NAMES.get(kind) ?? kind);
  const facts = [
    plural(entries, "entry", "entries") + (bytes > 0 ? ` of ${formatBytes(bytes)}` : ""),
    ...Object.entries(times).map((pair) => pair.join(" ")),
  ];
  return `${name}${root === "sitemapindex" ? " Index" : ""} (${facts.join(", ")})`;
}

function total(problems: readonly ListedProblem[]): number {
  return problems.reduce((sum, { count = 1 }) => sum + count, 0);
}

/** A tree has room for the first problem of each kind, with their number. */
function* problemLines(problems: readonly ListedProblem[], all: boolean): Generator<string> {
  const kinds = new Map<string | number, ListedProblem[]>();
  for (const [index, problem] of problems.entries()) {
    const key = all || problem.code === "link-unreadable" ? index : `${problem.severity} ${problem.code}`;
    kinds.set(key, [...(kinds.get(key) ?? []), problem]);
  }
  for (const [first, ...others] of kinds.values()) {
    const { severity, line, message, code } = first as ListedProblem;
    const more = others.length > 0 ? ` (and ${formatCount(total(others))} more)` : "";
    yield `${severity}${line ? `, line ${line}` : ""}: ${message}${more} [${code}]`;
  }
}

function* treeLines(node: DocumentNode, all: boolean, lead = "", indent = ""): Generator<string> {
  const { children, channels, unread } = node;
  const below = `${indent}${children.length + channels.length > 0 ? "│ " : "  "}`;
  yield `${lead}${node.root === null ? "Unreadable" : title(node)}`;
  yield `${below}${node.url}`;
  for (const line of problemLines(node.problems, all)) yield below + line;
  for (const [index, { url, capability }] of channels.entries()) {
    const last = index === channels.length - 1 && children.length === 0;
    yield `${indent}${last ? "└─" : "├─"} ${CAPABILITY_NAMES.get(capability) ?? capability} channel`;
    yield `${indent}${last ? " " : "│"}    ${url}`;
  }
  for (const [index, child] of children.entries()) {
    // Those that were read are the first and the last.
    if (unread > 0 && index === Math.floor(children.length / 2)) {
      yield `${indent}├─ ${formatCount(unread)} more, not read; --all reads them`;
    }
    const last = index === children.length - 1;
    yield* treeLines(child, all, `${indent}${last ? "└─ " : "├─ "}`, `${indent}${last ? "   " : "│  "}`);
  }
}

const DELETIONS = new Map([
  ["no", "no (not reported, so only a baseline finds them)"],
  ["transient", "transient (reported for a time, so a baseline may find more)"],
  ["persistent", "persistent (always reported)"],
]);

function* repositoryLines(repository: RepositoryReport): Generator<string> {
  const { name, baseUrl, records, deletedRecord, formats, sets } = repository;
  yield `OAI-PMH repository${name === null ? "" : `: ${name}`}`;
  const facts = {
    "Base URL": baseUrl,
    Contact: repository.adminEmail,
    Records: records === null ? null : formatCount(records),
    Earliest: repository.earliestDatestamp,
    Granularity: repository.granularity,
    Deletions: DELETIONS.get(deletedRecord ?? "") ?? deletedRecord,
  };
  for (const [label, value] of Object.entries(facts)) if (value !== null) yield `  ${label.padEnd(12)} ${value}`;
  yield "Formats, for --metadata-prefix:";
  for (const { metadataPrefix, namespace } of formats) yield `  ${metadataPrefix.padEnd(12)} ${namespace ?? ""}`;
  yield sets.length > 0 ? "Sets, for --set:" : "No sets";
  for (const set of sets) yield `  ${set.setSpec.padEnd(12)} ${set.name ?? ""}`;
  if (repository.moreSets) yield "  and more, which --all lists";
}

function* lines(result: InspectResult, target: string, all = false): Generator<string> {
  const { tree, problems } = result;
  if (result.repository) yield* repositoryLines(result.repository);
  else yield tree ? `Found by ${result.route}` : `${target}: ${title(result)}`;
  for (const node of tree ?? []) yield* treeLines(node, all);
  yield* sampleLines(result.pages ?? [], target);
  for (const { severity, code, line, message, url = target } of tree ? [] : problems) {
    yield `${url}${line ? `:${line}` : ""}: ${severity}: ${message} [${code}]`;
  }
  const errors = total(problems.filter(({ severity }) => severity === "error"));
  const verdict =
    problems.length === 0
      ? "No problems"
      : `${plural(errors, "error")}, ${plural(total(problems) - errors, "warning")}`;
  if (!tree) return yield verdict;
  const nodes = [...nodesOf(tree)];
  const unread = nodes.reduce((sum, node) => sum + node.unread, 0);
  yield `${verdict} in ${plural(nodes.length, "document")}${unread > 0 ? `; ${formatCount(unread)} more not read` : ""}`;
}

export function addInspect(program: Command, shell: Shell): void {
  const command = program
    .command("inspect")
    .description("show what a source offers and where it breaks its standard")
    .argument("<URL|FILE>", "a Source, or one document")
    .option("--json", "print the result as JSON")
    .option("--all", "read every part of an index, and list every problem (default: 20 of each)");
  command.addHelpText("after", EXAMPLES).action(async (target: string, flags: { json?: boolean; all?: boolean }) => {
    const result = await inspect({
      ...givenOptions<InspectOptions>(command),
      target,
      onProgress: logEvent,
      signal: shell.signal,
    });
    const shown = /^\s*https?:\/\//i.test(target) ? typedUrl(target) : target;
    if (flags.json) printJson(result);
    else for (const line of lines(result, shown, flags.all)) printLines(line);
    shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
  });
}

import type { Command } from "commander";
import { formatCount, plural } from "../core/text.js";
import { type InspectResult, inspect } from "../index.js";
import type { DocumentReport } from "../inspect/document.js";
import type { DocumentNode } from "../inspect/tree.js";
import { CAPABILITY_NAMES, capabilityOf } from "../resourcesync/document.js";
import { type NetworkFlags, networkOptions, withNetworkOptions } from "./options.js";
import { EXIT, printJson, printLines, type Shell } from "./output.js";

const EXAMPLES = `
Examples:
  rsmirror inspect https://example.org/        the tree of what the Source offers
  rsmirror inspect resourcelist.xml            validate one document; ends with 3 on errors`;

function title({ root, capability, entries, times }: DocumentReport): string {
  if (root === null || !["urlset", "sitemapindex", "text"].includes(root)) return "Not a ResourceSync document";
  const kind = capabilityOf({ capability: capability ?? undefined });
  const name =
    kind === undefined ? (root === "text" ? "Text sitemap" : "Sitemap") : (CAPABILITY_NAMES.get(kind) ?? kind);
  const facts = [plural(entries, "entry", "entries"), ...Object.entries(times).map((pair) => pair.join(" "))];
  return `${name}${root === "sitemapindex" ? " Index" : ""} (${facts.join(", ")})`;
}

function* treeLines(node: DocumentNode, lead = "", indent = ""): Generator<string> {
  const { children, unread } = node;
  const below = `${indent}${children.length > 0 ? "│ " : "  "}`;
  yield `${lead}${node.root === null ? "Unreadable" : title(node)}`;
  yield `${below}${node.url}`;
  for (const { severity, line, message } of node.problems)
    yield `${below}${severity}${line ? `, line ${line}` : ""}: ${message}`;
  for (const [index, child] of children.entries()) {
    const last = index === children.length - 1 && unread === 0;
    yield* treeLines(child, `${indent}${last ? "└─ " : "├─ "}`, `${indent}${last ? "   " : "│  "}`);
  }
  if (unread > 0) yield `${indent}└─ ${formatCount(unread)} more, not read; --all reads them`;
}

function* lines(result: InspectResult, target: string): Generator<string> {
  const { tree, problems } = result;
  yield tree ? `Found by ${result.route}` : `${target}: ${title(result)}`;
  for (const node of tree ?? []) yield* treeLines(node);
  for (const { severity, code, line, message } of tree ? [] : problems) {
    yield `${target}${line ? `:${line}` : ""}: ${severity}: ${message} [${code}]`;
  }
  const errors = problems.filter(({ severity }) => severity === "error").length;
  yield problems.length === 0
    ? "No problems"
    : `${plural(errors, "error")}, ${plural(problems.length - errors, "warning")}`;
}

export function addInspect(program: Command, shell: Shell): void {
  const command = program
    .command("inspect")
    .description("show what a source offers and where it breaks its standard")
    .argument("<URL|FILE>", "a Source, or one document")
    .option("--json", "print the result as JSON")
    .option("--all", "read every part of an index, and list every problem (default: 20 of each)");
  withNetworkOptions(command)
    .addHelpText("after", EXAMPLES)
    .action(async (target: string, flags: NetworkFlags & { json?: boolean; all?: boolean }) => {
      const result = await inspect({ ...networkOptions(flags), target, all: flags.all, signal: shell.signal });
      if (flags.json) printJson(result);
      else for (const line of lines(result, target)) printLines(line);
      shell.setExitCode(result.ok ? EXIT.ok : EXIT.incomplete);
    });
}

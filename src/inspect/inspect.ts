import { createReadStream, mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { classify, RsmirrorError } from "../core/errors.js";
import { typedUrl } from "../core/url.js";
import { checkNetworkOptions, type NetworkOptions } from "../http/options.js";
import type { Problem } from "../resourcesync/document.js";
import { BrokenSitemap, Documents } from "../resourcesync/documents.js";
import { type DocumentReport, examine } from "./document.js";
import { type DocumentNode, loneTree, nodesOf, type SourceTree, sourceTree } from "./tree.js";

export interface InspectOptions extends NetworkOptions {
  /** An http or https URL, or the path of a file. */
  target: string;
  /** Read every part of an index and list every problem. Default: 20 of each. */
  all?: boolean;
  signal?: AbortSignal;
}

/** For a URL, the fields of `DocumentReport` describe the document there, or else the top one that was found. */
export interface InspectResult extends DocumentReport, Partial<SourceTree> {
  /** True when no problem is an error. */
  ok: boolean;
  /** For a URL, those of the whole tree, each with its document's `url`. */
  problems: (Problem & { url?: string })[];
}

async function inspectFile({ target, all, signal }: InspectOptions): Promise<Omit<InspectResult, "ok">> {
  const stats = statSync(target, { throwIfNoEntry: false });
  if (!stats || stats.isDirectory()) {
    const cause = stats ? "is a directory" : "does not exist";
    throw new RsmirrorError(
      "no-such-file",
      `${target} ${cause}. Give a document's file, or an http:// or https:// URL.`,
    );
  }
  return (await examine(createReadStream(target), { all, signal })).report;
}

async function inspectUrl(options: InspectOptions): Promise<Omit<InspectResult, "ok">> {
  const { target, all = false, signal } = options;
  const url = typedUrl(target);
  const { HttpClient } = await import("../http/client.js");
  const client = new HttpClient(target.trim(), options, signal);
  const directory = mkdtempSync(join(tmpdir(), "rsmirror-"));
  let files = 0;
  const documents = new Documents({
    client,
    signal,
    scratchPath: () => join(directory, String(++files)),
    onProblem: () => {},
  });
  try {
    const found = await sourceTree(documents, url, all).catch((error) => {
      if (error?.cause instanceof BrokenSitemap) return loneTree(documents, url, all);
      throw error;
    });
    const nodes = [...nodesOf(found.tree)];
    const { root, capability, entries, times } = nodes.find((node) => node.url === url) ?? (nodes[0] as DocumentNode);
    const problems = nodes.flatMap((node) => node.problems.map((problem) => ({ ...problem, url: node.url })));
    return { root, capability, entries, times, problems, ...found };
  } finally {
    await client.close();
    rmSync(directory, { recursive: true, force: true });
  }
}

export async function inspect(options: InspectOptions): Promise<InspectResult> {
  checkNetworkOptions(options);
  try {
    const result = await (/^\s*[a-z][a-z0-9+.-]*:\/\//i.test(options.target)
      ? inspectUrl(options)
      : inspectFile(options));
    return { ok: result.problems.every((problem) => problem.severity !== "error"), ...result };
  } catch (error) {
    throw classify(error);
  }
}

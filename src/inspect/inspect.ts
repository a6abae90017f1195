import { mkdtempSync, rmSync } from "node:fs";
import { open, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Code } from "../core/codes.js";
import { classify, errorCode, errorMessage, RsmirrorError, usageError } from "../core/errors.js";
import type { WatchOptions } from "../core/reporter.js";
import { typedUrl } from "../core/url.js";
import { checkNetworkOptions, type NetworkOptions } from "../http/options.js";
import { isFeed } from "../protocols/atom/reader.js";
import type { Problem } from "../protocols/resourcesync/document.js";
import { BrokenSitemap, Documents } from "../protocols/resourcesync/documents.js";
import { type DocumentReport, examine, type ListedProblem } from "./document.js";
import { FeedCheck } from "./feed.js";
import { PageSample, type SampledPage } from "./landing-pages.js";
import { type DocumentNode, nodesOf } from "./node.js";
import type { RepositoryReport } from "./repository.js";
import { loneTree, type SourceTree, sourceTree } from "./tree.js";

export interface InspectOptions extends NetworkOptions, WatchOptions {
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
  /** For a URL that leads to lists: a few of their pages, with the files that `follow` would get. */
  pages?: SampledPage[];
  /** For a URL, those of the whole tree, each with its document's `url`. */
  problems: (ListedProblem & { url?: string })[];
  /** For an OAI-PMH repository. `entries` then counts its first page of records. */
  repository?: RepositoryReport;
}

async function* fileBytes(path: string): AsyncGenerator<Uint8Array> {
  yield* (await open(path)).createReadStream();
}

const FILE_FAULTS = new Map([
  ["ENOENT", "does not exist"],
  ["ENOTDIR", "does not exist"],
  ["EISDIR", "is a directory"],
]);

async function inspectFile({ target, all, signal }: InspectOptions): Promise<Omit<InspectResult, "ok">> {
  try {
    const { report } = await examine(fileBytes(target), { all, signal });
    // A pipe cannot be read again.
    if (!/(feed|OAI-PMH)$/.test(report.root ?? "") || !(await stat(target)).isFile()) return report;
    if (report.root?.endsWith("OAI-PMH")) {
      const check = new (await import("./repository.js")).RepositoryCheck(all);
      await check.file(fileBytes(target));
      return check.report;
    }
    if (!(await isFeed(fileBytes(target)))) return report;
    const check = new FeedCheck({ all, signal });
    await check.page(fileBytes(target));
    return check.report;
  } catch (error) {
    if (errorCode(error) !== "io-error") throw error;
    const { cause } = error as Error;
    const fault = FILE_FAULTS.get(errorCode(cause) ?? "");
    if (!fault) throw new RsmirrorError("io-error", `${target} cannot be read (${errorMessage(cause)}).`, { cause });
    throw new RsmirrorError(
      "no-such-file",
      `${target} ${fault}. Give a document's file, or an http:// or https:// URL.`,
    );
  }
}

async function inspectUrl(options: InspectOptions): Promise<Omit<InspectResult, "ok">> {
  const { target, all = false, signal } = options;
  const url = typedUrl(target);
  const { HttpClient } = await import("../http/client.js");
  const client = new HttpClient(target.trim(), options, signal);
  const directory = mkdtempSync(join(tmpdir(), "rsmirror-"));
  let files = 0;
  const notes: Problem<Code>[] = [];
  const context = {
    client,
    signal,
    lenient: true,
    scratchPath: () => join(directory, String(++files)),
    onProblem: () => {},
    info: () => {},
    warn: (code: Code, message: string) => void notes.push({ severity: "warning", code, message }),
  };
  const documents = new Documents(context);
  try {
    const [{ discover }, { FoundFeed }, { FoundTops }, { FoundRepository }] = await Promise.all([
      import("../protocols/discovery.js"),
      import("../protocols/atom/protocol.js"),
      import("../protocols/resourcesync/protocol.js"),
      import("../protocols/oai-pmh/protocol.js"),
    ]);
    const discovered = await discover(context, url).catch((error) => {
      if (!(error?.cause instanceof BrokenSitemap)) throw error;
    });
    if (discovered?.found instanceof FoundRepository) {
      const check = new (await import("./repository.js")).RepositoryCheck(all);
      const repository = await check.repository(context, discovered.found.repository);
      return { ...check.report, repository };
    }
    if (discovered?.found instanceof FoundFeed) {
      const check = new FeedCheck({ all, signal });
      await check.chain(documents, discovered.found.url);
      return check.report;
    }
    const sample = new PageSample();
    const found = await (discovered?.found instanceof FoundTops
      ? sourceTree(discovered.found, url, all, notes, sample.add)
      : loneTree(documents, url, all));
    const nodes = [...nodesOf(found.tree)];
    const { root, capability, entries, bytes, times } =
      nodes.find((node) => node.url === url) ?? (nodes[0] as DocumentNode);
    const problems = nodes.flatMap((node) => node.problems.map((problem) => ({ ...problem, url: node.url })));
    const pages = await sample.read(context);
    return { root, capability, entries, bytes, times, problems, ...found, pages };
  } finally {
    await client.close();
    rmSync(directory, { recursive: true, force: true });
  }
}

export async function inspect(options: InspectOptions): Promise<InspectResult> {
  if (typeof options?.target !== "string") throw usageError("target must be a URL or the path of a file.");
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

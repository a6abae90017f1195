import type { Code } from "../core/codes.js";
import { ahead, unwrap } from "../core/parallel.js";
import { quoted } from "../core/text.js";
import type { Download } from "../http/download.js";
import { failureOf } from "../protocols/common/documents.js";
import { mayBeDocument } from "../protocols/common/sniff.js";
import { findGap } from "../protocols/resourcesync/coverage.js";
import { describesSets } from "../protocols/resourcesync/discovery.js";
import { capabilityOf, type Entry, kindOf, linkOf, type Problem } from "../protocols/resourcesync/document.js";
import { type Documents, MAX_INDEX_DEPTH, type SourceDocument } from "../protocols/resourcesync/documents.js";
import type { FoundTops } from "../protocols/resourcesync/protocol.js";
import { type ExamineOptions, examine } from "./document.js";
import type { DocumentNode } from "./node.js";

/** How many parts of one index are read, half from each end, unless all are asked for. */
const MAX_PARTS = 20;

export interface SourceTree {
  /** How the Source was found, in words. */
  route: string;
  tree: DocumentNode[];
}

function unreadable(url: string, { code, message }: { code: Code; message: string }): DocumentNode {
  const problems: Problem<Code>[] = [{ severity: "error", code, message: `Cannot be read: ${message}` }];
  return {
    url,
    root: null,
    capability: null,
    entries: 0,
    bytes: 0,
    times: {},
    problems,
    children: [],
    channels: [],
    unread: 0,
  };
}

class Walker {
  readonly #documents;
  readonly #all;
  readonly #seen = new Set<string>();
  onResource: ExamineOptions["onResource"];

  /** What discovery has fetched already. */
  readonly #downloads;

  constructor(documents: Documents, all: boolean, fetched: readonly SourceDocument[] = []) {
    this.#documents = documents;
    this.#all = all;
    this.#downloads = new Map(fetched.map(({ url, download }) => [url, download]));
  }

  has(url: string): boolean {
    return this.#seen.has(url);
  }

  /** `announced` is the capability that it should have, and `above` the documents that led to it. */
  async walk(url: string, announced?: string, above: string[] = []): Promise<DocumentNode> {
    this.#seen.add(url);
    const { signal } = this.#documents.context;
    const all = this.#all;
    try {
      const download = await this.#download(url);
      const options = {
        url: download.response.url,
        charset: download.charset,
        feeds: true,
        all,
        signal,
        documents: this.#documents,
        onResource: this.onResource,
      };
      const {
        report,
        head,
        children: entries,
      } = await examine(download.bytes(), options).finally(() => download.remove());
      const node: DocumentNode = { url, ...report, children: [], channels: [], unread: 0 };
      const kind = kindOf(head, announced);
      const children: Entry[] = [];
      for (const entry of entries) {
        const capability = capabilityOf(entry);
        if (capability?.endsWith("-notification")) node.channels.push({ url: entry.loc, capability });
        else children.push(entry);
      }
      if (announced !== undefined && announced !== kind) {
        const message = `It was announced as ${quoted(announced)}, and says that it is ${quoted(kind)}`;
        node.problems.push({ severity: "error", code: "wrong-capability", message, line: head.line });
      }
      const { gap } = kind === "changelist" ? findGap(children, undefined) : {};
      if (gap) node.problems.push({ severity: "warning", code: "gap", message: `Between its lists, ${gap}` });
      // The parts of an index have its capability. Version 0.5 had indexes of other things too.
      const ofParts = head.root === "sitemapindex" && head.modified === undefined ? capabilityOf(head) : undefined;
      await this.#descend(node, kind, children, ofParts, [...above, url]);
      return node;
    } catch (error) {
      return unreadable(url, failureOf(url, error));
    }
  }

  async #descend(
    node: DocumentNode,
    kind: string,
    children: Entry[],
    ofParts: string | undefined,
    path: string[],
  ): Promise<void> {
    for (const { loc, line } of children.filter((child) => path.includes(child.loc)).slice(0, MAX_PARTS)) {
      node.problems.push({ severity: "warning", code: "cycle", message: `An entry leads back to ${loc}`, line });
    }
    if (path.length > MAX_INDEX_DEPTH && children.length > 0) {
      const message = `Documents are nested more than ${MAX_INDEX_DEPTH} deep`;
      node.problems.push({ severity: "error", code: "limit-exceeded", message });
      return;
    }
    const every = this.#all || ["description", "capabilitylist"].includes(kind) || children.length <= MAX_PARTS;
    const chosen = every ? children : [...children.slice(0, MAX_PARTS / 2), ...children.slice(-MAX_PARTS / 2)];
    const fresh = chosen.filter(({ loc }) => !this.#seen.has(loc) && this.#seen.add(loc));
    const walk = (entry: Entry): Promise<DocumentNode> => this.walk(entry.loc, capabilityOf(entry) ?? ofParts, path);
    for await (const [, child] of ahead(fresh, 4, walk)) node.children.push(unwrap(child));
    node.unread = children.length - chosen.length;
  }

  async #download(url: string): Promise<Download> {
    const fetched = this.#downloads.get(url);
    this.#downloads.delete(url);
    // Some Sources put a package where its list should be.
    return fetched ?? this.#documents.download(url, { worthReading: mayBeDocument });
  }
}

/** The Source Description above a Capability List, if it says where that is and is named there. */
async function descriptionAbove(
  documents: Documents,
  top: SourceDocument,
  warn: (code: Code, message: string) => void,
): Promise<SourceDocument | undefined> {
  const up = linkOf(top.head, "up") ?? linkOf(top.head, "resourcesync");
  if (up === undefined || kindOf(top.head) !== "capabilitylist") return undefined;
  try {
    const above = await documents.open(up, { worthReading: mayBeDocument });
    return describesSets(above) && (await above.children(undefined, [])).some(({ loc }) => loc === top.url)
      ? above
      : undefined;
  } catch (error) {
    warn("link-unreadable", `${top.url} links up to ${up}, which cannot be read: ${failureOf(up, error).message}`);
    return undefined;
  }
}

/** `notes` are the warnings of the search. */
export async function sourceTree(
  found: FoundTops,
  url: string,
  all: boolean,
  notes: Problem<Code>[],
  onResource?: ExamineOptions["onResource"],
): Promise<SourceTree> {
  const warn = (code: Code, message: string): void => void notes.push({ severity: "warning", code, message });
  const { documents } = found;
  const { tops, route, failures, pages } = found.discovery;
  for (const page of pages) warn("html-sitemap", `${page.url} is named in robots.txt but is an HTML page`);
  const starts: SourceDocument[] = [];
  for (const top of tops) starts.push((await descriptionAbove(documents, top, warn)) ?? top);
  const walker = new Walker(documents, all, [...tops, ...starts]);
  walker.onResource = onResource;
  const tree: DocumentNode[] = [];
  for (const start of starts) if (!walker.has(start.url)) tree.push(await walker.walk(start.url));
  tree[0]?.problems.push(...notes);
  if (route === "the URL itself" && !walker.has(url)) tree.push(await walker.walk(url));
  return { route, tree: [...tree, ...failures.map((failure) => unreadable(failure.url, failure))] };
}

/** For a URL that is a sitemap, but too broken to lead anywhere. */
export async function loneTree(documents: Documents, url: string, all: boolean): Promise<SourceTree> {
  return { route: "the URL itself", tree: [await new Walker(documents, all).walk(url)] };
}

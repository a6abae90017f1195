import { survivable } from "../core/errors.js";
import { ahead, unwrap } from "../core/parallel.js";
import { findGap } from "../resourcesync/coverage.js";
import { describesSets, discover } from "../resourcesync/discovery.js";
import { capabilityOf, type Entry, kindOf, linkOf, type Problem } from "../resourcesync/document.js";
import { type Documents, failureOf, MAX_INDEX_DEPTH, type SourceDocument } from "../resourcesync/documents.js";
import { type DocumentReport, examine } from "./document.js";

/** How many parts of one index are read, half from each end, unless all are asked for. */
const MAX_PARTS = 20;

/** A document of a Source, with the documents that it points at. */
export interface DocumentNode extends DocumentReport {
  url: string;
  children: DocumentNode[];
  /** How many more it points at, which were not read. */
  unread: number;
}

export interface SourceTree {
  /** How the Source was found, in words. */
  route: string;
  tree: DocumentNode[];
}

function unreadable(url: string, { code, message }: { code: string; message: string }): DocumentNode {
  const problems: Problem[] = [{ severity: "error", code, message: `Cannot be read: ${message}` }];
  return { url, root: null, capability: null, entries: 0, times: {}, problems, children: [], unread: 0 };
}

class Walker {
  readonly #documents;
  readonly #all;
  readonly #seen = new Set<string>();

  constructor(documents: Documents, all: boolean) {
    this.#documents = documents;
    this.#all = all;
  }

  async walk(url: string, pointer?: Entry, depth = 0): Promise<DocumentNode> {
    this.#seen.add(url);
    const { signal } = this.#documents.context;
    const all = this.#all;
    try {
      const download = await this.#documents.download(url);
      const options = { url: download.response.url, charset: download.charset, all, signal };
      const { report, head, children } = await examine(download.bytes(), options).finally(() => download.remove());
      const node: DocumentNode = { url, ...report, children: [], unread: 0 };
      const announced = pointer && capabilityOf(pointer);
      if (announced !== undefined && head.capability !== undefined && announced !== kindOf(head)) {
        const message = `The entry that points here says "${announced}", and the document says "${head.capability}"`;
        node.problems.push({ severity: "error", code: "wrong-capability", message });
      }
      const { gap } = kindOf(head) === "changelist" ? findGap(children, undefined) : {};
      if (gap) node.problems.push({ severity: "warning", code: "gap", message: `Between its lists, ${gap}` });
      const everyChild =
        all || ["description", "capabilitylist"].includes(kindOf(head)) || children.length <= MAX_PARTS;
      const chosen = everyChild ? children : [...children.slice(0, MAX_PARTS / 2), ...children.slice(-MAX_PARTS / 2)];
      const fresh =
        depth < MAX_INDEX_DEPTH ? chosen.filter(({ loc }) => !this.#seen.has(loc) && this.#seen.add(loc)) : [];
      for await (const [, child] of ahead(fresh, 4, (entry) => this.walk(entry.loc, entry, depth + 1)))
        node.children.push(unwrap(child));
      node.unread = children.length - chosen.length;
      return node;
    } catch (error) {
      return unreadable(url, failureOf(url, error));
    }
  }
}

/** The Source Description above a Capability List, if it says where that is and is named there. */
async function descriptionAbove(documents: Documents, top: SourceDocument): Promise<string | undefined> {
  const up =
    kindOf(top.head) === "capabilitylist" ? (linkOf(top.head, "up") ?? linkOf(top.head, "resourcesync")) : undefined;
  try {
    const above = up === undefined ? undefined : await documents.open(up);
    const names = above && describesSets(above) && (await above.children()).some(({ loc }) => loc === top.url);
    return names ? up : undefined;
  } catch (error) {
    survivable(error);
    return undefined;
  }
}

export async function sourceTree(documents: Documents, url: string, all: boolean): Promise<SourceTree> {
  const notes: Problem[] = [];
  const walker = new Walker(documents, all);
  const { tops, route, failures } = await discover(documents, url, (code, message) =>
    notes.push({ severity: "warning", code, message }),
  );
  const starts = new Set<string>();
  for (const top of tops) starts.add((await descriptionAbove(documents, top)) ?? top.url);
  const tree: DocumentNode[] = [];
  for (const start of starts) tree.push(await walker.walk(start));
  tree[0]?.problems.push(...notes);
  if (route === "the URL itself" && ![...nodesOf(tree)].some((node) => node.url === url))
    tree.push(await walker.walk(url));
  return { route, tree: [...tree, ...failures.map((failure) => unreadable(failure.url, failure))] };
}

/** For a URL that is a sitemap, but too broken to lead anywhere. */
export async function loneTree(documents: Documents, url: string, all: boolean): Promise<SourceTree> {
  return { route: "the URL itself", tree: [await new Walker(documents, all).walk(url)] };
}

export function* nodesOf(tree: readonly DocumentNode[]): Generator<DocumentNode> {
  for (const node of tree) {
    yield node;
    yield* nodesOf(node.children);
  }
}

import type { DocumentReport } from "./document.js";

/** A document of a Source, with the documents that it points at. */
export interface DocumentNode extends DocumentReport {
  url: string;
  children: DocumentNode[];
  /** The notification channels that a Capability List names. They are not asked for. */
  channels: { url: string; capability: string }[];
  /** How many more it points at, which were not read. */
  unread: number;
}

export function* nodesOf(tree: readonly DocumentNode[]): Generator<DocumentNode> {
  for (const node of tree) {
    yield node;
    yield* nodesOf(node.children);
  }
}

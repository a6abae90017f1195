// A ResourceSync document or sitemap, in the terms of version 1.1 whatever version it was written in.
import type { Hashes } from "../../core/hashes.js";
import type { Link } from "../../core/vocabulary.js";

/** The attributes of an `rs:md`. Times are milliseconds since 1970, with finer digits as a fraction. */
export interface Metadata {
  /** As written. Older versions have other names for some capabilities. */
  capability?: string;
  at?: number;
  completed?: number;
  from?: number;
  until?: number;
  /** What versions up to 0.6 have in place of the four times above. */
  modified?: number;
}

/** One `url` or `sitemap` element, or one line of a text sitemap. */
export interface Entry extends Metadata {
  /** Absolute and escaped, unless it cannot be read as a URL. */
  loc: string;
  lastmod?: number;
  change?: "created" | "updated" | "deleted";
  datetime?: number;
  hashes: Hashes;
  length?: number;
  type?: string;
  encoding?: string;
  path?: string;
  links?: Link[];
  /** Where the entry starts in its document. */
  line: number;
}

/** What a document says about itself. */
export interface DocumentHead extends Metadata {
  /** `urlset`, `sitemapindex`, `text` for a text sitemap, or the root element of some other XML document. */
  root: string;
  links: Link[];
  /** Whether it is in the namespace of the January 2013 draft, whose changes run newest first. */
  draft: boolean;
  /** Set for an RSS or Atom feed that is read as a sitemap. */
  feed?: boolean;
  /** Where its `rs:md` is, or without one, its root. */
  line?: number;
}

/** Something that a document gets wrong. After a `warning`, what it means is still plain. */
export interface Problem<C extends string = string> {
  severity: "error" | "warning";
  code: C;
  message: string;
  line?: number;
}

const ALIASES = new Map([
  ["resourcesync", "description"],
  ["resource-list", "resourcelist"],
  ["change-list", "changelist"],
  ["capability-list", "capabilitylist"],
  ["resource-dump", "resourcedump"],
  ["change-dump", "changedump"],
  ["resourcetest-manifest", "resourcedump-manifest"],
  ["changelist-notification", "change-notification"],
  // From real Sources.
  ["capability", "capabilitylist"],
  ["changelistindex", "changelist"],
  ["resourcelistindex", "resourcelist"],
  ["descriptionindex", "description"],
]);

export const CAPABILITY_NAMES = new Map([
  ["description", "Source Description"],
  ["capabilitylist", "Capability List"],
  ["resourcelist", "Resource List"],
  ["resourcedump", "Resource Dump"],
  ["resourcedump-manifest", "Resource Dump Manifest"],
  ["changelist", "Change List"],
  ["changedump", "Change Dump"],
  ["changedump-manifest", "Change Dump Manifest"],
  ["resourcelist-archive", "Resource List Archive"],
  ["resourcedump-archive", "Resource Dump Archive"],
  ["changelist-archive", "Change List Archive"],
  ["changedump-archive", "Change Dump Archive"],
  ["change-notification", "Change Notification"],
  ["framework-notification", "Framework Notification"],
]);

/** The 1.1 name of a capability. */
export function capabilityOf({ capability }: Metadata): string | undefined {
  const name = capability?.toLowerCase();
  return name === undefined ? undefined : (ALIASES.get(name) ?? name);
}

export function isSitemap(head: DocumentHead): boolean {
  return head.root === "urlset" || head.root === "sitemapindex" || head.root === "text" || head.feed === true;
}

/** What a document is. A sitemap without `rs:md` is a Resource List, unless what led to it says otherwise. */
export function kindOf(head: DocumentHead, expected = "resourcelist"): string {
  return capabilityOf(head) ?? expected;
}

/** When a snapshot began. Version 0.9 and DSpace say `from`, and earlier versions `modified`. */
export function snapshotTime(metadata: Metadata): number | undefined {
  return metadata.at ?? metadata.from ?? metadata.modified;
}

export function linkOf(head: { links?: Link[] }, rel: string): string | undefined {
  return head.links?.find((link) => link.rel === rel)?.href;
}

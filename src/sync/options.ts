import { checkNumber, usageError } from "../core/errors.js";
import type { WatchOptions } from "../core/reporter.js";
import { DAY, parseDatetime } from "../core/time.js";
import { checkTolerate } from "../core/tolerance.js";
import { type CredentialOptions, checkCredentialOptions, type Granted } from "../http/credentials.js";
import { checkNetworkOptions, type NetworkOptions } from "../http/options.js";
import type { MirrorOptions } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";

/** How a long operation is watched and stopped. */
export interface RunOptions extends WatchOptions {
  /** Stops the operation, which keeps its progress and rejects with the code `interrupted`. */
  signal?: AbortSignal;
}

/** How resources are fetched. */
export interface TransferOptions extends NetworkOptions, CredentialOptions {
  /** The most bytes accepted for a resource whose length is not listed. Default 20 GB. */
  maxSize?: number;
  /** False fetches resources one by one, even where a dump would be cheaper. Default true. */
  dumps?: boolean;
  /** False passes over the mirrors that a Source names for its resources. Default true. */
  mirrors?: boolean;
}

export interface SyncOptions extends MirrorOptions, TransferOptions, RunOptions {
  /** A site, page, resource, ResourceSync document, sitemap, Atom feed or OAI-PMH address, or the name of a source. Default: every source of the mirror. */
  url?: string;
  /** Compare with the full listing even if changes are offered, and fetch files that have gone from the disk. */
  baseline?: boolean;
  /** Milliseconds after which a baseline is done by itself. Default 7 days. */
  baselineEvery?: number;
  /** Say what would happen, and change nothing. */
  dryRun?: boolean;
  /** The sets to mirror, by URL or OAI-PMH setSpec. Remembered; an empty list means all, which is the default. */
  sets?: string[];
  /** The OAI-PMH metadata formats to harvest. Remembered. Default: `oai_dc`. */
  metadataPrefixes?: string[];
  /** Link relations, such as `item`: mirror what each landing page links to with these. Remembered. Default: none. */
  follow?: string[];
  /** Globs of the resources to mirror. Remembered; an empty list means all, which is the default. */
  include?: string[];
  /** Globs of the resources to leave out. Remembered. */
  exclude?: string[];
  /** From URL prefixes to paths in the mirror. Remembered, and fixed once the source has files. */
  map?: Record<string, string>;
  /** Take only share `index` (from 1) of `count`. Remembered, and fixed once the source has files. */
  shard?: { index: number; count: number };
  /** A W3C Datetime: build a new mirror of the Source as it was then. Remembered, and fixed. */
  at?: string;
  /** Keep and flag bytes that do not match their listed hash or length. Remembered. Default false. */
  keepMismatched?: boolean;
  /** Failures of resources to accept, each as `CODE` or `CODE:GLOB`, such as `http-403:/thesis/**`. Remembered. */
  tolerate?: string[];
  /** False keeps what the Source has removed. Default true. */
  delete?: boolean;
  /** How many files, or what share of a source's, absence may remove. Default: 10 or 20%, but never all. */
  maxDelete?: number | `${number}%`;
  /** Milliseconds for which the trash is kept. Default 30 days. */
  keepTrash?: number;
  /** Milliseconds for which replaced and deleted files are kept, whatever `keepTrash` says. Remembered. Default 0. */
  keepVersions?: number | "forever";
}

/** The options of one source in one run. */
export interface SessionOptions extends Omit<SyncOptions, "dir">, Granted {
  /** With a configuration file: what to record of the source, and the URLs of the file's other sources. */
  inFile?: { record: Pick<SourceRecord, "name" | "configured">; otherUrls: string[] };
}

export const DEFAULT_BASELINE_EVERY = 7 * DAY;
export const DEFAULT_MAX_SIZE = 20_000_000_000;

export function checkTransferOptions(options: TransferOptions): void {
  checkNetworkOptions(options);
  checkCredentialOptions(options);
  checkNumber("maxSize", options.maxSize, 0);
}

export function checkSyncOptions(options: SyncOptions): void {
  const { maxDelete, shard } = options;
  checkTransferOptions(options);
  for (const name of ["sets", "metadataPrefixes", "follow", "tolerate", "include", "exclude", "allowHosts"] as const) {
    const list = options[name] ?? [];
    if (!Array.isArray(list) || list.some((item) => typeof item !== "string"))
      throw usageError(`${name} must be an array of strings.`);
  }
  checkTolerate(options.tolerate ?? []);
  checkNumber("baselineEvery", options.baselineEvery, 0);
  checkNumber("keepTrash", options.keepTrash, 0);
  if (options.keepVersions !== "forever") checkNumber("keepVersions", options.keepVersions, 0, true);
  if (typeof maxDelete !== "string") checkNumber("maxDelete", maxDelete, 0, true);
  else if (!/^\d+(\.\d+)?%$/.test(maxDelete))
    throw usageError(`maxDelete must be a number or a percentage, not "${maxDelete}".`);
  if (options.at !== undefined && parseDatetime(options.at) === undefined) {
    throw usageError(`"${options.at}" is not a time such as 2024-03-01 or 2024-03-01T12:00:00Z.`);
  }
  if (!shard) return;
  checkNumber("The number of a shard", shard.index ?? 0, 1, true);
  checkNumber("The number of shards", shard.count ?? 0, shard.index, true);
}

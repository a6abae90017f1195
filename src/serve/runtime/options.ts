import { checkNumber, usageError } from "../../core/errors.js";
import type { ProgressEvent } from "../../core/reporter.js";
import { typedUrl } from "../../core/url.js";
import type { MirrorOptions } from "../../mirror/mirror.js";
import { checkTargets } from "../../report/targets.js";
import { checkSyncOptions, type RunOptions, type SyncOptions, type TransferOptions } from "../../sync/options.js";

export interface ServeOptions
  extends MirrorOptions,
    TransferOptions,
    RunOptions,
    Pick<SyncOptions, "baselineEvery" | "delete" | "maxDelete" | "keepTrash" | "keepVersions"> {
  /** `HOST:PORT`, or `PORT` on loopback. Port 0 takes a free one. Default `127.0.0.1:8080`. */
  listen?: string;
  /** Where others reach the server, if that is not where it listens. */
  publicUrl?: string;
  /** The e-mail address that the feed gives for reports of errors. */
  contact?: string;
  /** Milliseconds between the polls of a source. Default 1 hour. */
  every?: number;
  /** False subscribes to no notifications. Default true. */
  websub?: boolean;
  /** Collectors to ping after changes. */
  notify?: string[];
  /** URLs of sources to republish although they need credentials. */
  republish?: string[];
  /** Milliseconds after which superseded events are removed from the journal and the feed. Default: never. */
  compactAfter?: number;
  /** Requests a second that one client may make. Default 5,000. */
  clientRate?: number;
  /** Milliseconds between audits. Default: none is run. */
  auditEvery?: number;
  /** Milliseconds after which an audit stops checking. */
  budget?: number;
  /** Whether audits repair what they find. */
  repair?: boolean;
  /** Globs of paths where files that no source lists are no finding. */
  ignore?: string[];
  /** Files to write each audit's report to, besides the ones that are served. */
  report?: string[];
}

export interface MirrorServer {
  /** Where this machine reaches the server, with a final slash. */
  url: string;
  /** Resolves when it has stopped, with its progress kept and the lock released. */
  closed: Promise<void>;
  close(): Promise<void>;
}

export const DEFAULT_LISTEN = "127.0.0.1:8080";
export const DEFAULT_EVERY = 3_600_000;
export const DEFAULT_CLIENT_RATE = 5000;

/** With a final slash. */
export function publicBase(text: string): string {
  const url = typedUrl(text);
  if (url.includes("?")) throw usageError(`The public URL ${url} has a query. Give only a host and a path.`);
  return url.endsWith("/") ? url : `${url}/`;
}

/** What `sync` and `audit` are given. Nothing else is passed on, so that no source's settings can change. */
export function engineOptions(options: ServeOptions, signal: AbortSignal): SyncOptions {
  const { dir, state, concurrency, rate, bandwidth, retries, timeout, headers, token, allowHosts } = options;
  const { maxSize, dumps, mirrors, baselineEvery, maxDelete, keepTrash, credentialsFor } = options;
  const network = { concurrency, rate, bandwidth, retries, timeout, headers, token, allowHosts, credentialsFor };
  const deleting = { delete: options.delete, maxDelete, keepTrash, keepVersions: options.keepVersions };
  // What each poll and audit does would fill the log, and the server sums it up itself.
  const { verbose } = options;
  const onProgress = (event: ProgressEvent): void => {
    if (event.type !== "progress" && (verbose || event.kind === "wait")) options.onProgress?.(event);
  };
  return { dir, state, signal, verbose, onProgress, maxSize, dumps, mirrors, baselineEvery, ...network, ...deleting };
}

export function checkServeOptions(options: ServeOptions): void {
  checkSyncOptions(options);
  for (const name of ["notify", "republish", "ignore", "report"] as const) {
    const list = options[name] ?? [];
    if (!Array.isArray(list) || list.some((item) => typeof item !== "string"))
      throw usageError(`${name} must be an array of strings.`);
  }
  for (const url of [...(options.notify ?? []), ...(options.republish ?? [])]) typedUrl(url);
  for (const name of ["every", "auditEvery", "budget", "clientRate"] as const) checkNumber(name, options[name], 1);
  checkNumber("compactAfter", options.compactAfter, 0);
  if (options.contact !== undefined && !/^[^\s@]+@[^\s@]+$/.test(options.contact))
    throw usageError("The contact must be an e-mail address, such as mirror@example.org.");
  checkTargets(options.report ?? [], options.dir);
  if (options.report?.length && options.auditEvery === undefined)
    throw usageError("A report is written by an audit. Give --audit-every too, or leave out --report.");
}

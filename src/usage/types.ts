import type { ProgressEvent } from "../core/reporter.js";
import type { NetworkOptions } from "../http/options.js";

/** Which usage store an operation is about. */
export interface UsageStoreOptions {
  /** The directory that holds the store. It may also be a mirror. */
  dir: string;
}

export interface HarvestUsageOptions extends UsageStoreOptions, NetworkOptions {
  /** The repository's SUSHI address. Default: every known repository. */
  url?: string;
  /** The first day, as `2024-03-05`. With it, stored days are harvested again; without, only what is missing. */
  from?: string;
  /** The last day, included. Default: yesterday, in UTC. */
  to?: string;
  /** Who is asking. Needed for a new repository, and remembered. */
  requestorId?: string;
  requestorName?: string;
  requestorEmail?: string;
  /** Default: the requestor's id. */
  customerId?: string;
  /** The file or URL of a robot list, or `isbot`. Remembered. Default: `isbot`. */
  robots?: string;
  /** The most bytes to accept for one day. Default 20 GB. */
  maxSize?: number;
  signal?: AbortSignal;
  onProgress?(event: ProgressEvent): void;
  /** Also tell `onProgress` of each request, redirect and retry. Default false. */
  verbose?: boolean;
}

export interface UsageDay {
  day: string;
  state: "done" | "pending" | "failed";
  /** How many are stored, robots included. */
  events: number;
  /** The repository had only a part of the day, or some of its events were unusable. */
  partial: boolean;
  /** When a pending day is next asked for. */
  retryAt: string | null;
  /** Why the last attempt stored nothing. */
  error: { code: string; message: string } | null;
}

export interface HarvestUsageResult {
  /** No day is pending or failed. */
  ok: boolean;
  done: number;
  pending: number;
  failed: number;
  events: number;
  /** What became of each day in this run. */
  days: (UsageDay & { url: string })[];
}

export interface UsageStatus {
  ok: true;
  robots: string;
  repositories: { url: string; done: number; pending: number; failed: number; events: number; days: UsageDay[] }[];
}

export interface UsageCountingOptions extends UsageStoreOptions {
  /** The file or URL of a robot list, or `isbot`. Default: the list of the last harvest. */
  robots?: string;
  /** The report's `Platform`. Default: the repository's host, or `rsmirror` for several. */
  platform?: string;
  signal?: AbortSignal;
}

export interface UsageReportOptions extends UsageCountingOptions {
  /** The first and last month, as `2024-03`. */
  from: string;
  to: string;
  /** Only this repository, by its URL or host. */
  repository?: string;
  /** Default: `tsv`. */
  format?: "tsv" | "json";
}

export interface ServeUsageOptions extends UsageCountingOptions {
  /** `HOST:PORT` or `PORT`. Default: `127.0.0.1:8081`. */
  listen?: string;
  /** What clients must give as `api_key`. */
  apiKey?: string;
  onProgress?(event: ProgressEvent): void;
}

export interface ProvideUsageOptions {
  /** Access logs in the combined format, or globs in their last part. Rotated copies beside them are read too. */
  logs: string[];
  /** `HOST:PORT` or `PORT`. Default: `127.0.0.1:8082`. */
  listen?: string;
  /** The address of the site that wrote the logs. Default: this machine's name. */
  baseUrl?: string;
  /** Regular expressions for paths. The first group names the item. With neither, every path is a download. */
  downloads?: string[];
  records?: string[];
  /** Put before the first group to make an item's identifier. Default: `oai:HOST:`. */
  itemPrefix?: string;
  /** The robot lists that a request may name: files, URLs or `isbot`. Default: `isbot`. */
  robots?: string[];
  /** The requestor ids that are answered. Default: all. */
  requestors?: string[];
  /** Made if it is missing. Default: `rsmirror/usage-salt` in `$XDG_STATE_HOME` or `~/.local/state`. */
  saltFile?: string;
  /** Milliseconds after its end at which a day is ready. Default 300,000. */
  delay?: number;
  signal?: AbortSignal;
  onProgress?(event: ProgressEvent): void;
}

export interface UsageServer {
  url: string;
  /** Settles when the server has stopped. */
  closed: Promise<void>;
  close(): Promise<void>;
}

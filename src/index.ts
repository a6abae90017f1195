// The public library. Every export is kept in later releases, and nothing here prints or exits.
// Operations load their code when first called, so that each command pays only for what it uses.
import type { AuditOptions } from "./audit/options.js";
import type { AuditResult, Finding } from "./audit/result.js";
import { resolveOptions, withTokenFile } from "./config/resolve.js";
import { RsmirrorError as ListedError } from "./core/errors.js";
import { checkLocalPaths, checkMirrorPaths } from "./core/paths.js";
import type { SyncResult } from "./core/result.js";
import type { ExportOptions, ExportResult } from "./export/options.js";
import type { ReportOptions } from "./formats/reports.js";
import type { CredentialOptions } from "./http/credentials.js";
import type { InspectOptions as InspectionOptions, InspectResult } from "./inspect/inspect.js";
import type { HeldMirror, HoldOptions } from "./mirror/hold.js";
import type { MirrorOptions } from "./mirror/mirror.js";
import type { RestoreOptions, RestoreResult } from "./mirror/restore.js";
import type { NightlyOptions } from "./nightly/options.js";
import type { NightlyResult } from "./nightly/result.js";
import type { DocumentEvent } from "./protocols/resourcesync/reader.js";
import type { HistoryEvent, HistoryOptions } from "./query/history.js";
import type { JournalEntry, LogOptions } from "./query/log.js";
import type { HeldResource, LsOptions } from "./query/ls.js";
import type { MirrorStatus } from "./query/status.js";
import type { TrashedFile, TrashOptions } from "./query/trash.js";
import type { EvidenceOptions, EvidenceResult } from "./report/evidence.js";
import type { MergeOptions, MergeResult } from "./report/merge.js";
import type { MirrorServer, ServeOptions } from "./serve/library.js";
import * as server from "./serve/library.js";
import type { ForgetOptions, ForgetResult } from "./sync/forget.js";
import type { MoveOptions, MoveResult } from "./sync/move-source.js";
import type { SyncOptions as EngineOptions } from "./sync/options.js";
import type { HarvestUsageOptions } from "./usage/harvest.js";
import * as usage from "./usage/library.js";
import type {
  HarvestUsageResult,
  ProvideUsageOptions,
  ServeUsageOptions,
  UsageDay,
  UsageReportOptions,
  UsageServer,
  UsageStatus,
  UsageStoreOptions,
} from "./usage/types.js";

export type { Hashes } from "./core/hashes.js";
export type { Failure, ProgressEvent, Warning } from "./core/reporter.js";
export type { Link } from "./core/vocabulary.js";
export type { DocumentHead, Entry, Problem } from "./protocols/resourcesync/document.js";
export type {
  AuditOptions,
  AuditResult,
  DocumentEvent,
  EvidenceOptions,
  EvidenceResult,
  ExportOptions,
  ExportResult,
  Finding,
  ForgetOptions,
  ForgetResult,
  HarvestUsageOptions,
  HarvestUsageResult,
  HeldMirror,
  HeldResource,
  HistoryEvent,
  HistoryOptions,
  HoldOptions,
  InspectResult,
  JournalEntry,
  LogOptions,
  LsOptions,
  MergeOptions,
  MergeResult,
  MirrorOptions,
  MirrorServer,
  MirrorStatus,
  MoveOptions,
  MoveResult,
  NightlyOptions,
  NightlyResult,
  ProvideUsageOptions,
  RestoreOptions,
  RestoreResult,
  ServeOptions,
  ServeUsageOptions,
  SyncResult,
  TrashedFile,
  TrashOptions,
  UsageDay,
  UsageReportOptions,
  UsageServer,
  UsageStatus,
  UsageStoreOptions,
};

/** Every error that rsmirror raises on purpose. `code` is stable; the message names the cause and the next step. */
export interface RsmirrorError extends Error {
  /** Any string, as later releases add codes. */
  readonly code: string;
}
export const RsmirrorError = ListedError as Omit<typeof ListedError, "prototype"> & {
  new (code: string, message: string, options?: { cause?: unknown }): RsmirrorError;
  readonly prototype: RsmirrorError;
};

export interface SyncOptions extends EngineOptions, ReportOptions {}
export interface InspectOptions extends InspectionOptions, CredentialOptions {}

/**
 * Adds a source to a mirror if it is new, and brings it up to date; without `url`, every source of the mirror.
 * Resolves with `ok: false` when something is left undone. Rejects with an `RsmirrorError` when the job could not be done.
 */
export async function sync(given: SyncOptions): Promise<SyncResult> {
  const options = await resolveOptions("sync", given);
  if (!options.dryRun) (await import("./mirror/threads/workers.js")).startThreadsAhead(1);
  const engine = await import("./sync/sync.js");
  if (!options.report?.length) return engine.sync(options);
  return (await import("./report/reported.js")).reported("sync", options, () => engine.sync(options));
}

/**
 * Checks the files against their recorded hashes, and the records against the sources. Changes no mirrored file unless
 * `repair` is set. Resolves with `ok: false` when findings are left or a source could not be compared.
 */
export async function audit(given: AuditOptions): Promise<AuditResult> {
  const options = await resolveOptions("audit", given);
  if (!options.quick) (await import("./mirror/threads/workers.js")).startThreadsAhead(2);
  return (await import("./report/audit.js")).reportedAudit(options);
}

/**
 * Syncs every source, audits, writes one report, and sends the messages that are due. Resolves with `ok: false` after a
 * bad night, also one that failed (see `error`), and if a message was not sent. Rejects when it is interrupted, and
 * when the configuration file or an option for the report or the messages is wrong.
 */
export async function nightly(given: NightlyOptions): Promise<NightlyResult> {
  const options = await resolveOptions("nightly", given);
  const { readSecret } = await import("./config/secrets.js");
  return (await import("./nightly/nightly.js")).nightly(options, readSecret);
}

/** Writes the JSON reports of several shards or mirrors as one report. A shard that is missing makes it `ok: false`. */
export async function mergeReports(options: MergeOptions): Promise<MergeResult> {
  checkMirrorPaths(options);
  checkLocalPaths("A report to merge", options.files);
  return (await import("./report/merge.js")).mergeReports(options);
}

/** What is in the trash, newest first. Works while the mirror is being written. */
export async function* trash(given: TrashOptions): AsyncGenerator<TrashedFile> {
  const options = await resolveOptions("trash", given);
  yield* (await import("./query/trash.js")).trash(options);
}

/** Takes the newest version of files out of the trash. Never overwrites. */
export async function restore(given: RestoreOptions): Promise<RestoreResult> {
  const options = await resolveOptions("trash", given);
  checkLocalPaths("The directory to restore to", options.to);
  return (await import("./mirror/restore.js")).restore(options);
}

/** Writes every audit, finding and repair on record to a file, as CSV or PREMIS 3. Works while the mirror is being written. */
export async function exportEvidence(given: EvidenceOptions): Promise<EvidenceResult> {
  const options = await resolveOptions("export", given);
  return (await import("./report/evidence.js")).exportEvidence(options);
}

/** Keeps writers out of a mirror until `work` has ended, so that a copy of its files and state is consistent. */
export async function hold<T>(given: HoldOptions, work: (mirror: HeldMirror) => Promise<T> | T): Promise<T> {
  const options = await resolveOptions("hold", given);
  return (await import("./mirror/hold.js")).hold(options, work);
}

/** Stops following a source. Its files stay, listed and audited, unless `delete` is set. */
export async function forget(given: ForgetOptions): Promise<ForgetResult> {
  const options = await resolveOptions("forget", given);
  return (await import("./sync/forget.js")).forget(options);
}

/** Gives a source its new address, for a move that no redirect announces. The next sync reuses the files that are held. */
export async function move(given: MoveOptions): Promise<MoveResult> {
  const options = await resolveOptions("move", given);
  return (await import("./sync/move-source.js")).move(options);
}

/** Shows what a Source offers, or what one document is, and where it breaks its standard. Stores nothing. */
export async function inspect(options: InspectOptions): Promise<InspectResult> {
  const { forUrl } = await import("./http/credentials.js");
  return (await import("./inspect/inspect.js")).inspect(forUrl(withTokenFile(options), options.target));
}

/** Sources, positions, totals, pending retries and last runs. Works while the mirror is being written. */
export async function status(given: MirrorOptions): Promise<MirrorStatus> {
  const options = await resolveOptions("status", given);
  return (await import("./query/status.js")).status(options);
}

/** What the mirror holds, in the order of the URLs. Works while the mirror is being written. */
export async function* ls(given: LsOptions): AsyncGenerator<HeldResource> {
  const options = await resolveOptions("ls", given);
  yield* (await import("./query/ls.js")).ls(options);
}

/** The journal of applied changes, oldest first. Works while the mirror is being written. */
export async function* log(given: LogOptions): AsyncGenerator<JournalEntry> {
  const options = await resolveOptions("log", given);
  yield* (await import("./query/log.js")).log(options);
}

/** One resource's versions, findings and repairs, oldest first. Works while the mirror is being written. */
export async function* history(given: HistoryOptions): AsyncGenerator<HistoryEvent> {
  // The URL is a resource's, and so never the name of a source.
  const options = await resolveOptions("log", { ...given, url: undefined });
  yield* (await import("./query/history.js")).history({ ...options, url: given.url });
}

/**
 * Writes a checked copy of a mirror, as it is or as it was, and makes no request. Resolves with `ok: false`, and leaves
 * the copy unfinished, when a file is damaged or no longer kept. Works while the mirror is being written.
 */
export async function exportMirror(given: ExportOptions): Promise<ExportResult> {
  const options = await resolveOptions("export", given);
  return (await import("./export/export.js")).exportMirror(options);
}

/**
 * Keeps a mirror current and republishes it, until `signal` is aborted or `close` is called. Resolves once it listens.
 * What fails after that is tried again, and told to `onProgress`.
 */
export async function serve(given: ServeOptions): Promise<MirrorServer> {
  const options = await resolveOptions("serve", given);
  return server.serve(options);
}

/** Asks repositories for their usage events, a day at a time. Resolves with `ok: false` when a day is left. */
export async function harvestUsage(options: HarvestUsageOptions): Promise<HarvestUsageResult> {
  checkMirrorPaths(options);
  return usage.harvestUsage(withTokenFile(options));
}

/** The done, pending and failed days of each repository. Works during a harvest. */
export async function usageStatus(options: UsageStoreOptions): Promise<UsageStatus> {
  checkMirrorPaths(options);
  return usage.usageStatus(options);
}

/** The text of a COUNTER 5.1 Item Report, in pieces. Works during a harvest. */
export async function* usageReport(options: UsageReportOptions): AsyncGenerator<string> {
  checkMirrorPaths(options);
  yield* usage.usageReport(options);
}

/** Offers the Item Report by the COUNTER API, until `signal` is aborted or `close` is called. */
export async function serveUsage(options: ServeUsageOptions): Promise<UsageServer> {
  checkMirrorPaths(options);
  return usage.serveUsage(options);
}

/** Answers SUSHI requests from a web server's logs, until `signal` is aborted or `close` is called. */
export async function provideUsage(options: ProvideUsageOptions): Promise<UsageServer> {
  checkLocalPaths("A log", options.logs);
  checkLocalPaths("The salt file", options.saltFile);
  return usage.provideUsage(options);
}

/**
 * Streams a ResourceSync document of any version, or an XML or text sitemap, gzipped or not. `url` says where it came
 * from. Throws an `RsmirrorError` if it is malformed, cut short or something else; entries seen until then do not count.
 */
export async function* readDocument(
  input: AsyncIterable<Uint8Array> | Iterable<Uint8Array> | Uint8Array,
  options: { url?: string } = {},
): AsyncGenerator<DocumentEvent> {
  yield* (await import("./protocols/resourcesync/reader.js")).readDocument(input, options.url);
}

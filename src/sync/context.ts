import type { Reporter } from "../core/reporter.js";
import type { HttpClient } from "../http/client.js";
import type { Mirror } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { Layout } from "../mirror/tree/layout.js";
import type { SyncOptions } from "./options.js";
import type { SyncResult } from "./result.js";
import type { Selector } from "./selection.js";

/** What one run over a mirror shares between its sources. */
export interface Run {
  mirror: Mirror;
  options: Omit<SyncOptions, "dir">;
  reporter: Reporter;
  /** Filled as the run goes. */
  result: SyncResult;
}

/** What the engine needs to work on one source. */
export interface SourceContext extends Run {
  source: SourceRecord;
  client: HttpClient;
  layout: Layout;
  selected: Selector;
  /** What has failed, been downloaded or been unpacked in this run, and need not be again. */
  failedMirrors: Map<string, number>;
  packagesTried: Set<string>;
  packagesUnpacked: Set<string>;
  /** Counts entries read, for the progress display. */
  countRead(entries: number): void;
}

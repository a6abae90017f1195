import type { Reporter } from "../../core/reporter.js";
import type { Offer } from "../../core/vocabulary.js";
import type { HttpClient } from "../../http/client.js";
import type { Operation } from "../../mirror/commit.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { SourceRecord } from "../../mirror/state/records.js";
import type { Layout } from "../../mirror/tree/layout.js";
import type { Decision, Obtain } from "./decide.js";
import type { RetryPolicy } from "./retries.js";
import type { Tally } from "./tally.js";

/** What it takes to download one URL to a temporary file. */
export interface FetchContext {
  mirror: Mirror;
  client: HttpClient;
  source: SourceRecord;
  options: { retries?: number };
}

/** Takes part in the transfer of each item of one file, for the sake of its links. */
export interface LinkHook {
  operationFor(decision: Decision, obtain: Obtain): Operation | Promise<Operation>;
  /** For an operation that was made without it, by adoption or from a package. */
  annotated(operation: Operation, decision: Decision): Operation;
}

/** What it takes to carry out a plan. */
export interface TransferContext extends FetchContext {
  options: {
    retries?: number;
    maxSize: number;
    dumps?: boolean;
    mirrors?: boolean;
    dryRun?: boolean;
    signal?: AbortSignal;
  };
  /** When the run began, on our clock. */
  started: number;
  layout: Layout;
  reporter: Reporter;
  tally: Tally;
  retries: RetryPolicy;
  links?: LinkHook;
  readItem?: Offer["readItem"];
  /** For the length of a run: how often in a row each of the Source's mirrors has failed. */
  mirrorFailures: Map<string, number>;
  /** And the URLs of the packages that have been unpacked. */
  packagesUsed: Set<string>;
}

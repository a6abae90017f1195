import { classify } from "../core/errors.js";
import type {
  HarvestUsageOptions,
  HarvestUsageResult,
  ProvideUsageOptions,
  ServeUsageOptions,
  UsageReportOptions,
  UsageServer,
  UsageStatus,
  UsageStoreOptions,
} from "./types.js";

function rethrow(error: unknown): never {
  throw classify(error);
}

/** Asks repositories for their usage events, a day at a time. Resolves with `ok: false` when a day is left. */
export async function harvestUsage(options: HarvestUsageOptions): Promise<HarvestUsageResult> {
  return (await import("./harvest.js")).harvest(options).catch(rethrow);
}

/** The done, pending and failed days of each repository. Works during a harvest. */
export async function usageStatus(options: UsageStoreOptions): Promise<UsageStatus> {
  return (await import("./status.js")).status(options).catch(rethrow);
}

/** The text of a COUNTER 5.1 Item Report, in pieces. Works during a harvest. */
export async function* usageReport(options: UsageReportOptions): AsyncGenerator<string> {
  try {
    yield* (await import("./report.js")).report(options);
  } catch (error) {
    rethrow(error);
  }
}

/** Offers the Item Report by the COUNTER API, until `signal` is aborted or `close` is called. */
export async function serveUsage(options: ServeUsageOptions): Promise<UsageServer> {
  return (await import("./serve.js")).serve(options).catch(rethrow);
}

/** Answers SUSHI requests from a web server's logs, until `signal` is aborted or `close` is called. */
export async function provideUsage(options: ProvideUsageOptions): Promise<UsageServer> {
  return (await import("./provide.js")).provide(options).catch(rethrow);
}

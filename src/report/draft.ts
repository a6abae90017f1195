// A report is begun before its run, to know what the run changed, and completed after it.
import { resolve } from "node:path";
import { countsOf } from "../core/result.js";
import { formatDatetime } from "../core/time.js";
import { VERSION } from "../core/version.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { Resolved } from "../sync/configuration.js";
import type { SyncOptions } from "../sync/options.js";
import { journalPosition } from "./changes.js";
import { type Command, type Holdings, holdingsOf, type Part, type Report, type Result } from "./model.js";
import { sourceVerdict } from "./verdict.js";

export interface DraftOptions extends MirrorOptions, Resolved, Pick<SyncOptions, "shard"> {
  repair?: boolean;
}

/** Without `mirror`, it is opened for reading, if it can be. */
export type Complete = (result: Result, mirror?: Mirror) => Promise<Report>;

export async function draftReport(command: Command, options: DraftOptions, withAges: boolean): Promise<Complete> {
  const started = formatDatetime(Date.now());
  const position = await journalPosition(options);
  const listed = new Set(options.configuration?.sources.map(({ url }) => url));
  return async (outcome, mirror) => {
    // What changed while the run was locked out is another's work.
    const since = (outcome.sync ?? outcome).error?.code === "locked" ? undefined : position;
    const read = (open: Mirror): Holdings => holdingsOf(open, command, withAges, since);
    const holdings = mirror ? read(mirror) : await Mirror.use(options, { mode: "read" }, read).catch(() => null);
    const ended = formatDatetime(Date.now());
    // A night's changes are those of its sync and of its repair.
    const { created, updated, deleted } = holdings?.changes ?? {};
    const result = command === "nightly" ? { ...outcome, created, updated, deleted } : outcome;
    const part: Part = {
      dir: resolve(options.dir ?? ""),
      shard: holdings?.sources.find((source) => source.shard)?.shard ?? options.shard ?? null,
      ...{ ok: result.ok, started, ended, counts: countsOf(result) },
      sources: result.sources?.map((source) => ({
        ...source,
        verdict: sourceVerdict(command, source, result, listed.has(source.url)),
      })),
      repair: options.repair === true,
      flags: options.configuration ? ["--config", options.configuration.file] : [],
      holdings,
    };
    return { format: "rsmirror-report", version: VERSION, command, started, ended, ...result, mirrors: [part] };
  };
}

import { resolve } from "node:path";
import { classify } from "../core/errors.js";
import { countsOf } from "../core/result.js";
import { formatDatetime } from "../core/time.js";
import { VERSION } from "../core/version.js";
import { formatOf, type ReportOptions } from "../formats/reports.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { SyncOptions } from "../sync/options.js";
import { type Command, type Holdings, holdingsOf, type Part, type Report, type Result, type Rows } from "./model.js";
import { checkTargets } from "./targets.js";
import { writeReports } from "./write.js";

/** For a run whose findings last only as long as its mirror is open. */
export type WriteNow = (mirror: Mirror, result: Result, rows: Rows) => Promise<void>;

/** Runs `work`, and writes its reports however it ends. A report that cannot be written fails a run that had not. */
export async function reported<R extends Result>(
  command: Command,
  options: MirrorOptions & ReportOptions & Pick<SyncOptions, "shard">,
  work: (writeNow: WriteNow) => Promise<R>,
): Promise<R> {
  const { report: files = [] } = options;
  checkTargets(files, options.dir);
  const started = formatDatetime(Date.now());
  const withAges = files.some((file) => ["html", "json"].includes(formatOf(file) ?? ""));
  const read = (mirror: Mirror): Holdings => holdingsOf(mirror, command, withAges);
  let written = false;
  const write = (holdings: Holdings | null, result: Result, rows: Rows): Promise<void> => {
    written = true;
    const ended = formatDatetime(Date.now());
    const shard = holdings?.sources.find((source) => source.shard)?.shard ?? options.shard ?? null;
    const dir = resolve(options.dir ?? "");
    const part: Part = { dir, shard, ok: result.ok, started, ended, counts: countsOf(result), holdings };
    const report: Report = {
      format: "rsmirror-report",
      version: VERSION,
      command,
      started,
      ended,
      ...result,
      mirrors: [part],
    };
    return writeReports(files, report, rows);
  };
  const writeAfter = async (result: Result): Promise<void> => {
    if (!written) await write(await Mirror.use(options, { mode: "read" }, read).catch(() => null), result, []);
  };
  let result: R;
  try {
    result = await work((mirror, outcome, rows) => write(read(mirror), outcome, rows));
  } catch (error) {
    const { code, message } = classify(error);
    await writeAfter({ ok: false, error: { code, message } }).catch(() => {});
    throw error;
  }
  await writeAfter(result);
  return result;
}

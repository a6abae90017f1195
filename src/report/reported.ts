import { classify } from "../core/errors.js";
import { formatOf, type ReportOptions } from "../formats/reports.js";
import type { Mirror } from "../mirror/mirror.js";
import { type DraftOptions, draftReport } from "./draft.js";
import type { Result, Rows, Step } from "./model.js";
import { checkTargets } from "./targets.js";
import { writeReports } from "./write.js";

/** For a run whose findings last only as long as its mirror is open. */
export type WriteNow = (mirror: Mirror, result: Result, rows: Rows) => Promise<void>;

/** Runs `work`, and writes its reports however it ends. A report that cannot be written fails a run that had not. */
export async function reported<R extends Result>(
  command: Step,
  options: DraftOptions & ReportOptions,
  work: (writeNow: WriteNow) => Promise<R>,
): Promise<R> {
  const { report: files = [] } = options;
  if (files.length === 0) return work(async () => {});
  checkTargets(files, options.dir);
  const withAges = files.some((file) => ["html", "json"].includes(formatOf(file) ?? ""));
  const complete = await draftReport(command, options, withAges);
  let written = false;
  const write = async (mirror: Mirror | undefined, result: Result, rows: Rows): Promise<void> => {
    if (written) return;
    const report = await complete(result, mirror);
    written = true;
    await writeReports(files, report, rows);
  };
  let result: R;
  try {
    result = await work(write);
  } catch (error) {
    const { code, message } = classify(error);
    await write(undefined, { ok: false, error: { code, message } }, []).catch(() => {});
    throw error;
  }
  await write(undefined, result, []);
  return result;
}

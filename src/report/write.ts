import { randomBytes } from "node:crypto";
import { mkdir, open, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { errorMessage, RsmirrorError } from "../core/errors.js";
import { type Format, formatOf } from "../formats/reports.js";
import { syncDirectory } from "../mirror/tree/durability.js";
import { csv } from "./csv.js";
import { html } from "./html.js";
import { json } from "./json.js";
import { metrics } from "./metrics.js";
import type { Report, Rows } from "./model.js";

type Pieces = Iterable<string> | AsyncIterable<string>;

const WRITERS: Record<Format, (report: Report, rows: Rows) => Pieces> = {
  html,
  json,
  csv,
  prom: (report) => [metrics(report)],
};

/** A reader sees the old file or the new one, never a part. */
export async function writeAtomically(file: string, pieces: Pieces): Promise<void> {
  await mkdir(dirname(file), { recursive: true });
  const temp = join(dirname(file), `.rsmirror-${randomBytes(6).toString("hex")}.tmp`);
  const handle = await open(temp, "wx");
  try {
    let text = "";
    for await (const piece of pieces) {
      text += piece;
      if (text.length < 262_144) continue;
      await handle.appendFile(text);
      text = "";
    }
    await handle.appendFile(text);
    await handle.sync();
    await rename(temp, file);
    syncDirectory(dirname(file));
  } finally {
    await handle.close();
    await rm(temp, { force: true });
  }
}

/** One report that cannot be written holds up no other. */
export async function writeReports(files: readonly string[], report: Report, rows: Rows): Promise<void> {
  let failure: RsmirrorError | undefined;
  for (const file of files) {
    try {
      await writeAtomically(file, WRITERS[formatOf(file) as Format](report, rows));
    } catch (cause) {
      const message = `Cannot write the report ${file}: ${errorMessage(cause)}. Check its directory and the free space.`;
      failure ??= cause instanceof RsmirrorError ? cause : new RsmirrorError("report-failed", message, { cause });
    }
  }
  if (failure) throw failure;
}

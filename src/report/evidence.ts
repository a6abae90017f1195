// Writes what is on record of a mirror's audits, findings and repairs to a file.
import { closeSync, openSync, readSync } from "node:fs";
import { resolve, sep } from "node:path";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, errorMessage, RsmirrorError, throwIfAborted, usageError } from "../core/errors.js";
import { checkLocalPaths } from "../core/paths.js";
import { quoted } from "../core/text.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { peek, realPath } from "../mirror/tree/files.js";
import { CSV_OPENING, evidenceCsv } from "./evidence-csv.js";
import { type EvidenceEvent, eventsOf } from "./evidence-events.js";
import { PREMIS_OPENING, premis } from "./premis.js";
import { writeAtomically } from "./write.js";

export interface EvidenceOptions extends MirrorOptions {
  /** The file to write, outside the mirror. Only an earlier export of the same format is replaced. */
  out: string;
  format: "csv" | "premis";
  signal?: AbortSignal;
}

export interface EvidenceResult {
  ok: true;
  out: string;
  format: EvidenceOptions["format"];
  audits: number;
  findings: number;
  /** The findings that have been repaired or have otherwise ended. */
  resolved: number;
}

const FORMATS = {
  csv: { opening: CSV_OPENING, write: evidenceCsv },
  premis: { opening: PREMIS_OPENING, write: premis },
};
const COUNTED_AS = { audit: "audits", finding: "findings", resolution: "resolved" } as const;

function beginsWith(file: string, opening: string): boolean {
  const start = Buffer.alloc(Buffer.byteLength(opening));
  const descriptor = openSync(file, "r");
  try {
    readSync(descriptor, start);
    return start.toString() === opening;
  } finally {
    closeSync(descriptor);
  }
}

function checkTarget(out: string, root: string, opening: string): void {
  if (`${realPath(out)}${sep}`.startsWith(root + sep))
    throw usageError(`${out} is in the mirror. Give a file outside.`);
  const found = peek(out);
  if (found && !found.isFile()) throw usageError(`${out} is not a regular file. Give the name of a file to write.`);
  if (found?.size && !beginsWith(out, opening))
    throw usageError(`${out} exists, and is not an export in this format. Give another name, or remove it.`);
}

export async function exportEvidence(options: EvidenceOptions): Promise<EvidenceResult> {
  const { format, signal } = options;
  if (!Object.hasOwn(FORMATS, format))
    throw usageError(`The format must be csv or premis, not ${quoted(String(format))}.`);
  if (typeof options.out !== "string" || options.out === "") throw usageError("Give the file to export to.");
  checkLocalPaths("The file to export to", options.out);
  const { opening, write } = FORMATS[format];
  const out = resolve(options.out);
  return Mirror.use(options, { mode: "read" }, async ({ root, state }) => {
    const result: EvidenceResult = { ok: true, out, format, audits: 0, findings: 0, resolved: 0 };
    function* events(): Generator<EvidenceEvent> {
      for (const event of eventsOf(state.evidence)) {
        result[COUNTED_AS[event.type]]++;
        yield event;
      }
    }
    async function* pieces(): AsyncGenerator<string> {
      let count = 0;
      for (const piece of write(events(), String(state.meta.get("mirror")))) {
        if (++count % 1000 === 0) await yieldToEvents();
        throwIfAborted(signal);
        yield piece;
      }
    }
    try {
      checkTarget(out, root, opening);
      await writeAtomically(out, pieces());
      return result;
    } catch (cause) {
      if (!/^E[A-Z]+$/.test(errorCode(cause) ?? "")) throw cause;
      const message = `Cannot write ${out}: ${errorMessage(cause)}. Check its directory and the free space.`;
      throw new RsmirrorError("export-failed", message, { cause });
    }
  });
}

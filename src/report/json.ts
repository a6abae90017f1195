// One JSON document, laid out so that it can be streamed: all but the findings on the first line, then one a line.
import { createReadStream } from "node:fs";
import { readFile } from "node:fs/promises";
import { createInterface } from "node:readline";
import { errorMessage, RsmirrorError } from "../core/errors.js";
import { printable } from "../core/text.js";
import type { Report, Row, Rows } from "./model.js";

const FINDINGS = ',"findings":[';

export async function* json(report: Report, rows: Rows): AsyncGenerator<string> {
  yield printable(JSON.stringify({ ...report, findings: undefined }).slice(0, -1)) + FINDINGS;
  let separator = "\n";
  for await (const row of rows) {
    yield separator + printable(JSON.stringify(row));
    separator = ",\n";
  }
  yield "\n]}\n";
}

async function* linesOf(file: string): AsyncGenerator<string> {
  const input = createReadStream(file);
  try {
    yield* createInterface({ input, crlfDelay: Number.POSITIVE_INFINITY });
  } finally {
    input.destroy();
  }
}

function unusable(file: string, cause: unknown): RsmirrorError {
  const message = `Cannot read ${file} as a report: ${errorMessage(cause)}. Give a file written by --report FILE.json.`;
  return new RsmirrorError("bad-report", message, { cause });
}

async function* streamedRows(file: string): AsyncGenerator<Row> {
  try {
    let number = 0;
    for await (const line of linesOf(file)) {
      const text = line.trim();
      if (text === "]}") return;
      if (number++ > 0 && text !== "") yield JSON.parse(text.replace(/,$/, ""));
    }
    throw new Error("it is cut short");
  } catch (error) {
    throw unusable(file, error);
  }
}

async function parse(file: string): Promise<Report & { findings: Rows }> {
  for await (const line of linesOf(file)) {
    if (!line.endsWith(FINDINGS) || !line.startsWith("{")) break;
    return { ...JSON.parse(`${line}]}`), findings: { [Symbol.asyncIterator]: () => streamedRows(file) } };
  }
  // Another tool has laid it out anew, or saved it in another encoding.
  const bytes = await readFile(file);
  const encoding = bytes[0] === 0xff ? "utf-16le" : bytes[0] === 0xfe ? "utf-16be" : "utf-8";
  return JSON.parse(new TextDecoder(encoding).decode(bytes));
}

export async function readReport(file: string): Promise<{ report: Report; rows: Rows }> {
  try {
    const { findings: rows, ...report } = await parse(file);
    const whole = typeof rows === "object" && Array.isArray(report.mirrors) && report.mirrors.length > 0;
    if (report.format !== "rsmirror-report" || !whole) throw new Error("it is JSON, but not a report of rsmirror");
    if (typeof (report.found ?? report.failed ?? 0) !== "number") throw new Error("its counts are not numbers");
    return { report, rows };
  } catch (error) {
    throw unusable(file, error);
  }
}

import { once } from "node:events";
import { printable } from "../core/text.js";
import { isQuiet, releaseWarnings } from "./logging.js";

export const EXIT = { ok: 0, failed: 1, usage: 2, incomplete: 3, locked: 4 } as const;

/** What a command is given by the program around it. */
export interface Shell {
  signal: AbortSignal;
  setExitCode(code: number): void;
}

export function printLines(...lines: string[]): void {
  process.stdout.write(`${lines.map(printable).join("\n")}\n`);
}

export function printJson(value: unknown): void {
  printLines(JSON.stringify(value));
}

/** For the account of a job, as against the answer to a question: `--quiet` leaves it out if all is well. */
export function printSummary(ok: boolean, ...lines: string[]): void {
  if (!ok) releaseWarnings();
  if (!ok || !isQuiet()) printLines(...lines);
}

/** Prints a line for each item, no faster than the reader takes them. `format` returns its fields, or nothing. */
export async function printEach<T>(
  items: AsyncIterable<T>,
  signal: AbortSignal,
  format: (item: T) => string[] | undefined,
): Promise<void> {
  let text = "";
  const flush = async (): Promise<void> => {
    const room = process.stdout.write(text);
    text = "";
    await (room ? new Promise(setImmediate) : once(process.stdout, "drain", { signal }));
    signal.throwIfAborted();
  };
  for await (const item of items) {
    const fields = format(item);
    if (fields) text += `${fields.map(printable).join("\t")}\n`;
    if (text.length > 65_536) await flush();
  }
  process.stdout.write(text);
}

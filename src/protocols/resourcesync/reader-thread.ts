// Runs a DocumentReader for threaded-reader.ts.

import { parentPort, workerData } from "node:worker_threads";
import type { Code } from "../../core/codes.js";
import { classify } from "../../core/errors.js";
import { XmlError } from "../../formats/xml/errors.js";
import { documentBytes, type SavedBody } from "../../http/content-encoding.js";
import type { DocumentHead, Problem } from "./document.js";
import { DocumentReader, type ReadOptions } from "./reader.js";

/** How many batches may wait to be taken. */
const AHEAD = 8;

export interface Job {
  body: SavedBody;
  options: Omit<ReadOptions, "onProblem">;
}

export type Report = { problems: Problem<Code>[] } & (
  | { /** JSON, which crosses threads at half the cost of objects. */ entries: string }
  | { head: DocumentHead }
  | { error: { code: Code; message: string; line?: number } }
);

const { body, options } = workerData as Job;
const problems: Problem<Code>[] = [];
const reader = new DocumentReader(documentBytes(body), { ...options, onProblem: (problem) => problems.push(problem) });
const send = (report: Report): void => parentPort?.postMessage(report);
let credit = AHEAD;
let wake: (() => void) | undefined;
parentPort?.on("message", () => {
  credit++;
  wake?.();
});

try {
  for await (const entries of reader.batches()) {
    send({ problems: problems.splice(0), entries: JSON.stringify(entries) });
    if (--credit > 0) continue;
    await new Promise<void>((resolve) => {
      wake = resolve;
    });
  }
  send({ problems, head: reader.head });
} catch (thrown) {
  const { code, message } = classify(thrown);
  send({ problems, error: { code, message, line: thrown instanceof XmlError ? thrown.line : undefined } });
}

import { on } from "node:events";
import { statSync } from "node:fs";
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { RsmirrorError } from "../../core/errors.js";
import { PACKAGE_ROOT } from "../../core/package-root.js";
import { XmlError } from "../../formats/xml/errors.js";
import { documentBytes, type SavedBody } from "../../http/content-encoding.js";
import type { DocumentHead, Entry } from "./document.js";
import { DocumentReader, type ReadOptions } from "./reader.js";
import type { Job, Report } from "./reader-thread.js";

const THREAD_URL = new URL("dist/protocols/resourcesync/reader-thread.js", PACKAGE_ROOT);
/** Below this, about 75,000 entries, a thread would not have warmed up before the document ends. */
export const THREAD_FROM_BYTES = 16_000_000;

/** A DocumentReader on another thread, so that parsing overlaps with what is done with the entries. */
export class ThreadedReader {
  head: DocumentHead = { root: "", links: [], draft: false };
  readonly #body;
  readonly #options;

  constructor(body: SavedBody, options: ReadOptions) {
    this.#body = body;
    this.#options = options;
  }

  async *batches(): AsyncGenerator<Entry[]> {
    const { onProblem, ...options } = this.#options;
    const thread = new Worker(THREAD_URL, { workerData: { body: this.#body, options } satisfies Job, execArgv: [] });
    try {
      for await (const [report] of on(thread, "message") as AsyncIterable<[Report]>) {
        for (const problem of report.problems) onProblem?.(problem);
        if ("error" in report) {
          const { code, message, line } = report.error;
          throw line === undefined ? new RsmirrorError(code, message) : new XmlError(code, message, line);
        }
        if ("head" in report) {
          this.head = report.head;
          return;
        }
        thread.postMessage("taken");
        yield JSON.parse(report.entries);
      }
    } finally {
      await thread.terminate();
    }
  }
}

/** The reader that is quickest for a saved document. Its `head` is whole once its batches have ended. */
export function readerFor(body: SavedBody, options: ReadOptions): DocumentReader | ThreadedReader {
  const worthAThread = availableParallelism() > 1 && statSync(body.path).size >= THREAD_FROM_BYTES;
  return worthAThread ? new ThreadedReader(body, options) : new DocumentReader(documentBytes(body), options);
}

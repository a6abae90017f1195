import type { Code } from "./codes.js";
import { withCode } from "./errors.js";
import { withoutSecrets } from "./secrets.js";

export interface Warning {
  code: string;
  /** The first occurrence. */
  message: string;
  /** How often a warning with this code arose. */
  count: number;
  /** In a sync of several sources, the URL of the one that it concerns. */
  source?: string;
}

/** Something that a run could not do. */
export interface Failure<C extends string = string> {
  url: string;
  code: C;
  message: string;
  /** The URL of the source that it concerns, if it concerns one. */
  source?: string;
}

/** How far the current phase of a run has come. Totals are given where they are known. */
export interface Progress {
  type: "progress";
  /** `read` counts list entries; `transfer`, `verify` and `copy` count resources. */
  phase: "read" | "transfer" | "verify" | "copy";
  done: number;
  total?: number;
  bytes: number;
  totalBytes?: number;
}

/** A line for a log. */
export interface Notice {
  type: "notice";
  level: "info" | "warning";
  message: string;
  /** Set on a notice that says what the run is waiting for. */
  kind?: "wait";
}

/** One step of a run. These come only with `verbose`. Later versions may add kinds. */
export interface Detail {
  type: "detail";
  kind: "request" | "redirect" | "retry" | "decision";
  /** What it is about. Neither this nor the message has a secret, or the query of a redirect's target. */
  url: string;
  message: string;
}

/** What a running operation tells its caller. Later versions may add types and phases. */
export type ProgressEvent = Progress | Notice | Detail;

/** How an operation is watched. */
export interface WatchOptions {
  onProgress?(event: ProgressEvent): void;
  /** Also tell `onProgress` of each request, redirect, retry and decision. Default false. */
  verbose?: boolean;
}

const PROGRESS_INTERVAL = 100;

/** Collects the warnings of a run, and passes events to the caller at a rate it can display. */
export class Reporter {
  /** Undefined unless details are wanted, so that `reporter.detail?.(…)` does not even build its message. */
  readonly detail: ((kind: Detail["kind"], url: string, message: string) => void) | undefined;
  readonly #warnings = new Map<string, Warning>();
  readonly #listener;
  #lastProgress = Number.NEGATIVE_INFINITY;

  constructor(listener?: (event: ProgressEvent) => void, verbose = false) {
    this.#listener = listener;
    if (!listener || !verbose) return;
    this.detail = (kind, url, message) =>
      listener({ type: "detail", kind, url: withoutSecrets(url), message: withoutSecrets(message) });
  }

  get warnings(): Warning[] {
    return [...this.#warnings.values()];
  }

  info(message: string): void {
    this.#listener?.({ type: "notice", level: "info", message });
  }

  readonly waiting = (message: string): void => {
    this.#listener?.({ type: "notice", level: "info", kind: "wait", message: withoutSecrets(message) });
  };

  warn(code: Code, message: string): void {
    const known = this.#warnings.get(code);
    if (known) {
      known.count++;
      return;
    }
    this.#warnings.set(code, { code, message, count: 1 });
    this.#listener?.({ type: "notice", level: "warning", message: withCode({ code, message }) });
  }

  progress(progress: Omit<Progress, "type">): void {
    if (!this.#listener) return;
    const now = performance.now();
    if (now - this.#lastProgress < PROGRESS_INTERVAL && progress.done !== progress.total) return;
    this.#lastProgress = now;
    this.#listener({ type: "progress", ...progress });
  }
}

import { createRequire } from "node:module";
import type { MultiBar, SingleBar } from "cli-progress";
import type { Progress, ProgressEvent } from "../core/reporter.js";
import { formatBytes, formatCount, formatDuration, printable } from "../core/text.js";
import { logLine } from "./output.js";

/** Without a terminal: the wait before the first line of progress. It doubles up to the longest. */
const FIRST_LINE_AFTER = 10_000;
const LONGEST_SILENCE = 300_000;
const BAR_WIDTH = 16;
const VERBS = { read: "Reading", transfer: "Syncing", verify: "Verifying" };

function fractionOf({ done, total, bytes, totalBytes }: Progress): number {
  const shares = [total ? done / total : undefined, totalBytes ? bytes / totalBytes : undefined].filter(
    (x) => x !== undefined,
  );
  return shares.reduce((sum, share) => sum + share, 0) / Math.max(shares.length, 1);
}

function describe(progress: Progress, elapsed: number): string {
  const { phase, done, total, bytes } = progress;
  const seconds = Math.max(elapsed / 1000, 0.001);
  if (phase === "read") return `${formatCount(done)} entries`;
  const parts = [`${formatCount(done)}${total === undefined ? "" : `/${formatCount(total)}`}`, formatBytes(bytes)];
  parts.push(`${formatCount(Math.round(done / seconds))}/s`, `${formatBytes(bytes / seconds)}/s`);
  const fraction = fractionOf(progress);
  if (fraction > 0 && fraction < 1) parts.push(`${formatDuration((elapsed * (1 - fraction)) / fraction)} left`);
  return parts.join("  ");
}

/** Shows events on standard error: a bar on a terminal, and otherwise a line now and then. */
export class ProgressDisplay {
  #bars: MultiBar | undefined;
  #bar: SingleBar | undefined;
  #last: Progress | undefined;
  #phaseStart = performance.now();
  #silence = FIRST_LINE_AFTER;
  #nextLine = performance.now() + FIRST_LINE_AFTER;

  readonly show = (event: ProgressEvent): void => {
    if (event.type === "progress") this.#progress(event);
    else {
      this.stop();
      logLine(event.level === "warning" ? `warning: ${event.message}` : event.message);
    }
  };

  /** Takes the bar off the screen. The next progress brings it back. */
  stop(): void {
    this.#bars?.stop();
    this.#bars = this.#bar = undefined;
  }

  #progress(progress: Progress): void {
    const now = performance.now();
    if (progress.phase !== this.#last?.phase || progress.done < this.#last.done) this.#phaseStart = now;
    this.#last = progress;
    const verb = VERBS[progress.phase];
    const text = describe(progress, now - this.#phaseStart);
    if (process.stderr.isTTY && process.env.TERM !== "dumb") {
      const filled = Math.round(fractionOf(progress) * BAR_WIDTH);
      const bar = progress.total === undefined ? "" : `${"█".repeat(filled)}${"░".repeat(BAR_WIDTH - filled)} `;
      this.#draw(printable(`${verb} ${bar}${text}`));
    } else if (now >= this.#nextLine) {
      logLine(`${verb}: ${text}`);
      this.#silence = Math.min(this.#silence * 2, LONGEST_SILENCE);
      this.#nextLine = now + this.#silence;
    }
  }

  #draw(line: string): void {
    if (!this.#bars) {
      // Loaded here, as runs without a terminal never need it.
      const { MultiBar } = createRequire(import.meta.url)("cli-progress") as typeof import("cli-progress");
      this.#bars = new MultiBar({
        format: "{line}",
        stream: process.stderr,
        clearOnComplete: true,
        linewrap: null,
        forceRedraw: true,
      });
    }
    this.#bar ??= this.#bars.create(1, 0, { line });
    this.#bar.update(0, { line });
  }
}

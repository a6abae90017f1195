import { createRequire } from "node:module";
import type { MultiBar, SingleBar } from "cli-progress";
import type { Progress, ProgressEvent } from "../core/reporter.js";
import { formatBytes, formatCount, formatDuration, plural, printable } from "../core/text.js";
import { allowsBar, log, logEvent } from "./logging.js";

/** Without a terminal: the wait before the first line of progress. It doubles up to the longest. */
const FIRST_LINE_AFTER = 10_000;
const LONGEST_SILENCE = 300_000;
const BAR_WIDTH = 16;
const VERBS = { read: "Reading", transfer: "Syncing", verify: "Verifying", copy: "Copying" };

/** A file takes about as long to ask for and to store as this many bytes take to arrive. */
const BYTES_PER_FILE = 50_000;

/** Large files count by their bytes and small ones by their number. */
function fractionOf({ done, total = 0, bytes, totalBytes }: Progress): number {
  if (!totalBytes) return total > 0 ? done / total : 0;
  return (bytes + Math.min(done, total) * BYTES_PER_FILE) / (totalBytes + total * BYTES_PER_FILE);
}

/** If it would be longer than `room`, the rates are left out. */
function describe(progress: Progress, elapsed: number, room: number): string {
  const { phase, done, total, bytes } = progress;
  if (phase === "read") return plural(done, "entry", "entries");
  const parts = [`${formatCount(done)}${total === undefined ? "" : `/${formatCount(total)}`}`, formatBytes(bytes)];
  // The first moments say nothing about the rate.
  if (elapsed < 1000) return parts.join("  ");
  const seconds = elapsed / 1000;
  const rate = done / seconds;
  const rates = [`${formatBytes(bytes / seconds)}/s`];
  if (rate >= 0.05) rates.unshift(`${rate < 10 ? rate.toFixed(1) : formatCount(Math.round(rate))}/s`);
  parts.push(...rates);
  const fraction = fractionOf(progress);
  if (fraction > 0 && fraction < 1) parts.push(`${formatDuration((elapsed * (1 - fraction)) / fraction)} left`);
  if (parts.join("  ").length > room) parts.splice(2, rates.length);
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
      logEvent(event);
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
    const terminal = allowsBar() && process.stderr.isTTY && process.env.TERM !== "dumb";
    const room = terminal ? (process.stderr.columns || 80) - verb.length - 2 : Number.POSITIVE_INFINITY;
    const text = describe(progress, now - this.#phaseStart, room);
    if (terminal) {
      // On a narrow terminal the bar gives way to the figures.
      const width = Math.min(BAR_WIDTH, room - text.length - 1);
      const filled = Math.floor(Math.min(fractionOf(progress), 1) * width);
      const bar =
        progress.total === undefined || width < 4 ? "" : `${"█".repeat(filled)}${"░".repeat(width - filled)} `;
      this.#draw(printable(`${verb} ${bar}${text}`));
    } else if (now >= this.#nextLine) {
      log("info", `${verb}: ${text}`, { kind: "progress" });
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

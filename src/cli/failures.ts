import type { Failure, Warning } from "../core/reporter.js";
import { formatCount } from "../core/text.js";
import { describeFailure } from "../report/lines.js";

const FAILURES_SHOWN = 10;

export function linesOfFailure(failure: Failure): string[] {
  return `failed: ${describeFailure(failure)}`.split("\n");
}

/** `rest` says how to see those that are not shown. */
export function failureLines({ failures, failed }: { failures: Failure[]; failed: number }, rest = ""): string[] {
  const lines = failures.slice(0, FAILURES_SHOWN).flatMap(linesOfFailure);
  if (failed > FAILURES_SHOWN) lines.push(`... and ${formatCount(failed - FAILURES_SHOWN)} more${rest}`);
  return lines;
}

/** The log has only the first warning of each code. */
export function repeatedWarningLines(warnings: readonly Warning[]): string[] {
  return warnings
    .filter(({ count }) => count > 1)
    .map(({ code, count }) => `The warning [${code}] occurred ${formatCount(count)} times. Only the first is shown.`);
}

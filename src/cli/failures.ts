import type { Failure } from "../core/reporter.js";
import { formatCount } from "../core/text.js";

const FAILURES_SHOWN = 10;
const URL_SHOWN = 2000;

/** `rest` says how to see those that are not shown. */
export function failureLines({ failures, failed }: { failures: Failure[]; failed: number }, rest = ""): string[] {
  const lines = failures.slice(0, FAILURES_SHOWN).flatMap(({ url, message }) => {
    const shown = url.length > URL_SHOWN ? `${url.slice(0, URL_SHOWN)}…` : url;
    return `failed: ${shown}: ${message.replace(`${url}: `, "")}`.split("\n");
  });
  if (failed > FAILURES_SHOWN) lines.push(`... and ${formatCount(failed - FAILURES_SHOWN)} more${rest}`);
  return lines;
}

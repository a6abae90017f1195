// Failures as lines of text. Each shows its code, by which docs/troubleshooting.md is indexed.
import { withCode } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";

const URL_SHOWN = 2000;

/** The code, the URL and the cause. A message that begins with the URL, or with one below it, does not get it again. */
export function describeFailure({ url, code, message }: Failure): string {
  const shown = url.length > URL_SHOWN ? `${url.slice(0, URL_SHOWN)}…` : url;
  if (message.startsWith(url)) return withCode({ code, message: shown + message.slice(url.length) });
  return withCode({ code, message: `${shown}: ${message.replace(`${url}: `, "")}` });
}

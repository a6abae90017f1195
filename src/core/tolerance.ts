// The failures that a user has accepted, written as CODE or CODE:GLOB.
import { usageError } from "./errors.js";
import { selectorOf } from "./selection.js";
import { quoted } from "./text.js";

export type Tolerance = (failure: { url: string; code: string }) => boolean;

/** The ways in which one resource can fail at its Source, apart from an HTTP status. */
const CODES = [
  ...["wrong-type", "hash-mismatch", "length-mismatch", "too-large", "too-many-redirects", "timeout", "connection"],
  ...[
    "unreachable",
    "tls",
    "host-down",
    "address-refused",
    "unsupported-url",
    "content-encoding",
    "bad-range",
    "stale-cache",
  ],
  ...["headers-too-large", "linkset-unreadable", "limit-exceeded", "version-unavailable", "malformed"],
  ...["bad-link", "bad-content", "unnamed-enclosure"],
];

function partsOf(rule: string): [code: string, glob: string] {
  const [code = "", ...glob] = rule.trim().split(":");
  return [code.toLowerCase(), glob.join(":")];
}

export function checkTolerate(rules: readonly string[]): void {
  for (const [code] of rules.filter(Boolean).map(partsOf)) {
    if (/^http-[2-5]\d\d$/.test(code) || CODES.includes(code)) continue;
    const advice = `Give a failure's code and perhaps a glob, as in http-403 or http-404:/thesis/**. Other codes: ${CODES.join(", ")}`;
    throw usageError(`${quoted(code)} is no failure that can be tolerated. ${advice}.`);
  }
}

export async function toleranceOf(rules: readonly string[] = []): Promise<Tolerance> {
  const tests = await Promise.all(
    rules.map(partsOf).map(async ([code, glob]): Promise<Tolerance> => {
      const matches = await selectorOf({ sets: [], include: glob ? [glob] : [], exclude: [] });
      return (failure) => failure.code === code && (failure.url === glob || matches(failure.url));
    }),
  );
  return (failure) => tests.some((test) => test(failure));
}

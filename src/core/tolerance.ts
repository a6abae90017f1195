// The failures that a user has accepted, written as CODE or CODE:GLOB.
import { TOLERABLE_CODES } from "./codes.js";
import { usageError } from "./errors.js";
import { selectorOf } from "./selection.js";
import { quoted } from "./text.js";

export type Tolerance = (failure: { url: string; code: string }) => boolean;

function partsOf(rule: string): [code: string, glob: string] {
  const [code = "", ...glob] = rule.trim().split(":");
  return [code.toLowerCase(), glob.join(":")];
}

export function checkTolerate(rules: readonly string[]): void {
  for (const [code] of rules.filter(Boolean).map(partsOf)) {
    if (/^http-[2-5]\d\d$/.test(code) || TOLERABLE_CODES.some((known) => known === code)) continue;
    const advice = `Give a failure's code and perhaps a glob, as in http-403 or http-404:/thesis/**. Other codes: ${TOLERABLE_CODES.join(", ")}`;
    throw usageError(`${quoted(code)} is not a failure that can be tolerated. ${advice}.`);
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

import { appendFileSync } from "node:fs";

/** SOAK multiplies the rounds of the seeded tests, and SEED picks other ones. */
export const SOAK = Number(process.env.SOAK) || 1;
export const SEED = Number(process.env.SEED) || 1;

export const rounds = (count) => Math.ceil(count * SOAK);

/** The timeout of a test whose rounds are scaled. */
export const SOAK_TIMEOUT = Math.min(300_000 * Math.max(SOAK, 1), 2 ** 31 - 1);

/** A function that gives whole numbers below its argument, the same ones for the same name and SEED. */
export function seeded(name) {
  let state = [...name].reduce((sum, character) => Math.imul(sum, 31) + character.charCodeAt(0), SEED);
  return (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

/** Counts what has been done and checked, for the soak's summary. */
export function tally(what, count = 1) {
  if (process.env.SOAK_TALLY) appendFileSync(process.env.SOAK_TALLY, `${JSON.stringify([what, count])}\n`);
}

// The values of options, as people type them.
import { InvalidArgumentError } from "commander";
import { usageError } from "../core/errors.js";

const MILLISECONDS = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

export function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text.trim())) throw new InvalidArgumentError("Give a whole number.");
  return Number(text);
}

export function decimal(text: string): number {
  if (!/^\d*\.?\d+$/.test(text.trim())) throw new InvalidArgumentError("Give a number, such as 5 or 0.5.");
  return Number(text);
}

/** To milliseconds. A bare number is in `unit`. */
export function duration(unit: "s" | "d"): (text: string) => number {
  return (text) => {
    const compact = text.toLowerCase().replaceAll(" ", "");
    const spelt = /^\d*\.?\d+$/.test(compact) ? compact + unit : compact;
    const parts = [...spelt.matchAll(/(\d*\.?\d+)(ms|min|[smhdw])/g)];
    if (parts.length === 0 || parts.map(([part]) => part).join("") !== spelt) {
      throw new InvalidArgumentError("Give a duration, such as 30s, 10m, 1h30m or 7d.");
    }
    return parts.reduce(
      (sum, [, count, name]) => sum + Number(count) * MILLISECONDS[name as keyof typeof MILLISECONDS],
      0,
    );
  };
}

/** A duration that may also be in years, or `forever`. Whoever writes 6m here means months, and would lose them. */
export function retention(text: string): number | "forever" {
  if (text.trim().toLowerCase() === "forever") return "forever";
  if (/m(?![is])/i.test(text)) throw new InvalidArgumentError("m could be minutes or months. Write 6min, or 183d.");
  try {
    // A year counts as 366 days, so that nothing goes early.
    return Math.round(duration("d")(text.replace(/(\d*\.?\d+) *y/i, (_, years) => `${years * 366}d`)));
  } catch {
    throw new InvalidArgumentError("Give a duration such as 90d or 10y, or forever, or 0 to keep none.");
  }
}

/** To bytes. As in curl, K, M, G and T count in 1,024s, like KiB; kB and MB count in 1,000s. */
export function size(text: string): number {
  const [, count, prefix = "", suffix] = /^(\d*\.?\d+) ?([kmgt])?(i?b|i)?$/.exec(text.trim().toLowerCase()) ?? [];
  if (count === undefined) throw new InvalidArgumentError("Give a size, such as 500K, 10M or 2GB.");
  return Math.round(Number(count) * (suffix === "b" ? 1000 : 1024) ** (prefix ? "kmgt".indexOf(prefix) + 1 : 0));
}

/** `I/N`, with I from 1. */
export function share(text: string): { index: number; count: number } {
  const [index = 0, count = 0] = /^\d+\/\d+$/.test(text.trim()) ? text.split("/").map(Number) : [];
  if (index < 1 || index > count) throw new InvalidArgumentError("Give I/N with I from 1 to N, such as 2/8.");
  return { index, count };
}

export function countOrPercentage(text: string): number | `${number}%` {
  if (/^\d+(\.\d+)?%$/.test(text.trim())) return `${Number.parseFloat(text)}%`;
  if (/^\d+$/.test(text.trim())) return Number(text);
  throw new InvalidArgumentError("Give a number of files or a percentage, such as 500 or 30%.");
}

export function list(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

export function hosts(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.trim().split(/[\s,]+/)];
}

export function header(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const colon = text.indexOf(":");
  // Not commander's own error, which would print the value.
  if (colon < 1) throw usageError("--header needs a name, a colon and a value, as in --header 'Accept: text/turtle'.");
  return { ...earlier, [text.slice(0, colon).trim()]: text.slice(colon + 1).trim() };
}

export function mapping(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const equals = text.lastIndexOf("=");
  if (equals < 1 || equals === text.length - 1)
    throw usageError("--map needs URL=PATH, as in --map https://example.org/pdf/=papers.");
  return { ...earlier, [text.slice(0, equals)]: text.slice(equals + 1) };
}

export function oneOf(...choices: string[]): (text: string) => string {
  return (text) => {
    const choice = text.trim().toLowerCase();
    if (choices.includes(choice)) return choice;
    throw new InvalidArgumentError(`Give ${choices.join(" or ")}.`);
  };
}

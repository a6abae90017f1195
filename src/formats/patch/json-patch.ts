// JSON Patch (RFC 6902). It says what a document holds and not how it is written, so the writing has to be guessed.
import { isDeepStrictEqual } from "node:util";
import { applyPatch, type Operation, Pointer } from "rfc6902";
import { TIME_LIMIT, withinTime } from "./time-limit.js";

/** Indents may take this many times the most that a document holds. */
const MAX_INDENTATION = 8;

interface Style {
  indent?: string;
  /** Python's default: one line, with a space after each comma and colon. */
  spaced?: boolean;
  ascii?: boolean;
  sorted?: boolean;
}

function sortKeys(_: string, value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

function written(value: unknown, { indent, spaced, ascii, sorted }: Style): string {
  let text = JSON.stringify(value, sorted ? sortKeys : undefined, spaced ? 1 : indent);
  if (spaced) text = text.replace(/,\n */g, ", ").replace(/\n */g, "");
  return ascii ? text.replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`) : text;
}

function parsed(text: string): unknown {
  return JSON.parse(text.replace(/^\ufeff/, ""));
}

/** How many indents it takes to write a value with each item on its own line. */
function indents(value: unknown, depth = 0): number {
  if (typeof value !== "object" || value === null) return depth;
  return Object.values(value).reduce((sum: number, item) => sum + indents(item, depth + 1), 2 * depth);
}

/** The cause of its failure, if it fails. */
function applied(holder: object, operation: Operation): string | undefined {
  if (operation.op !== "test") return applyPatch(holder, [operation])[0]?.name;
  // The library compares two arrays by working out all that differs, in far more memory than they take.
  return isDeepStrictEqual(Pointer.fromJSON(operation.path).get(holder), operation.value) ? undefined : "TestError";
}

function* results(previous: string, patches: readonly string[], maxLength: number): Generator<string> {
  // Under a holder, so that a patch can replace the whole document.
  const holder = { value: parsed(previous) };
  let copied = 0;
  for (const operation of patches.flatMap((patch) => parsed(patch) as Operation[])) {
    const held = { ...operation, path: `/value${operation.path}` };
    if ("from" in held) held.from = `/value${held.from}`;
    if (held.op === "copy") copied += JSON.stringify(Pointer.fromJSON(held.from).get(holder) ?? null).length;
    if (copied > maxLength) throw new Error("it copies more than a document may hold");
    const failure = applied(holder, held);
    if (failure) throw new Error(`its ${operation.op} of "${operation.path}" does not fit (${failure})`);
  }
  const indent = /^\s*[[{]\r?\n([ \t]+)/.exec(previous)?.[1];
  if (indents(holder.value) * (indent?.length ?? 2) > MAX_INDENTATION * maxLength)
    throw new Error("its result is nested too deeply");
  const layouts: Style[] = indent === undefined ? [{}, { spaced: true }, { indent: "  " }] : [{ indent }, {}];
  const [lead, ending] = [/^\ufeff?/.exec(previous)?.[0], previous.slice(previous.trimEnd().length)];
  for (const sorted of [false, true]) {
    for (const style of layouts.flatMap((layout) => [layout, { ...layout, ascii: true }])) {
      const text = written(holder.value, { ...style, sorted });
      yield lead + (previous.includes("\r\n") ? text.replaceAll("\n", "\r\n") : text) + ending;
      yield ending === "" ? `${text}\n` : text;
    }
  }
}

/** Applies patches in order, and yields the ways in which the Source may have written the result, likeliest first. */
export function patchJson(previous: string, patches: readonly string[], maxLength: number): Generator<string> {
  return withinTime(results(previous, patches, maxLength), TIME_LIMIT);
}

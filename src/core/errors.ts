import type { Code } from "./codes.js";

/** Every error that rsmirror raises on purpose. `code` is stable; the message names the cause and the next step. */
export class RsmirrorError extends Error {
  override name = "RsmirrorError";
  readonly code: Code;

  constructor(code: Code, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Faults of this machine or this process. They end the run, where a fault of a Source costs one resource. */
const FATAL = new Set(["interrupted", "disk-full", "io-error", "lock-lost", "state-unreadable", "internal"]);

export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** As users see it. The code comes first, as many messages end in a command to copy. */
export function withCode({ code, message }: { code: string; message: string }): string {
  return `[${code}] ${message}`;
}

/** One error for several. It has the code of the first, and each of the others begins a line with its own. */
export function joinedError(first: RsmirrorError, others: readonly RsmirrorError[]): RsmirrorError {
  return new RsmirrorError(first.code, [first.message, ...others.map(withCode)].join("\n"), { cause: first });
}

/** Whether an error in reading a file is that file's. Running out of descriptors or memory says nothing about it. */
export function isFileFault(error: unknown): boolean {
  return /^E(?!MFILE|NFILE|NOMEM)[A-Z]+$/.test(errorCode(error) ?? "");
}

export const RAISE_OPEN_FILES = "Raise the limit on open files (ulimit -n) or lower --concurrency";

/** Gives errors of the file system and of LMDB a code of ours. */
export function classify(error: unknown): RsmirrorError {
  if (error instanceof RsmirrorError) return error;
  const message = errorMessage(error);
  const options = { cause: error };
  if (/ENOSPC|EDQUOT|EFBIG|No space left|quota exceeded|File too large/i.test(message)) {
    return new RsmirrorError("disk-full", `The disk is full (${message}). Free some space and run again.`, options);
  }
  // A thread that cannot start has the cause only in its message.
  if (/^E[MN]FILE\b|^Worker initialization failure: E[MN]FILE/.test(message)) {
    return new RsmirrorError("io-error", `${message}. ${RAISE_OPEN_FILES}, then run again.`, options);
  }
  if (/^E[A-Z]+$/.test(errorCode(error) ?? "") || typeof (error as { code?: unknown })?.code === "number") {
    // LMDB reports a short write so, and temporary files may have freed the room by now.
    const doubt = (error as { code?: unknown }).code === 5 ? "The disk may have been full. " : "";
    const advice = `${doubt}Check the disk and the permissions of the mirror, then run again.`;
    return new RsmirrorError("io-error", `${message}. ${advice}`, options);
  }
  return new RsmirrorError("internal", `Unexpected error: ${message}. Please report this as a bug.`, options);
}

/** For a `catch` that carries on: returns the fault of a Source, and throws on anything that must end the run. */
export function survivable(error: unknown): RsmirrorError {
  const known = classify(error);
  if (FATAL.has(known.code)) throw known;
  return known;
}

export function usageError(message: string): RsmirrorError {
  return new RsmirrorError("usage", message);
}

export function interruption(signal: AbortSignal): RsmirrorError {
  if (signal.reason instanceof RsmirrorError) return signal.reason;
  const message = "Interrupted. Progress is kept: run the same command to continue.";
  return new RsmirrorError("interrupted", message, { cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw interruption(signal);
}

export function checkNumber(name: string, value: number | undefined, least: number, whole = false): void {
  if (value === undefined) return;
  if (typeof value === "number" && value >= least && (!whole || Number.isInteger(value))) return;
  throw usageError(`${name} must be a ${whole ? "whole " : ""}number of at least ${least}, not ${value}.`);
}

import { createReadStream } from "node:fs";
import { pipeline, type Readable, type Transform } from "node:stream";
import { createBrotliDecompress, createUnzip } from "node:zlib";
import { errorCode, errorMessage } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { FetchError } from "./errors.js";

const DECODERS = new Map<string, () => Transform>([
  ["gzip", createUnzip],
  ["x-gzip", createUnzip],
  ["deflate", createUnzip],
  ["br", createBrotliDecompress],
]);

/** The codings of a body, outermost first. Servers also put character sets and "none" here; those are no codings. */
export function codingsOf(headers: Record<string, string | undefined>): string[] {
  const names = headers["content-encoding"]?.toLowerCase().split(",") ?? [];
  return names
    .map((name) => name.trim())
    .filter((name) => DECODERS.has(name) || name === "zstd" || name === "compress")
    .reverse();
}

/** Reads a saved body with its codings undone. */
export async function* decodedBody(path: string, codings: readonly string[]): AsyncGenerator<Buffer> {
  const unknown = codings.find((coding) => !DECODERS.has(coding));
  if (unknown) throw new FetchError("content-encoding", `it came in the unsupported encoding ${quoted(unknown)}`);
  let stream: Readable = createReadStream(path);
  for (const coding of codings) stream = pipeline(stream, (DECODERS.get(coding) as () => Transform)(), () => {});
  try {
    yield* stream;
  } catch (error) {
    if (!/^(Z_|ERR_)/.test(errorCode(error) ?? "")) throw error;
    throw new FetchError("content-encoding", `its ${codings.join(", ")} encoding is damaged (${errorMessage(error)})`);
  }
}

export interface SavedBody {
  path: string;
  codings: string[];
}

/** gzip is left to the reader of a document, which knows it by its bytes; the header is wrong too often, both ways. */
export async function* documentBytes({ path, codings }: SavedBody): AsyncGenerator<Uint8Array> {
  yield* codings.every((coding) => coding.endsWith("gzip")) ? createReadStream(path) : decodedBody(path, codings);
}

import { createReadStream, statSync } from "node:fs";
import { pipeline, Readable, type Transform } from "node:stream";
import { createBrotliDecompress, createInflateRaw, createUnzip, type Zlib } from "node:zlib";
import { errorCode, errorMessage } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { checkInflation } from "../formats/xml/decode.js";
import { FetchError } from "./errors.js";

/** Each takes memory of its own to undo. */
const MAX_CODINGS = 4;
const DECODERS = new Map<string, () => Transform & Zlib>([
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

/** Whether the reader of a document can take a body as it came. The header is wrong about gzip too often, both ways. */
export function knownByItsBytes(codings: readonly string[]): boolean {
  return codings.every((coding) => coding.endsWith("gzip"));
}

function damaged(codings: readonly string[], cause: string): FetchError {
  return new FetchError("content-encoding", `its ${codings.join(", ")} encoding is damaged (${cause})`);
}

async function* undone(input: AsyncIterable<Buffer>, coding: string): AsyncGenerator<Buffer> {
  const chunks = input[Symbol.asyncIterator]();
  const first = await chunks.next();
  const lead: number = first.value?.[0] ?? 0;
  // Some servers leave out the zlib wrapper that "deflate" calls for.
  const bare = coding === "deflate" && lead % 16 !== 8 && lead !== 0x1f;
  const decoder = bare ? createInflateRaw() : (DECODERS.get(coding) as () => Transform & Zlib)();
  let length = 0;
  async function* all(): AsyncGenerator<Buffer> {
    for (let next = first; !next.done; next = await chunks.next()) {
      length += next.value.length;
      yield next.value;
    }
  }
  try {
    yield* pipeline(Readable.from(all()), decoder, () => {});
  } finally {
    await chunks.return?.();
  }
  // It has no checksum, so other bytes may happen to begin like it.
  if (bare && decoder.bytesWritten < length) throw damaged([coding], "there are bytes after its end");
}

/** Reads a saved body with its codings undone. */
export async function* decodedBody(path: string, codings: readonly string[]): AsyncGenerator<Buffer> {
  const unknown = codings.find((coding) => !DECODERS.has(coding));
  if (unknown) throw new FetchError("content-encoding", `it came in the unsupported encoding ${quoted(unknown)}`);
  if (codings.length > MAX_CODINGS) {
    throw new FetchError("content-encoding", `it came in more than ${MAX_CODINGS} encodings, one over the other`);
  }
  try {
    yield* codings.reduce<AsyncIterable<Buffer>>(undone, createReadStream(path));
  } catch (error) {
    if (!/^(Z_|ERR_)/.test(errorCode(error) ?? "")) throw error;
    throw damaged(codings, errorMessage(error));
  }
}

export interface SavedBody {
  path: string;
  codings: string[];
}

export async function* documentBytes({ path, codings }: SavedBody): AsyncGenerator<Uint8Array> {
  if (knownByItsBytes(codings)) return yield* createReadStream(path);
  const { size } = statSync(path);
  let total = 0;
  for await (const chunk of decodedBody(path, codings)) {
    total += chunk.length;
    checkInflation(total, size);
    yield chunk;
  }
}

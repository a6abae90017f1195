// Undoes gzip and xz, with streams that were joined end to end.
import { createRequire } from "node:module";
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { errorMessage, RsmirrorError } from "../../core/errors.js";
import { refusal } from "./entry.js";
import { isZlibError } from "./member.js";

/** `xz -9` uses 64 MiB. */
const MAX_DICTIONARY_MIB = 256;
/** The decoder gives all that a slice holds at once, which can be 7,000 times as much. */
const XZ_SLICE = 2048;

/** lzma-native's decoder. The Node stream around it ignores backpressure, and ends before it reports an error. */
interface XzDecoder {
  streamDecoder(options: { memlimit: number; flags: number }): void;
  bufferHandler(output: Buffer | null | undefined, consumed: unknown, error?: Error | null): void;
  code(input: Buffer | null, inBackground: false): void;
  resetUnderlying(): void;
}

function broken(format: string, cause: string): RsmirrorError {
  return refusal(`its ${format} data is damaged or cut short (${cause})`);
}

export async function* gunzip(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* pipeline(Readable.from(input, { objectMode: false }), createGunzip({ chunkSize: 65_536 }), () => {});
  } catch (error) {
    throw isZlibError(error) ? broken("gzip", errorMessage(error)) : error;
  }
}

function loadLzma(): { Stream: new () => XzDecoder; CONCATENATED: number } {
  try {
    return createRequire(import.meta.url)("lzma-native");
  } catch (error) {
    const cause = errorMessage(error).split("\n")[0];
    throw refusal(`xz needs the npm package lzma-native, which does not load here (${cause}). Install it`);
  }
}

function xzFault({ name, message }: Error): RsmirrorError {
  if (name === "LZMA_MEMLIMIT_ERROR")
    return new RsmirrorError("limit-exceeded", `its xz dictionary is larger than ${MAX_DICTIONARY_MIB} MiB`);
  if (name === "LZMA_MEM_ERROR")
    return new RsmirrorError("io-error", "There is too little memory to read an xz package. Free some and run again.");
  if (name === "LZMA_OPTIONS_ERROR") return refusal("its xz data uses a filter or an option that cannot be read");
  return broken("xz", name === "LZMA_BUF_ERROR" ? "it ends too early" : message);
}

export async function* unxz(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const lzma = loadLzma();
  const decoder = new lzma.Stream();
  decoder.streamDecoder({ memlimit: (MAX_DICTIONARY_MIB + 1) * 2 ** 20, flags: lzma.CONCATENATED });
  const decode = (slice: Buffer | null): Buffer[] => {
    const outputs: Buffer[] = [];
    let fault: Error | undefined;
    decoder.bufferHandler = (output, _, error) => {
      if (output) outputs.push(output);
      fault ??= error ?? undefined;
    };
    decoder.code(slice, false);
    if (fault) throw xzFault(fault);
    return outputs;
  };
  try {
    for await (const chunk of input) {
      for (let at = 0; at < chunk.length; at += XZ_SLICE) yield* decode(chunk.subarray(at, at + XZ_SLICE));
    }
    yield* decode(null);
  } finally {
    decoder.resetUnderlying();
  }
}

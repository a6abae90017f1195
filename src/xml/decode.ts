import { isAscii } from "node:buffer";
import { pipeline, Readable } from "node:stream";
import { TextDecoder } from "node:util";
import { createGunzip } from "node:zlib";
import { errorCode, errorMessage, RsmirrorError } from "../core/errors.js";
import { formatBytes, quoted } from "../core/text.js";

export type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** After inflation. Sitemaps allow 50 MB, but real lists are not always split. */
export const MAX_DOCUMENT_BYTES = 2_000_000_000;
const SLICE = 65_536;

export interface DecodeOptions {
  /** From the Content-Type header. Servers often get it wrong, so it counts only for bytes that are not UTF-8. */
  charset?: string;
  maxBytes?: number;
  /** Called when the encoding had to be guessed. */
  onGuess?(message: string): void;
}

/** Regroups a stream so that its first chunk has at least `length` bytes, if there are that many. */
async function* withHead(input: Bytes, length: number): AsyncGenerator<Uint8Array> {
  let head: Uint8Array | undefined = new Uint8Array(0);
  for await (const chunk of input) {
    if (!head) {
      yield chunk;
      continue;
    }
    head = head.length === 0 ? chunk : Buffer.concat([head, chunk]);
    if (head.length < length) continue;
    yield head;
    head = undefined;
  }
  if (head?.length) yield head;
}

/** Undoes gzip, known by its first bytes. Twice over happens when a server compresses a `.gz` file again. */
async function* inflated(input: Bytes, layers = 2): AsyncGenerator<Uint8Array> {
  const chunks = withHead(input, 2);
  try {
    const first = await chunks.next();
    if (first.done) return;
    const all = (async function* (): AsyncGenerator<Uint8Array> {
      yield first.value;
      yield* chunks;
    })();
    if (layers === 0 || first.value[0] !== 0x1f || first.value[1] !== 0x8b) return yield* all;
    const gunzip = pipeline(Readable.from(all), createGunzip({ chunkSize: SLICE }), () => {});
    yield* inflated(gunzip, layers - 1);
  } catch (error) {
    if (!errorCode(error)?.startsWith("Z_")) throw error;
    throw new RsmirrorError("malformed", `the gzip data is damaged or cut short (${errorMessage(error)})`);
  } finally {
    await chunks.return(undefined);
  }
}

function decoderFor(label: string): TextDecoder | undefined {
  try {
    return new TextDecoder(label, { fatal: true });
  } catch {
    return undefined;
  }
}

/** The encoding that the first bytes mark or declare. Undefined where UTF-8 is no more than a claim or a default. */
function markedDecoder(head: Uint8Array): TextDecoder | undefined {
  const [a, b, c] = head;
  if (a === 0xef && b === 0xbb && c === 0xbf) return decoderFor("utf-8");
  if ((a === 0xff && b === 0xfe) || (a !== 0 && b === 0)) return decoderFor("utf-16le");
  if ((a === 0xfe && b === 0xff) || (a === 0 && b !== 0)) return decoderFor("utf-16be");
  const start = Buffer.from(head.subarray(0, 1024)).toString("latin1");
  const label = /^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']+)/.exec(start)?.[1];
  if (label === undefined || /^(utf-?(8|16)|(us-)?ascii)/i.test(label)) return undefined;
  const decoder = decoderFor(label);
  if (decoder) return decoder;
  throw new RsmirrorError("malformed", `it declares the unknown encoding ${quoted(label)}; save it as UTF-8`);
}

/** Chooses by the first character outside ASCII, so that the result does not depend on where chunks end. */
function guessedDecoder(sample: Uint8Array, options: DecodeOptions): TextDecoder {
  const lead = sample[0] ?? 0;
  const length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
  const continued = sample.length >= length && sample.subarray(1, length).every((byte) => byte >> 6 === 2);
  if (lead >= 0xc2 && lead <= 0xf4 && continued) return new TextDecoder("utf-8", { fatal: true });
  const named = options.charset === undefined ? undefined : decoderFor(options.charset);
  if (named && !named.encoding.startsWith("utf")) return named;
  options.onGuess?.("The text is not UTF-8 and declares no other encoding; it was read as Windows-1252");
  return new TextDecoder("windows-1252");
}

function decodeWith(decoder: TextDecoder, bytes?: Uint8Array): string {
  try {
    return decoder.decode(bytes, { stream: bytes !== undefined });
  } catch {
    throw new RsmirrorError("malformed", `it has bytes that are not valid ${decoder.encoding}; save it as UTF-8`);
  }
}

/** Turns the bytes of a document into text, whatever their compression and encoding. */
export async function* decodeText(input: Bytes, options: DecodeOptions = {}): AsyncGenerator<string> {
  const maxBytes = options.maxBytes ?? MAX_DOCUMENT_BYTES;
  let decoder: TextDecoder | undefined;
  let undecided: Buffer | undefined;
  let total = 0;
  for await (const chunk of withHead(inflated(input), 1024)) {
    if (total === 0) decoder = markedDecoder(chunk);
    total += chunk.length;
    if (total > maxBytes) throw new RsmirrorError("limit-exceeded", `it is larger than ${formatBytes(maxBytes)}`);
    for (let offset = 0; offset < chunk.length; offset += SLICE) {
      let bytes: Buffer = Buffer.from(chunk.buffer, chunk.byteOffset + offset, Math.min(SLICE, chunk.length - offset));
      if (!decoder) {
        if (undecided) bytes = Buffer.concat([undecided, bytes]);
        const plain = isAscii(bytes) ? bytes.length : bytes.findIndex((byte) => byte > 0x7f);
        if (plain > 0) yield bytes.toString("latin1", 0, plain);
        bytes = bytes.subarray(plain);
        undecided = bytes.length > 0 ? Buffer.from(bytes) : undefined;
        if (bytes.length < 4) continue;
        decoder = guessedDecoder(bytes, options);
        undecided = undefined;
      }
      yield decodeWith(decoder, bytes);
    }
  }
  if (undecided) {
    decoder = guessedDecoder(undecided, options);
    yield decodeWith(decoder, undecided);
  }
  if (decoder) yield decodeWith(decoder);
}

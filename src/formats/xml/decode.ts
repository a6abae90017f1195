import { isAscii } from "node:buffer";
import { pipeline, Readable } from "node:stream";
import { TextDecoder } from "node:util";
import { createGunzip } from "node:zlib";
import { errorCode, errorMessage, RsmirrorError } from "../../core/errors.js";
import { formatBytes, quoted } from "../../core/text.js";
import { type Decoder, marking, utf8Decoder } from "./decoders.js";

export type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** After inflation. Sitemaps allow 50 MB, but real lists are not always split. */
export const MAX_DOCUMENT_BYTES = 2_000_000_000;
/** Compression may shrink a document this many times. Real lists shrink about 10 to 50 times, and a bomb 1,000. */
export const MAX_INFLATION = 250;
/** What the Sitemaps protocol allows, and so is read however well it was compressed. */
const STANDARD_BYTES = 52_428_800;
const SLICE = 65_536;
/** How many bytes are searched for a declaration. */
const HEAD = 1024;

export interface DecodeOptions {
  /** From the Content-Type header. Servers often get it wrong, so it counts only for bytes that are not UTF-8. */
  charset?: string;
  maxBytes?: number;
  /** Replace what cannot be decoded, where a document would be refused. */
  lenient?: boolean;
  /** Put `UNDECODABLE` for it instead, which the XML parser takes for a fault at that place. */
  mark?: boolean;
  /** Called when the encoding had to be guessed. */
  onGuess?(message: string): void;
}

/** Bytes that are not text in the document's encoding. */
export class EncodingError extends RsmirrorError {
  /** How many lines after the end of the text that was yielded. */
  readonly linesAhead: number;

  constructor(message: string, linesAhead = 0) {
    super("malformed", `${message}; save it as UTF-8`);
    this.linesAhead = linesAhead;
  }
}

/** Regroups a stream so that its first chunk has at least `length` bytes, if there are that many. */
async function* withHead(input: Bytes, length: number): AsyncGenerator<Uint8Array> {
  let head: Uint8Array | undefined = new Uint8Array(0);
  for await (const chunk of input) {
    if (!head) {
      yield chunk;
      continue;
    }
    head = head.length === 0 && chunk.length >= length ? chunk : Buffer.concat([head, chunk]);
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

/** Python and Java write labels of their own, such as `latin-1` and `ISO8859_1`. */
function decoderFor(label: string, { lenient }: DecodeOptions): TextDecoder | undefined {
  for (const spelling of [label, label.replace(/[-_]/g, ""), label.replaceAll("_", "-")]) {
    try {
      return new TextDecoder(spelling, { fatal: !lenient });
    } catch {}
  }
  return undefined;
}

/** A script's notice may stand before the declaration. */
function declaredLabel(head: Uint8Array): string | undefined {
  const start = Buffer.from(head.subarray(0, HEAD)).toString("latin1");
  const declaration = /<\?xml\s[^>]*/.exec(start);
  if (!declaration || /xmlns|<!\[CDATA|<!--/.test(start.slice(0, declaration.index))) return undefined;
  return /\sencoding\s*=\s*["']([^"']+)/.exec(declaration[0])?.[1];
}

/** The encoding that the first bytes mark or declare. Undefined where UTF-8 is no more than a claim or a default. */
function markedDecoder(head: Uint8Array, options: DecodeOptions): TextDecoder | undefined {
  const [a, b, c] = head;
  const start = Buffer.from(head.subarray(0, 4)).toString("latin1");
  if (["\xff\xfe\0\0", "\0\0\xfe\xff", "<\0\0\0", "\0\0\0<"].includes(start.slice(0, 4))) {
    throw new EncodingError("it is in UTF-32");
  }
  if (a === 0xef && b === 0xbb && c === 0xbf) return decoderFor("utf-8", options);
  if ((a === 0xff && b === 0xfe) || (a !== 0 && b === 0)) return decoderFor("utf-16le", options);
  if ((a === 0xfe && b === 0xff) || (a === 0 && b !== 0)) return decoderFor("utf-16be", options);
  const label = declaredLabel(head);
  // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
  if (label === undefined || /^(utf[-_]?(8|16)|unicode|ucs-2|(us-)?ascii)/i.test(label)) return undefined;
  const decoder = decoderFor(label, options);
  if (decoder || options.lenient) return decoder;
  throw new EncodingError(`it declares the unknown encoding ${quoted(label)}`);
}

/** Chooses by the first character outside ASCII, so that the result does not depend on where chunks end. */
function guessedDecoder(sample: Uint8Array, options: DecodeOptions, label = ""): Decoder {
  const lead = sample[0] ?? 0;
  const length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
  const continued = sample.length >= length && sample.subarray(1, length).every((byte) => byte >> 6 === 2);
  if (lead >= 0xc2 && lead <= 0xf4 && continued) return new TextDecoder("utf-8", { fatal: !options.lenient });
  const named = options.charset === undefined ? undefined : decoderFor(options.charset, options);
  if (named && !named.encoding.startsWith("utf")) return named;
  options.onGuess?.("The text is not UTF-8 and declares no other encoding; it was read as Windows-1252");
  const windows = new TextDecoder("windows-1252");
  // One stray byte must not garble all that is what it was declared to be.
  return /^utf-?8$/i.test(label) ? utf8Decoder((bytes) => decodeWith(windows, bytes)) : windows;
}

/** Always as a stream: otherwise some releases of Node read Windows-1252 as Latin-1. */
function decodeWith(decoder: Decoder, bytes?: Uint8Array): string {
  try {
    return decoder.decode(bytes, { stream: bytes !== undefined });
  } catch {
    // The first replacements may be the end of a character that began in the chunk before.
    const [before = ""] = new TextDecoder(decoder.encoding)
      .decode(bytes)
      .replace(/^\ufffd+/, "")
      .match(/^[^\ufffd]*(?=\ufffd)/) ?? [""];
    throw new EncodingError(`it has bytes that are not valid ${decoder.encoding}`, before.split("\n").length - 1);
  }
}

export function checkInflation(inflatedBytes: number, receivedBytes: number): void {
  if (inflatedBytes > STANDARD_BYTES && inflatedBytes > receivedBytes * MAX_INFLATION) {
    throw new RsmirrorError("limit-exceeded", `it inflates to more than ${MAX_INFLATION} times its size`);
  }
}

/** Inflates, and refuses a document as soon as it is past a limit. */
async function* bounded(input: Bytes, maxBytes: number): AsyncGenerator<Uint8Array> {
  let received = 0;
  let total = 0;
  async function* counted(): AsyncGenerator<Uint8Array> {
    for await (const chunk of input) {
      received += chunk.length;
      yield chunk;
    }
  }
  for await (const chunk of inflated(counted())) {
    total += chunk.length;
    if (total > maxBytes) throw new RsmirrorError("limit-exceeded", `it is larger than ${formatBytes(maxBytes)}`);
    checkInflation(total, received);
    yield chunk;
  }
}

/** Turns the bytes of a document into text, whatever their compression and encoding. */
export async function* decodeText(input: Bytes, options: DecodeOptions = {}): AsyncGenerator<string> {
  const adapted = (chosen: Decoder): Decoder => (options.mark ? marking(chosen) : chosen);
  let decoder: Decoder | undefined;
  let label: string | undefined;
  let undecided: Buffer | undefined;
  let begun = false;
  for await (const chunk of withHead(bounded(input, options.maxBytes ?? MAX_DOCUMENT_BYTES), HEAD)) {
    if (!begun) {
      const marked = markedDecoder(chunk, options);
      decoder = marked && adapted(marked);
      label = declaredLabel(chunk);
    }
    begun = true;
    for (let offset = 0; offset < chunk.length; offset += SLICE) {
      let bytes: Buffer = Buffer.from(chunk.buffer, chunk.byteOffset + offset, Math.min(SLICE, chunk.length - offset));
      if (!decoder) {
        if (undecided) bytes = Buffer.concat([undecided, bytes]);
        const plain = isAscii(bytes) ? bytes.length : bytes.findIndex((byte) => byte > 0x7f);
        if (plain > 0) yield bytes.toString("latin1", 0, plain);
        bytes = bytes.subarray(plain);
        undecided = bytes.length > 0 ? Buffer.from(bytes) : undefined;
        if (bytes.length < 4) continue;
        decoder = adapted(guessedDecoder(bytes, options, label));
        undecided = undefined;
      }
      yield decodeWith(decoder, bytes);
    }
  }
  if (undecided) {
    decoder = adapted(guessedDecoder(undecided, options, label));
    yield decodeWith(decoder, undecided);
  }
  if (decoder) yield decodeWith(decoder);
}

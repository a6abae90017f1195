import { isUtf8 } from "node:buffer";
import { closeSync, openSync, readSync } from "node:fs";
import yauzl from "yauzl";
import { classify, errorMessage, RsmirrorError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { type Entry, type Inflation, refusal } from "./entry.js";
import { dataStart, type Member } from "./member.js";
import { findExtent } from "./zip-extent.js";

const WINDOW = 256 * 1024;
const SYMBOLIC_LINK = 0o120000;

/** Serves yauzl's many small reads from a window on the file. */
class WindowedReader extends yauzl.RandomAccessReader {
  /** Where the ZIP begins in the file. yauzl's positions count from there. */
  base: number;
  readonly end: number;
  readonly path: string;
  readonly #descriptor;
  #window = Buffer.alloc(0);
  #start = 0;

  constructor(stored: Member) {
    super();
    this.base = dataStart(stored);
    this.end = this.base + stored.size;
    this.path = stored.file;
    this.#descriptor = openSync(this.path, "r");
  }

  slice(offset: number, length: number): Buffer {
    const position = this.base + offset;
    if (position < this.#start || position + length > this.#start + this.#window.length) {
      const window = Buffer.allocUnsafe(Math.max(0, Math.min(Math.max(length, WINDOW), this.end - position)));
      this.#window = window.subarray(0, window.length && readSync(this.#descriptor, window, { position }));
      this.#start = position;
    }
    return this.#window.subarray(position - this.#start, position - this.#start + length);
  }

  override read(
    buffer: Buffer,
    offset: number,
    length: number,
    position: number,
    done: (error: Error | null) => void,
  ): void {
    let error: Error | null = null;
    try {
      if (this.slice(position, length).copy(buffer, offset) < length) error = new Error("it ends too early");
    } catch (thrown) {
      error = thrown as Error;
    }
    queueMicrotask(() => done(error));
  }

  release(): void {
    closeSync(this.#descriptor);
  }
}

/** Many writers put UTF-8 in a name without saying so. */
function nameOf({ generalPurposeBitFlag: flags, fileNameRaw: raw, extraFields }: yauzl.Entry): string {
  return yauzl.getFileNameLowLevel(isUtf8(raw) ? flags | 0x800 : flags, raw, extraFields, true);
}

function memberOf(entry: yauzl.Entry, name: string, { base, end, path }: WindowedReader): Member | string {
  if (((entry.externalFileAttributes >>> 16) & 0o170000) === SYMBOLIC_LINK)
    throw refusal(`${quoted(name)} is a symbolic link`);
  if (entry.isEncrypted()) return "it is encrypted";
  if (!entry.canDecodeFileData())
    return `it is compressed by method ${entry.compressionMethod}, and only deflate can be read`;
  const offset = base + entry.relativeOffsetOfLocalHeader;
  const { compressedSize, uncompressedSize: size, crc32: crc } = entry;
  if (offset + compressedSize > end) return "it runs past the end of the package";
  return { file: path, offset, compressedSize, size, deflated: entry.compressionMethod !== 0, crc };
}

/** yauzl's errors have no code. Those that have one are ours or the disk's. */
function isFormatError(error: unknown): boolean {
  return !(error instanceof RsmirrorError) && classify(error).code === "internal";
}

/** The directory of a ZIP that lies on disk as it is. */
export async function* zipEntries(stored: Member, inflation: Inflation): AsyncGenerator<Entry> {
  const reader = new WindowedReader(stored);
  try {
    const extent = findExtent((position, length) => reader.slice(position, length), stored.size);
    if (!extent && /^\s*<[^\0]*$/.test(reader.slice(0, 512).toString("latin1")))
      throw new RsmirrorError("unsupported-format", "it is an HTML or XML page, not a package");
    // Without an extent, yauzl names the fault.
    const { start, end } = extent ?? { start: 0, end: stored.size };
    reader.base += start;
    const options = { lazyEntries: true, autoClose: false, decodeStrings: false };
    const zip = await yauzl.fromRandomAccessReaderPromise(reader, end - start, options);
    for await (const entry of zip.eachEntry()) {
      const name = nameOf(entry);
      inflation.add(entry.uncompressedSize);
      yield [name, memberOf(entry, name, reader)];
    }
  } catch (error) {
    throw isFormatError(error)
      ? refusal(`it is not a whole ZIP; it may have been cut short (${errorMessage(error)})`)
      : error;
  } finally {
    reader.release();
  }
}

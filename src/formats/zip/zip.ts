import { isUtf8 } from "node:buffer";
import { closeSync, createReadStream, fstatSync, openSync, readSync } from "node:fs";
import type { Readable } from "node:stream";
import { crc32 } from "node:zlib";
import yauzl from "yauzl";
import { classify, errorMessage, RsmirrorError } from "../../core/errors.js";
import { formatBytes, quoted } from "../../core/text.js";
import { decodeLeniently } from "../../core/url.js";
import type { Archive } from "../../core/vocabulary.js";
import { findExtent } from "./extent.js";
import { checkStart } from "./formats.js";
import { damaged, type Member } from "./member.js";

/** A package may give this many bytes, plus this many for each of its own. */
export const INFLATION_LIMIT = { base: 256_000_000, ratio: 200 };
const BATCH = 2000;
const WINDOW = 256 * 1024;
const SYMBOLIC_LINK = 0o120000;

/** Where the directory of a package is kept, as it may have millions of entries. */
export interface Directory {
  /** Returns a name that it has been given before, if there is one. */
  add(members: [name: string, member: Member | string][]): Promise<string | undefined>;
  /** A text says why the member cannot be read. */
  get(name: string): Member | string | undefined;
}

/** Serves yauzl's many small reads from a window on the file. */
class WindowedReader extends yauzl.RandomAccessReader {
  readonly size: number;
  /** Where the ZIP begins in the file. yauzl's positions count from there. */
  base = 0;
  readonly #path;
  readonly #descriptor;
  #window = Buffer.alloc(0);
  #start = 0;

  constructor(path: string) {
    super();
    this.#path = path;
    this.#descriptor = openSync(path, "r");
    this.size = fstatSync(this.#descriptor).size;
  }

  slice(position: number, length: number): Buffer {
    if (position < this.#start || position + length > this.#start + this.#window.length) {
      const window = Buffer.allocUnsafe(Math.max(length, WINDOW));
      this.#window = window.subarray(
        0,
        position < this.size ? readSync(this.#descriptor, window, 0, window.length, position) : 0,
      );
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
      if (this.slice(this.base + position, length).copy(buffer, offset) < length)
        error = new Error("it ends too early");
    } catch (thrown) {
      error = thrown as Error;
    }
    queueMicrotask(() => done(error));
  }

  override _readStreamForRange(start: number, end: number): Readable {
    return createReadStream(this.#path, { start: this.base + start, end: this.base + end - 1, highWaterMark: WINDOW });
  }

  release(): void {
    closeSync(this.#descriptor);
  }
}

function refusal(message: string): RsmirrorError {
  return new RsmirrorError("package-unusable", message);
}

function normalName(name: string): string {
  return name
    .replaceAll("\\", "/")
    .replace(/^(\.?\/)+/, "")
    .normalize("NFC");
}

/** Many writers put UTF-8 in a name without saying so. */
function nameOf({ generalPurposeBitFlag: flags, fileNameRaw: raw, extraFields }: yauzl.Entry): string {
  return normalName(yauzl.getFileNameLowLevel(isUtf8(raw) ? flags | 0x800 : flags, raw, extraFields, true));
}

function memberOf(entry: yauzl.Entry, name: string, { base, size: packageSize }: WindowedReader): Member | string {
  if (/(^|\/)\.\.(\/|$)/.test(name)) throw refusal(`the name ${quoted(name)} climbs out of the package`);
  if (((entry.externalFileAttributes >>> 16) & 0o170000) === SYMBOLIC_LINK)
    throw refusal(`${quoted(name)} is a symbolic link`);
  if (entry.isEncrypted()) return "it is encrypted";
  if (!entry.canDecodeFileData())
    return `it is compressed by method ${entry.compressionMethod}, and only deflate can be read`;
  const offset = base + entry.relativeOffsetOfLocalHeader;
  const { compressedSize, uncompressedSize: size, crc32: crc } = entry;
  if (offset + compressedSize > packageSize) return "it runs past the end of the package";
  return { offset, compressedSize, size, deflated: entry.compressionMethod !== 0, crc };
}

/** yauzl's errors have no code. Those that have one are ours, the disk's or LMDB's. */
function isFormatError(error: unknown): boolean {
  return !(error instanceof RsmirrorError) && classify(error).code === "internal";
}

/** A downloaded package. Its names serve only to look members up, never as paths on disk. */
export class Zip implements Archive {
  readonly path: string;
  readonly #reader;
  readonly #directory;
  readonly #limit;
  #file!: yauzl.ZipFile;
  #given = 0;

  private constructor(path: string, directory: Directory) {
    this.path = path;
    this.#reader = new WindowedReader(path);
    this.#directory = directory;
    this.#limit = INFLATION_LIMIT.base + INFLATION_LIMIT.ratio * this.#reader.size;
  }

  /** Reads the whole directory, and refuses a package that no honest writer would make. `url` is for messages. */
  static async open(path: string, url: string, directory: Directory): Promise<Zip> {
    const zip = new Zip(path, directory);
    try {
      const reader = zip.#reader;
      const extent = findExtent((position, length) => reader.slice(position, length), reader.size);
      checkStart(url, reader.slice(0, 512), extent !== undefined);
      reader.base = extent?.start ?? 0;
      // Without an extent, yauzl names the fault.
      await zip.#readDirectory((extent?.end ?? reader.size) - reader.base);
      return zip;
    } catch (error) {
      zip.close();
      throw isFormatError(error)
        ? refusal(`it is no whole ZIP; it may have been cut short (${errorMessage(error)})`)
        : error;
    }
  }

  /** Finds a member that is about to be read. Undefined if there is none; throws if it cannot be read. */
  take(path: string): Member | undefined {
    const member = this.#directory.get(normalName(path)) ?? this.#directory.get(normalName(decodeLeniently(path)));
    if (typeof member === "string") throw damaged(member);
    // A manifest can name one member any number of times. Twice the limit leaves room to read the manifest again.
    this.#given += member?.size ?? 0;
    if (this.#given > 2 * this.#limit) throw this.#tooLarge();
    return member;
  }

  read(path: string): AsyncIterable<Uint8Array> | undefined {
    const member = this.take(path);
    return member && this.stream(member);
  }

  async *stream(member: Member): AsyncGenerator<Uint8Array> {
    const { offset, compressedSize, size, deflated } = member;
    let crc = 0;
    try {
      const entry = { relativeOffsetOfLocalHeader: offset - this.#reader.base, compressedSize } as yauzl.Entry;
      const { fileDataStart } = await this.#file.readLocalFileHeaderPromise(entry, { minimal: true });
      // yauzl's own promised form of this call passes its arguments to the wrong method.
      const stream = await new Promise<Readable>((resolve, reject) =>
        this.#file.openReadStreamLowLevel(
          fileDataStart,
          compressedSize,
          0,
          compressedSize,
          deflated,
          size,
          (error, opened) => (error ? reject(error) : resolve(opened)),
        ),
      );
      for await (const chunk of stream) {
        crc = crc32(chunk, crc);
        yield chunk;
      }
    } catch (error) {
      if (!isFormatError(error)) throw error;
      throw damaged(
        errorMessage(error).startsWith("too many bytes") ? "it inflates past its declared size" : errorMessage(error),
      );
    }
    if (crc !== member.crc) throw damaged("its CRC is wrong");
  }

  close(): void {
    this.#reader.release();
  }

  async #readDirectory(size: number): Promise<void> {
    const options = { lazyEntries: true, autoClose: false, decodeStrings: false };
    this.#file = await yauzl.fromRandomAccessReaderPromise(this.#reader, size, options);
    const batch: [string, Member | string][] = [];
    const flush = async (): Promise<void> => {
      const repeated = await this.#directory.add(batch.splice(0));
      if (repeated !== undefined) throw refusal(`it has more than one file named ${quoted(repeated)}`);
    };
    let declared = 0;
    for await (const entry of this.#file.eachEntry()) {
      const name = nameOf(entry);
      const member = memberOf(entry, name, this.#reader);
      declared += entry.uncompressedSize;
      if (declared > this.#limit) throw this.#tooLarge();
      if (name !== "" && !name.endsWith("/") && batch.push([name, member]) >= BATCH) await flush();
    }
    await flush();
  }

  #tooLarge(): RsmirrorError {
    const sizes = `${formatBytes(this.#reader.size)} would inflate past the limit of ${formatBytes(this.#limit)}`;
    return new RsmirrorError("limit-exceeded", `the package's ${sizes}`);
  }
}

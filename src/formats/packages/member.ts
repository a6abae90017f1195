// The bytes of one file in a package, whatever its format.
import { closeSync, createReadStream, openSync, readSync } from "node:fs";
import { pipeline } from "node:stream";
import { crc32, createInflateRaw, inflateRawSync } from "node:zlib";
import { errorCode, errorMessage, RsmirrorError } from "../../core/errors.js";

/** Where a file of a package lies on disk. */
export interface Member {
  /** The download, or a copy of what was compressed in it. */
  file: string;
  offset: number;
  compressedSize: number;
  size: number;
  deflated: boolean;
  /** Only in a ZIP, where `offset` is that of a local header. */
  crc?: number;
}

/** A member as it is stored and sent to threads, which is done for each of millions. */
export type MemberRow = [
  file: string,
  offset: number,
  compressedSize: number,
  size: number,
  deflated: boolean,
  crc: number | null,
];

export function rowOf({ file, offset, compressedSize, size, deflated, crc }: Member): MemberRow {
  return [file, offset, compressedSize, size, deflated, crc ?? null];
}

export function memberOf(row: MemberRow): Member {
  return {
    file: row[0],
    offset: row[1],
    compressedSize: row[2],
    size: row[3],
    deflated: row[4],
    crc: row[5] ?? undefined,
  };
}

/** Up to this size a member is inflated in one piece, which costs a tenth of setting up a stream. */
export const SMALL_MEMBER = 1 << 20;
const CHUNK = 256 * 1024;
const LOCAL_HEADER = { length: 30, signature: 0x04034b50 };

export function damaged(cause: string): RsmirrorError {
  return new RsmirrorError("member-damaged", `its copy in the package is damaged (${cause})`);
}

export function isZlibError(error: unknown): boolean {
  return errorCode(error)?.startsWith("Z_") === true;
}

function withFile<T>(path: string, work: (descriptor: number) => T): T {
  const descriptor = openSync(path, "r");
  try {
    return work(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

function readAt(descriptor: number, position: number, length: number, buffer?: Buffer): Buffer {
  const bytes = buffer && length <= buffer.length ? buffer.subarray(0, length) : Buffer.allocUnsafe(length);
  if (readSync(descriptor, bytes, 0, length, position) < length) throw damaged("it runs past the end of the package");
  return bytes;
}

function startIn(descriptor: number, { offset, crc }: Member): number {
  if (crc === undefined) return offset;
  const header = readAt(descriptor, offset, LOCAL_HEADER.length);
  if (header.readUInt32LE(0) !== LOCAL_HEADER.signature) throw damaged("it has no local header");
  return offset + LOCAL_HEADER.length + header.readUInt16LE(26) + header.readUInt16LE(28);
}

/** Where a member's data begins in its file. */
export function dataStart(member: Member): number {
  return withFile(member.file, (descriptor) => startIn(descriptor, member));
}

function inflated(data: Buffer, size: number): Buffer {
  try {
    return inflateRawSync(data, { maxOutputLength: Math.max(size, 1), chunkSize: Math.max(size + 1, 64) });
  } catch (error) {
    throw damaged(
      errorCode(error) === "ERR_BUFFER_TOO_LARGE" ? "it inflates past its declared size" : errorMessage(error),
    );
  }
}

export function isSmall({ size, compressedSize }: Member): boolean {
  return Math.max(size, compressedSize) <= SMALL_MEMBER;
}

/** To extract many members, give their file as `open`, with a buffer to read into. The result may be a part of that. */
export function extractSmall(
  member: Member,
  checkCrc: boolean,
  open?: { descriptor: number; buffer?: Buffer },
): Buffer {
  if (!open) return withFile(member.file, (descriptor) => extractSmall(member, checkCrc, { descriptor }));
  const data = readAt(open.descriptor, startIn(open.descriptor, member), member.compressedSize, open.buffer);
  const bytes = member.deflated ? inflated(data, member.size) : data;
  if (bytes.length !== member.size) throw damaged("it does not have its declared size");
  if (checkCrc && member.crc !== undefined && crc32(bytes) !== member.crc) throw damaged("its CRC is wrong");
  return bytes;
}

export async function* streamMember(member: Member): AsyncGenerator<Buffer> {
  const start = dataStart(member);
  let [size, crc] = [0, 0];
  if (member.compressedSize > 0) {
    const data = createReadStream(member.file, { start, end: start + member.compressedSize - 1, highWaterMark: CHUNK });
    try {
      for await (const chunk of member.deflated ? pipeline(data, createInflateRaw(), () => {}) : data) {
        size += chunk.length;
        if (size > member.size) throw damaged("it inflates past its declared size");
        if (member.crc !== undefined) crc = crc32(chunk, crc);
        yield chunk;
      }
    } catch (error) {
      throw isZlibError(error) ? damaged(errorMessage(error)) : error;
    }
  }
  if (size !== member.size) throw damaged("it does not have its declared size");
  if (crc !== (member.crc ?? 0)) throw damaged("its CRC is wrong");
}

/** Enough of a member to tell its format. */
export async function firstBytes(member: Member): Promise<Buffer> {
  if (isSmall(member)) return extractSmall(member, false);
  for await (const chunk of streamMember(member)) return chunk;
  return Buffer.alloc(0);
}

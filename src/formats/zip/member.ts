import { closeSync, openSync, readSync } from "node:fs";
import { crc32, inflateRawSync } from "node:zlib";
import { errorCode, errorMessage, RsmirrorError } from "../../core/errors.js";

/** A file in a ZIP, as its central directory describes it. */
export interface Member {
  /** Of its local header. */
  offset: number;
  compressedSize: number;
  size: number;
  deflated: boolean;
  crc: number;
}

/** Up to this size a member is inflated in one piece, which costs a tenth of setting up a stream. */
export const SMALL_MEMBER = 1 << 20;
const LOCAL_HEADER = { length: 30, signature: 0x04034b50 };

export function damaged(cause: string): RsmirrorError {
  return new RsmirrorError("member-damaged", `its copy in the package is damaged (${cause})`);
}

function readAt(descriptor: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  if (readSync(descriptor, bytes, 0, length, position) < length) throw damaged("it runs past the end of the package");
  return bytes;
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

export function extractSmall(archive: string, member: Member, checkCrc: boolean): Buffer {
  const descriptor = openSync(archive, "r");
  try {
    const header = readAt(descriptor, member.offset, LOCAL_HEADER.length);
    if (header.readUInt32LE(0) !== LOCAL_HEADER.signature) throw damaged("it has no local header");
    const start = member.offset + LOCAL_HEADER.length + header.readUInt16LE(26) + header.readUInt16LE(28);
    const data = readAt(descriptor, start, member.compressedSize);
    const bytes = member.deflated ? inflated(data, member.size) : data;
    if (bytes.length !== member.size) throw damaged("it does not have its declared size");
    if (checkCrc && crc32(bytes) !== member.crc) throw damaged("its CRC is wrong");
    return bytes;
  } finally {
    closeSync(descriptor);
  }
}

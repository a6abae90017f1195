// Where a ZIP lies in a file that has a line break, padding or a script's notice around it.

/** How much may come before the ZIP, and after it. */
const MAX_MARGIN = 1 << 20;
const LOCAL_HEADER = Buffer.from("PK\x03\x04", "latin1");
const DIRECTORY_ENTRY = Buffer.from("PK\x01\x02", "latin1");
const END = { signature: Buffer.from("PK\x05\x06", "latin1"), length: 22 };
/** The ZIP64 end record and its locator, which stand just before the plain one. */
const END_64 = { signature: Buffer.from("PK\x06\x06", "latin1"), length: 56 + 20 };

export interface Extent {
  /** What the ZIP's offsets count from. */
  start: number;
  end: number;
}

type Read = (position: number, length: number) => Buffer;

/** Undefined if there is no whole ZIP. */
export function findExtent(read: Read, fileSize: number): Extent | undefined {
  const has = (position: number, signature: Buffer): boolean => position >= 0 && read(position, 4).equals(signature);
  const from = Math.max(0, fileSize - MAX_MARGIN);
  const tail = read(from, fileSize - from);
  for (let at = tail.length - END.length; at >= 0; at--) {
    at = tail.lastIndexOf(END.signature, at);
    if (at < 0) break;
    const end = from + at + END.length + tail.readUInt16LE(at + 20);
    if (end > fileSize) continue;
    let [directoryEnd, size, offset] = [from + at, tail.readUInt32LE(at + 12), tail.readUInt32LE(at + 16)];
    if (has(directoryEnd - END_64.length, END_64.signature)) {
      directoryEnd -= END_64.length;
      const record = read(directoryEnd, END_64.length);
      [size, offset] = [Number(record.readBigUInt64LE(40)), Number(record.readBigUInt64LE(48))];
    }
    const start = directoryEnd - size - offset;
    if (start === 0 || has(offset, DIRECTORY_ENTRY)) return { start: 0, end };
    if (start < 0 || start > MAX_MARGIN || !has(start + offset, DIRECTORY_ENTRY)) continue;
    // Otherwise this is the end of a ZIP inside another, which was cut short.
    if (!read(0, start).includes(LOCAL_HEADER)) return { start, end };
  }
  return undefined;
}

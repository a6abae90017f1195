// Walks a tar in the ustar, pax, GNU or V7 form. The library's own parser takes a tar that is cut between files for whole.
import { isUtf8 } from "node:buffer";
import { Header } from "tar/header";
import { RsmirrorError } from "../../core/errors.js";
import { formatCount, quoted } from "../../core/text.js";
import type { Copies } from "./copies.js";
import { type Entry, refusal } from "./entry.js";
import { formatOf, TAR_BLOCK, unsupported } from "./formats.js";
import { type Member, SMALL_MEMBER } from "./member.js";

/** Of a long name or a pax header. */
const MAX_EXTENSION = 1 << 20;
/** A ZIP's names end here too. */
const MAX_NAME = 65_535;
const ZEROS = Buffer.alloc(TAR_BLOCK);
const REFUSED = new Map([
  ["Link", "a hard link"],
  ["SymbolicLink", "a symbolic link"],
  ["CharacterDevice", "a device"],
  ["BlockDevice", "a device"],
  ["FIFO", "a named pipe"],
]);
const FILES = ["File", "OldFile", "ContiguousFile"];
const FOLDERS = ["Directory", "GNUDumpDir", "TapeVolumeHeader"];
const PAX = ["ExtendedHeader", "OldExtendedHeader"];
const EXTENSIONS = [...PAX, "GlobalExtendedHeader", "NextFileHasLongPath", "NextFileHasLongLinkpath"];

const cutShort = (): RsmirrorError => refusal("it is not a whole tar; it has been cut short");
const damagedAt = (position: number): RsmirrorError =>
  refusal(`it is a damaged tar: the header at byte ${formatCount(position)} cannot be read`);

/** Takes bytes from a stream by count. */
class Cursor {
  position = 0;
  readonly #chunks;
  #rest: Buffer = Buffer.alloc(0);

  constructor(chunks: AsyncIterator<Buffer>) {
    this.#chunks = chunks;
  }

  /** Some bytes, and at most `length`. None at the end. */
  async #next(length: number): Promise<Buffer> {
    while (this.#rest.length === 0) {
      const { done, value } = await this.#chunks.next();
      if (done) break;
      this.#rest = value;
    }
    const bytes = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    this.position += bytes.length;
    return bytes;
  }

  /** Fewer only at the end. */
  async upTo(length: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let left = length; left > 0; ) {
      const part = await this.#next(left);
      if (part.length === length) return part;
      if (part.length === 0) break;
      parts.push(part);
      left -= part.length;
    }
    return Buffer.concat(parts);
  }

  async read(length: number): Promise<Buffer> {
    const bytes = await this.upTo(length);
    if (bytes.length < length) throw cutShort();
    return bytes;
  }

  async *until(end: number): AsyncGenerator<Buffer> {
    while (this.position < end) {
      const bytes = await this.#next(end - this.position);
      if (bytes.length === 0) throw cutShort();
      yield bytes;
    }
  }

  async skipTo(end: number): Promise<void> {
    while (this.position < end) if ((await this.#next(end - this.position)).length === 0) throw cutShort();
  }
}

/** A tar does not say how its names are encoded. */
function textOf(field: Buffer): string {
  const bytes = field.includes(0) ? field.subarray(0, field.indexOf(0)) : field;
  return bytes.toString(isUtf8(bytes) ? "utf8" : "latin1");
}

function nameIn(block: Buffer): string {
  const prefix = block.toString("latin1", 257, 263) === "ustar\0" ? textOf(block.subarray(345, 500)) : "";
  return (prefix && `${prefix}/`) + textOf(block.subarray(0, 100));
}

function headerIn(block: Buffer, position: number, { name }: Extended): Header {
  try {
    // A long name that is cut after a slash would make its file look like a folder.
    const header = new Header(block, 0, name === undefined ? undefined : { path: name });
    if (header.cksumValid) return header;
  } catch {
    // A number that is too large is damage too.
  }
  throw damagedAt(position);
}

/** What headers of their own say of the next file. */
interface Extended {
  name?: string;
  size?: number;
  sparse?: boolean;
}

/** Each record is "LENGTH KEY=VALUE\n", where the value may be any bytes. */
function readPax(data: Buffer, position: number, extended: Extended): void {
  for (let at = 0; at < data.length && data[at] !== 0; ) {
    const [lead = "", length, key = ""] = /^(\d+) ([^=]+)=/.exec(data.toString("latin1", at, at + 1024)) ?? [];
    const end = at + Number(length);
    if (!(end > at + lead.length) || data[end - 1] !== 0x0a) throw damagedAt(position);
    const value = textOf(data.subarray(at + lead.length, end - 1));
    if (key === "path" || key === "GNU.sparse.name") extended.name = value;
    if (key === "size") extended.size = Number(value);
    if (key.startsWith("GNU.sparse.")) extended.sparse = true;
    at = end;
  }
}

/** `home` is where a plain tar's first byte lies on disk, or else takes copies of its files. */
export async function* tarEntries(
  bytes: AsyncGenerator<Buffer>,
  home: Pick<Member, "file" | "offset"> | Copies,
): AsyncGenerator<Entry> {
  const cursor = new Cursor(bytes);
  const memberOf = async (size: number): Promise<Member> => {
    const { position } = cursor;
    if ("add" in home)
      return home.add(size, await cursor.read(Math.min(size, SMALL_MEMBER)), cursor.until(position + size));
    return { file: home.file, offset: home.offset + position, compressedSize: size, size, deflated: false };
  };
  let extended: Extended = {};
  let zeroBlocks = 0;
  try {
    for (;;) {
      const { position } = cursor;
      const block = await cursor.upTo(TAR_BLOCK);
      if (position === 0 && formatOf(block) !== "tar") throw unsupported("what is compressed in it is not a tar file");
      // Two blocks of zeros end a tar, and another may be joined to it.
      if (block.length < TAR_BLOCK && zeroBlocks >= 2) return;
      if (block.length < TAR_BLOCK) throw cutShort();
      if (block.equals(ZEROS)) {
        zeroBlocks++;
        continue;
      }
      if (zeroBlocks === 1) throw damagedAt(position - TAR_BLOCK);
      zeroBlocks = 0;
      const { type, size: declared = 0 } = headerIn(block, position, extended);
      const isExtension = EXTENSIONS.includes(type);
      const size = isExtension ? declared : (extended.size ?? declared);
      if (!Number.isSafeInteger(size) || size < 0 || (isExtension && size > MAX_EXTENSION)) throw damagedAt(position);
      const next = cursor.position + Math.ceil(size / TAR_BLOCK) * TAR_BLOCK;
      if (PAX.includes(type)) readPax(await cursor.read(size), position, extended);
      else if (type === "NextFileHasLongPath") extended.name = textOf(await cursor.read(size));
      else if (!isExtension) {
        const { name = nameIn(block), sparse = type === "SparseFile" } = extended;
        extended = {};
        if (name.length > MAX_NAME) throw new RsmirrorError("limit-exceeded", `the name ${quoted(name)} is too long`);
        if (sparse) throw refusal(`${quoted(name)} is a sparse file, which cannot be read`);
        if (FOLDERS.includes(type)) yield [name];
        else if (FILES.includes(type)) yield [name, await memberOf(size)];
        else throw refusal(`${quoted(name)} is ${REFUSED.get(type) ?? "no ordinary file"}`);
      }
      await cursor.skipTo(next);
    }
  } finally {
    await bytes.return(undefined);
  }
}

// LMDB's data file (version 2), read with plain reads. LMDB maps the file and trusts it, so that a damaged page ends the
// process with a signal; here it is an error.
import { closeSync, openSync, readSync } from "node:fs";
import { endianness } from "node:os";
import { RsmirrorError } from "../../core/errors.js";

/** The file holds the machine's own integers, and this is the only layout known here. */
export const LAYOUT_KNOWN = endianness() === "LE" && process.arch.endsWith("64");

const PAGE_HEADER = 24;
const NODE_HEADER = 8;
const META_LENGTH = 168;
const MAGIC = 0xbeefc0de;
const DATA_VERSION = 2;
const MAX_PAGE_SIZE = 65_536;
const [BRANCH, LEAF, OVERFLOW] = [1, 2, 4];
const BIG_DATA = 1;

export class Damage extends Error {}

/** How a meta page differs from those known here, if it is LMDB's all the same. Such a file is not damaged. */
function unknownLayout(meta: Buffer): string | undefined {
  if (meta.length < META_LENGTH) return undefined;
  if (meta.readUInt32LE(PAGE_HEADER) === MAGIC) {
    const [version, pageSize] = [meta.readUInt16LE(28), meta.readUInt32LE(48)];
    if (version !== DATA_VERSION)
      return `has LMDB data version ${version}, and this rsmirror reads version ${DATA_VERSION}`;
    if (pageSize <= MAX_PAGE_SIZE || !Number.isInteger(Math.log2(pageSize))) return undefined;
    return `has LMDB pages of ${pageSize} bytes, and this rsmirror reads up to ${MAX_PAGE_SIZE}`;
  }
  // The magic number follows the page header, whose length depends on LMDB's version and the machine's word size.
  for (let at = 8; at <= 64; at += 4) {
    if (meta.readUInt32LE(at) === MAGIC || meta.readUInt32BE(at) === MAGIC) {
      return "has the page layout of another version of LMDB, or of another kind of machine";
    }
  }
  return undefined;
}

/** A B-tree. Its leaves are at `depth`, which is 0 when it is empty. */
export interface TreeRoot {
  page: number;
  depth: number;
  entries: number;
}

/** The roots that one commit wrote. Their pages stay as they are at least until the next commit has ended. */
export interface Head {
  /** The tree whose values are the roots of the tables. */
  catalog: TreeRoot;
  free: TreeRoot;
}

const u48 = (bytes: Buffer, at: number): number => bytes.readUIntLE(at, 6);

export function treeRoot(bytes: Buffer, at = 0): TreeRoot {
  if (bytes.length < at + 48) throw new Damage("the root of a table is cut short");
  return { depth: bytes.readUInt16LE(at + 6), entries: u48(bytes, at + 32), page: u48(bytes, at + 40) };
}

/** A branch or a leaf: keys in order, each with a child page or a value. */
export class Page {
  readonly count: number;
  readonly #bytes;

  constructor(bytes: Buffer, number: number, leaf: boolean) {
    this.#bytes = bytes;
    this.count = bytes.readUInt16LE(20) >> 1;
    let sound = (bytes.readUInt16LE(18) & 0xff) === (leaf ? LEAF : BRANCH) && this.count > 0;
    sound &&= PAGE_HEADER + 2 * this.count <= bytes.length;
    for (let index = 0; sound && index < this.count; index++) {
      const node = this.#node(index);
      const end = this.#keyEnd(node) + (!leaf ? 0 : this.#u16(node + 4) & BIG_DATA ? 8 : this.#size(node));
      sound = node >= PAGE_HEADER + 2 * this.count && end <= bytes.length && (!leaf || this.#u16(node + 6) > 0);
    }
    if (!sound) throw new Damage(`page ${number} is damaged`);
  }

  key(index: number): Buffer {
    const node = this.#node(index);
    return this.#bytes.subarray(node + NODE_HEADER, this.#keyEnd(node));
  }

  /** Negative if the key at `index` sorts before `key`. */
  compare(index: number, key: Buffer): number {
    const node = this.#node(index);
    const length = this.#u16(node + 6);
    for (let at = 0, end = Math.min(length, key.length); at < end; at++) {
      const difference = (this.#bytes[node + NODE_HEADER + at] as number) - (key[at] as number);
      if (difference !== 0) return difference;
    }
    return length - key.length;
  }

  /** How many keys sort before `key`, or with `orEqual` not after it. The first `skip` keys are counted without being compared. */
  rank(key: Buffer, orEqual: boolean, skip = 0): number {
    let [low, high] = [skip, this.count];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.compare(middle, key) < Number(orEqual)) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  child(index: number): number {
    return u48(this.#bytes, this.#node(index));
  }

  value(index: number, file: PageFile): Buffer {
    const node = this.#node(index);
    const start = this.#keyEnd(node);
    if (this.#u16(node + 4) & BIG_DATA) return file.overflow(u48(this.#bytes, start), this.#size(node));
    return this.#bytes.subarray(start, start + this.#size(node));
  }

  /** Past the end of the page this gives 0, where Buffer's own methods would throw. */
  #u16(at: number): number {
    return (this.#bytes[at] as number) | ((this.#bytes[at + 1] as number) << 8);
  }

  #node(index: number): number {
    return PAGE_HEADER + this.#u16(PAGE_HEADER + 2 * index);
  }

  #keyEnd(node: number): number {
    return node + NODE_HEADER + this.#u16(node + 6);
  }

  #size(node: number): number {
    return this.#u16(node) + this.#u16(node + 2) * 65_536;
  }
}

export class PageFile {
  /** Counts the reads of pages, so that a caller can tell whether there has been one. */
  reads = 0;
  readonly #path;
  readonly #descriptor;
  #pageSize = 0;
  #metas: Buffer = Buffer.alloc(0);
  #latest: Buffer = Buffer.alloc(0);

  constructor(path: string) {
    this.#path = path;
    this.#descriptor = openSync(path, "r");
  }

  /** Whether there has been a commit since the last call of `head`. */
  moved(): boolean {
    const length = readSync(this.#descriptor, this.#latest, 0, this.#latest.length, 0);
    return length !== this.#metas.length || this.#latest.compare(this.#metas, 0, length, 0, length) !== 0;
  }

  /** Undefined for an empty file, which is how LMDB begins. */
  head(): Head | undefined {
    const first = this.#read(0, META_LENGTH);
    const size = first.length === META_LENGTH ? first.readUInt32LE(48) : 0;
    this.#pageSize = size >= 512 && size <= MAX_PAGE_SIZE ? size : 0;
    this.#latest = Buffer.alloc(this.#pageSize + META_LENGTH);
    this.#metas = this.#pageSize ? this.#read(0, this.#latest.length) : first;
    if (first.length === 0) return undefined;
    const [a, b] = [this.#metas, this.#metas.subarray(this.#pageSize)];
    const unknown = unknownLayout(a) ?? unknownLayout(b);
    if (unknown) {
      const advice = "Nothing was changed. Open it with the release, and on the kind of machine, that wrote it.";
      throw new RsmirrorError("state-unsupported", `${this.#path} ${unknown}. ${advice}`);
    }
    const isMeta = (meta: Buffer): boolean => meta.length >= META_LENGTH && meta.readUInt32LE(PAGE_HEADER) === MAGIC;
    if (!this.#pageSize || !isMeta(a) || !isMeta(b)) throw new Damage("it does not begin like an LMDB file");
    const newest = u48(a, 152) >= u48(b, 152) ? a : b;
    return { free: treeRoot(newest, 48), catalog: treeRoot(newest, 96) };
  }

  page(number: number, leaf: boolean): Page {
    return new Page(this.#pages(number, this.#pageSize), number, leaf);
  }

  overflow(number: number, length: number): Buffer {
    const header = this.#pages(number, PAGE_HEADER);
    if (!(header.readUInt16LE(18) & OVERFLOW) || header.readUInt32LE(20) * this.#pageSize < PAGE_HEADER + length) {
      throw new Damage(`page ${number} is damaged`);
    }
    return this.#pages(number, PAGE_HEADER + length).subarray(PAGE_HEADER);
  }

  /** Every leaf of a tree, in order. */
  *leaves({ page: number, depth }: Omit<TreeRoot, "entries">): Generator<Page> {
    if (depth === 0) return;
    const page = this.page(number, depth === 1);
    if (depth === 1) yield page;
    else
      for (let index = 0; index < page.count; index++)
        yield* this.leaves({ page: page.child(index), depth: depth - 1 });
  }

  tables({ catalog }: Head): Map<string, TreeRoot> {
    const tables = new Map<string, TreeRoot>();
    for (const leaf of this.leaves(catalog)) {
      for (let index = 0; index < leaf.count; index++) {
        tables.set(leaf.key(index).toString().replace(/\0$/, ""), treeRoot(leaf.value(index, this)));
      }
    }
    return tables;
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  #pages(number: number, length: number): Buffer {
    this.reads++;
    const position = number * this.#pageSize;
    const bytes = Number.isSafeInteger(position + length) ? this.#read(position, length) : undefined;
    if (bytes?.length !== length) throw new Damage(`page ${number} lies past the end of the file`);
    if (u48(bytes, 0) !== number) throw new Damage(`page ${number} is damaged`);
    return bytes;
  }

  #read(position: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, readSync(this.#descriptor, bytes, 0, length, position));
  }
}

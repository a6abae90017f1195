// A compressed tar can only be read from its start, so its files are copied to where each can be read by itself.
import { closeSync, mkdirSync, openSync, rmSync, writeFileSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { createDeflateRaw, deflateRawSync } from "node:zlib";
import { formatOf } from "./formats.js";
import { type Member, SMALL_MEMBER } from "./member.js";

const FASTEST = { level: 1 };
const SAMPLE = 16_384;
/** Below this, deflating costs much and saves little. */
const TINY = 256;

/** Most of what repositories hold is compressed already. A ZIP must lie as it is, to be opened where it lies. */
function isWorthDeflating(start: Buffer, size: number): boolean {
  if (size < TINY || formatOf(start) !== undefined) return false;
  if (size <= SAMPLE) return true;
  const sample = start.subarray(0, SAMPLE);
  return deflateRawSync(sample, FASTEST).length < 0.9 * sample.length;
}

interface CopyFile {
  path: string;
  descriptor: number;
  length: number;
}

function append(file: CopyFile, bytes: Buffer): void {
  writeFileSync(file.descriptor, bytes);
  file.length += bytes.length;
}

/** Small members share a file. A large one has its own, so that it can be removed alone. */
export class Copies {
  readonly #folder;
  #shared: CopyFile | undefined;
  #count = 0;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** `start` is the first SMALL_MEMBER bytes, or all. Without it, the copy is never deflated. */
  async add(size: number, start: Buffer | undefined, rest: AsyncIterable<Buffer>): Promise<Member> {
    const deflated = start !== undefined && isWorthDeflating(start, size);
    if (start?.length === size) {
      this.#shared ??= this.#create();
      const { path: file, length: offset } = this.#shared;
      const data = deflated ? deflateRawSync(start, { ...FASTEST, chunkSize: Math.min(size + 64, 65_536) }) : start;
      append(this.#shared, data);
      return { file, offset, compressedSize: data.length, size, deflated };
    }
    const file = this.#create();
    async function* all(): AsyncGenerator<Buffer> {
      if (start) yield start;
      yield* rest;
    }
    const write = async (chunks: AsyncIterable<Buffer>): Promise<void> => {
      for await (const chunk of chunks) append(file, chunk);
    };
    try {
      await (deflated ? pipeline(all, createDeflateRaw({ ...FASTEST, chunkSize: 65_536 }), write) : write(all()));
    } finally {
      closeSync(file.descriptor);
    }
    return { file: file.path, offset: 0, compressedSize: file.length, size, deflated };
  }

  /** Frees the space of a member that will not be read again, if it has a file to itself. */
  remove({ file, offset, size, crc }: Member): void {
    const alone = offset === 0 && crc === undefined && size > SMALL_MEMBER;
    if (alone && file.startsWith(`${this.#folder}/`)) rmSync(file);
  }

  close(): void {
    if (this.#shared) closeSync(this.#shared.descriptor);
    this.#shared = undefined;
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #create(): CopyFile {
    mkdirSync(this.#folder, { recursive: true });
    const path = `${this.#folder}/${++this.#count}`;
    return { path, descriptor: openSync(path, "wx"), length: 0 };
  }
}

import {
  closeSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { unlink } from "node:fs/promises";
import { uptime } from "node:os";
import { dirname } from "node:path";
import { digestOf } from "../../core/hashes.js";
import { DAY } from "../../core/time.js";
import { peek } from "../tree/files.js";

const KEPT_FOR = 14 * DAY;
/** Most downloads are over sooner, and need no note. A process that is killed loses no more than this of each. */
const NOTED_AFTER = 500;

/** Describes the download that a partial file belongs to. */
export interface PartNote {
  /** Where they came from, and what was listed for them. */
  subject: string;
  /** For If-Range. */
  validator?: string;
  total?: number;
}

/** What is needed of an open mirror. */
type Mirror = { temporaries: string };

function directoryOf(mirror: Mirror): string {
  return `${dirname(mirror.temporaries)}/partial`;
}

function bootTime(): number {
  return Date.now() - uptime() * 1000;
}

/** Most are not there, and for those `rmSync` alone would make and catch an error. */
function remove(path: string): void {
  if (peek(path)) rmSync(path, { force: true, recursive: true });
}

/** The beginning of a large download, and any ranges from further on. They outlive the run that began them. */
export class Part {
  readonly path: string;
  #unwritten: { note: PartNote; timer: NodeJS.Timeout } | undefined;

  constructor(mirror: Mirror, source: number, url: string) {
    this.path = `${directoryOf(mirror)}/${source}-${digestOf(url)}`;
  }

  get size(): number {
    return peek(this.path)?.size ?? 0;
  }

  /** The bytes were never synced, so `intact` is false if the machine has been restarted since. */
  recall(): (PartNote & { intact: boolean }) | undefined {
    if (this.size === 0) return undefined;
    try {
      const { booted, ...note } = JSON.parse(readFileSync(`${this.path}.json`, "utf8"));
      return { ...note, intact: Math.abs(booted - bootTime()) < 10_000 };
    } catch {
      return undefined;
    }
  }

  /** It is kept by itself after a moment, unless it has been moved or dropped by then. */
  begin(note: PartNote): void {
    mkdirSync(dirname(this.path), { recursive: true });
    this.drop();
    this.#unwritten = { note, timer: setTimeout(() => this.keep(), NOTED_AFTER) };
  }

  /** Lets another attempt find it. */
  keep(): void {
    const note = this.#takeUnwritten();
    try {
      if (note) writeFileSync(`${this.path}.json`, JSON.stringify({ ...note, booted: bootTime() }));
    } catch {
      // The download itself will meet a fault of the disk. Without its note it only starts from the beginning.
    }
  }

  /** From the beginning of the download, or else from the range at `start`. */
  read(position: number, length: number, start?: number): Buffer {
    const descriptor = openSync(start === undefined ? this.path : this.rangePath(start), "r");
    try {
      const bytes = Buffer.alloc(length);
      return bytes.subarray(0, readSync(descriptor, bytes, 0, length, position));
    } finally {
      closeSync(descriptor);
    }
  }

  /** A range is a file that is named for its start and only ever appended to, so its size says what it holds. */
  rangePath(start: number): string {
    return `${this.#rangeDirectory}/${start}`;
  }

  /** Makes way for a range, and returns its path. */
  newRange(start: number): string {
    mkdirSync(this.#rangeDirectory, { recursive: true });
    return this.rangePath(start);
  }

  /** In order. */
  ranges(): { start: number; length: number }[] {
    const starts = peek(this.#rangeDirectory) ? readdirSync(this.#rangeDirectory).map(Number) : [];
    return starts
      .filter(Number.isSafeInteger)
      .sort((a, b) => a - b)
      .map((start) => ({ start, length: peek(this.rangePath(start))?.size ?? 0 }));
  }

  /** For a download that is whole, and has no ranges left. */
  async moveTo(path: string): Promise<void> {
    renameSync(this.path, path);
    if (this.#takeUnwritten()) return;
    // Not on this thread, as it waits while a commit syncs the disk. A note that stays is removed with the next run.
    await unlink(`${this.path}.json`).catch(() => {});
  }

  dropRanges(): void {
    remove(this.#rangeDirectory);
  }

  drop(): void {
    this.#takeUnwritten();
    this.dropRanges();
    for (const path of [this.path, `${this.path}.json`]) remove(path);
  }

  #takeUnwritten(): PartNote | undefined {
    const { note, timer } = this.#unwritten ?? {};
    clearTimeout(timer);
    this.#unwritten = undefined;
    return note;
  }

  get #rangeDirectory(): string {
    return `${this.path}.ranges`;
  }
}

/** Removes the parts that have waited too long, and all those of a source that has nothing left to fetch. */
export function dropParts(mirror: Mirror, finishedSource?: number): void {
  const directory = directoryOf(mirror);
  for (const name of peek(directory) ? readdirSync(directory) : []) {
    const age = Date.now() - (peek(`${directory}/${name}`)?.ctimeMs ?? 0);
    if (age > KEPT_FOR || name.startsWith(`${finishedSource}-`))
      rmSync(`${directory}/${name}`, { force: true, recursive: true });
  }
}

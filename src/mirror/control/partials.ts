import { closeSync, mkdirSync, openSync, readdirSync, readFileSync, readSync, rmSync, writeFileSync } from "node:fs";
import { uptime } from "node:os";
import { dirname } from "node:path";
import { digestOf } from "../../core/hashes.js";
import { DAY } from "../../core/time.js";
import { peek } from "../tree/files.js";

const KEPT_FOR = 14 * DAY;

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

/** The beginning of a large download, which outlives the run that began it. */
export class Part {
  readonly path: string;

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

  begin(note: PartNote): void {
    mkdirSync(dirname(this.path), { recursive: true });
    rmSync(this.path, { force: true });
    writeFileSync(`${this.path}.json`, JSON.stringify({ ...note, booted: bootTime() }));
  }

  read(position: number, length: number): Buffer {
    const descriptor = openSync(this.path, "r");
    try {
      const bytes = Buffer.alloc(length);
      return bytes.subarray(0, readSync(descriptor, bytes, 0, length, position));
    } finally {
      closeSync(descriptor);
    }
  }

  drop(): void {
    for (const path of [this.path, `${this.path}.json`]) rmSync(path, { force: true });
  }
}

/** Removes the parts that have waited too long, and all those of a source that has nothing left to fetch. */
export function dropParts(mirror: Mirror, finishedSource?: number): void {
  const directory = directoryOf(mirror);
  for (const name of peek(directory) ? readdirSync(directory) : []) {
    const age = Date.now() - (peek(`${directory}/${name}`)?.ctimeMs ?? 0);
    if (age > KEPT_FOR || name.startsWith(`${finishedSource}-`)) rmSync(`${directory}/${name}`, { force: true });
  }
}

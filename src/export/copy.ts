// One file on its way out: read once, checked against its record, and written as it is read.

import { rmSync } from "node:fs";
import type { Code } from "../core/codes.js";
import { errorCode, errorMessage, isFileFault } from "../core/errors.js";
import { algorithmsOf, formatHashes, type HashAlgorithm, type Measured, sameHashes } from "../core/hashes.js";
import type { Mirror } from "../mirror/mirror.js";
import type { VersionContent } from "../mirror/state/versions.js";
import { peek, Tree } from "../mirror/tree/files.js";
import type { Snapshot, SnapshotFile } from "./snapshot.js";

export type Copied = { sha256: string; content: VersionContent; temporary?: string };
export type Fault = { code: Code; message: string };

/** A sync may move a file between a look and the read: into the trash, and on to the kept versions. */
const LOOKS = 3;
const NOT_KEPT: Fault = {
  code: "not-kept",
  message: "this version is no longer kept. Export a later time, or --exclude it",
};
const NO_HASH: Fault = {
  code: "no-hash",
  message:
    "no hash was recorded for this version, so it cannot be checked. Run an audit with versions kept, which records one",
};

export class Copier {
  readonly #mirror;
  readonly #snapshot;
  readonly #tree;
  readonly #more: HashAlgorithm[];

  /** `more` are the algorithms that are wanted besides those on record. */
  constructor(mirror: Mirror, snapshot: Snapshot, more: HashAlgorithm[]) {
    this.#mirror = mirror;
    this.#snapshot = snapshot;
    this.#tree = new Tree(mirror.root);
    this.#more = more;
  }

  /** What an earlier run left at `path`, if it is this version, whole. */
  async recognise({ content }: SnapshotFile, path: string): Promise<Copied | undefined> {
    if (!content || peek(path)?.size !== content.length) return undefined;
    const outcome = await this.#read(path, content);
    return "code" in outcome ? undefined : outcome;
  }

  async copy(file: SnapshotFile, temporary: string): Promise<Copied | Fault> {
    const { content, current } = file;
    if (!content) return this.#snapshot.placesOf(file).length > 0 ? NO_HASH : NOT_KEPT;
    const tried = new Set<string>();
    let fault: Fault = NOT_KEPT;
    for (let look = current ? 0 : 1; look <= LOOKS; look++) {
      const places = look === 0 ? [file.path] : this.#snapshot.placesOf(file);
      if (places.length === 0) fault = NOT_KEPT;
      for (const place of places.filter((place) => !tried.has(place))) {
        tried.add(place);
        const outcome: Copied | Fault = this.#tree.reaches(place)
          ? await this.#read(`${this.#mirror.root}/${place}`, content, temporary)
          : { code: "missing", message: "is missing" };
        if (!("code" in outcome)) return outcome;
        rmSync(temporary, { force: true });
        fault = { ...outcome, message: `${place} ${outcome.message}` };
      }
    }
    return fault;
  }

  async #read(path: string, content: VersionContent, temporary?: string): Promise<Copied | Fault> {
    const algorithms = [...new Set([...algorithmsOf(content.hashes), ...this.#more])];
    const copy = temporary === undefined ? undefined : { path: temporary, mtime: content.mtime };
    let found: Measured;
    try {
      found = await this.#mirror.workers.run("hashFile", { path, algorithms, copy }, content.length);
    } catch (error) {
      if (!isFileFault(error)) throw error;
      if (/^(ENOENT|ENOTDIR)$/.test(errorCode(error) ?? "")) return { code: "missing", message: "is missing" };
      return { code: "unreadable", message: `cannot be read (${errorMessage(error)})` };
    }
    if (found.length === content.length && sameHashes(content.hashes, found.hashes))
      return { sha256: found.hashes["sha-256"] ?? "", content, temporary };
    return { code: "corrupt", message: `is damaged: its bytes do not have ${formatHashes(content.hashes)}` };
  }
}

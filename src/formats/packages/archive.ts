// A downloaded package of any format, with those inside it. Names serve only to look members up, never as paths on disk.

import { statSync } from "node:fs";
import type { Code } from "../../core/codes.js";
import { RsmirrorError, survivable, throwIfAborted } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { decodeLeniently } from "../../core/url.js";
import type { Archive, Placement } from "../../core/vocabulary.js";
import { Copies } from "./copies.js";
import { gunzip, unxz } from "./decompress.js";
import { type Entry, Inflation, refusal } from "./entry.js";
import { checkStart, formatOf, hasPackageName } from "./formats.js";
import {
  damaged,
  dataStart,
  firstBytes,
  type Member,
  type MemberRow,
  memberOf,
  rowOf,
  streamMember,
} from "./member.js";
import { nameAt, normalName, placementOf } from "./names.js";

/** Names are stored this many at a time, or as many as have this many characters. */
const BATCH = { names: 2000, characters: 1 << 20 };

/** Where the directory of a package is kept, as it may have millions of entries. Keys have no backslash. */
export interface Directory {
  /** Returns a key that it has been given before, if there is one. */
  add(rows: [key: string, value: unknown][]): Promise<string | undefined>;
  get(key: string): unknown;
  /** The numbers of the files that are accounted for. */
  claimed: { has(id: number): boolean; add(id: number): void };
}

/** Files are numbered through all packages of a download. A member whose `file` is empty lies in the download. */
type FileRow = [id: number, memberOrFault: MemberRow | string];
type NamesRow = [firstId: number, names: string[]];
/** What came of opening a file as a package: its number, a fault, or that it is none. */
type InnerRow = number | { code: Code; message: string } | false;

/** It sorts before the keys of files, so that those of a sorted package are each added at the directory's end. */
function namesKey(archive: number, page: number): string {
  return `#names ${archive} ${page}`;
}

export class PackageReader {
  readonly #path;
  readonly #directory;
  readonly #copies;
  readonly #signal;
  readonly #size;
  readonly #inflated;
  readonly #given;
  #files = 0;
  #packages = 0;

  /** `folder` is for copies. It is made when needed, and removed on closing. */
  constructor(path: string, folder: string, directory: Directory, signal?: AbortSignal) {
    this.#path = path;
    this.#directory = directory;
    this.#copies = new Copies(folder);
    this.#signal = signal;
    this.#size = statSync(path).size;
    this.#inflated = new Inflation(this.#size);
    this.#given = new Inflation(this.#size);
  }

  /** Reads the whole directory, and refuses a package that no honest writer would make. */
  async open(): Promise<Archive> {
    const whole = { file: this.#path, offset: 0, compressedSize: this.#size, size: this.#size, deflated: false };
    return this.#archive(await this.#index(whole, await firstBytes(whole)));
  }

  /** Finds a member that is about to be read. Undefined if there is none; throws if it cannot be read. */
  take(path: string, placement?: Placement): Member | undefined {
    const row = this.#find(path, placement);
    const member = row && this.#memberOf(row);
    // A manifest can name one member any number of times. Twice the limit leaves room to read the manifest again.
    this.#given.add((member?.size ?? 0) / 2);
    return member;
  }

  close(): void {
    this.#copies.close();
  }

  #archive(number: number): Archive {
    const asNamed = { archive: number, folder: "", prefix: "" };
    return {
      top: asNamed,
      unclaimed: () => this.#unclaimed(number),
      has: (name) => this.#row(number, name) !== undefined,
      place: (paths, folder) => placementOf(paths, { ...asNamed, folder }, (path, at) => !!this.#find(path, at)),
      claim: (path, placement = asNamed) => {
        const [id] = this.#find(path, placement) ?? [];
        if (id !== undefined) this.#directory.claimed.add(id);
      },
      read: (path, placement = asNamed) => {
        const member = this.take(path, placement);
        return member && streamMember(member);
      },
      inner: (name) => this.#inner(name, this.#row(number, name) as FileRow),
    };
  }

  #row(archive: number, name: string): FileRow | undefined {
    return this.#directory.get(`${archive}/${name}`) as FileRow | undefined;
  }

  #find(path: string, placement?: Placement): FileRow | undefined {
    const archive = placement?.archive ?? 0;
    return this.#row(archive, nameAt(path, placement)) ?? this.#row(archive, nameAt(decodeLeniently(path), placement));
  }

  #rowOf(id: number, member: Member | string): FileRow {
    if (typeof member === "string") return [id, member];
    const row = rowOf(member);
    if (member.file === this.#path) row[0] = "";
    return [id, row];
  }

  #memberOf([, row]: FileRow): Member {
    if (typeof row === "string") throw damaged(row);
    const member = memberOf(row);
    member.file ||= this.#path;
    return member;
  }

  *#unclaimed(archive: number): Generator<string> {
    for (let page = 0; ; page++) {
      const row = this.#directory.get(namesKey(archive, page)) as NamesRow | undefined;
      if (!row) return;
      for (const [index, name] of row[1].entries()) if (!this.#directory.claimed.has(row[0] + index)) yield name;
    }
  }

  /** A manifest may be read more than once, but a package is opened only once. */
  async #inner(name: string, row: FileRow): Promise<Archive | undefined> {
    throwIfAborted(this.#signal);
    const key = `inner ${row[0]}`;
    let inner = this.#directory.get(key) as InnerRow | undefined;
    if (inner === undefined) {
      // The name counts too, so that a package whose first bytes are damaged is not taken for any other file.
      let evident = hasPackageName(name);
      try {
        const member = this.#memberOf(row);
        const start = await firstBytes(member);
        const format = formatOf(start);
        if (!evident && format === undefined) return undefined;
        evident ||= format === "ZIP" || format === "tar";
        inner = await this.#index(member, start);
      } catch (error) {
        const { code, message } = survivable(error);
        if (!evident && code === "member-damaged") return undefined;
        inner = !evident && code === "unsupported-format" ? false : { code, message };
      }
      await this.#directory.add([[key, inner]]);
    }
    if (typeof inner === "object") throw new RsmirrorError(inner.code, inner.message);
    return inner === false ? undefined : this.#archive(inner);
  }

  /** Stores the directory of a package, and resolves to the package's number. */
  async #index(source: Member, start: Buffer): Promise<number> {
    const archive = this.#packages++;
    let rows: [string, FileRow][] = [];
    let [page, characters] = [0, 0];
    const nameIn = (key: string): string => key.slice(key.indexOf("/") + 1);
    const flush = async (): Promise<void> => {
      const names: NamesRow = [this.#files - rows.length, rows.map(([key]) => nameIn(key))];
      const repeated = await this.#directory.add([...rows, [namesKey(archive, page++), names]]);
      if (repeated !== undefined) throw refusal(`it has more than one file named ${quoted(nameIn(repeated))}`);
      [rows, characters] = [[], 0];
    };
    for await (const [written, member] of this.#entries(source, start)) {
      const name = normalName(written);
      if (/(^|\/)\.\.(\/|$)/.test(name)) throw refusal(`the name ${quoted(name)} climbs out of the package`);
      if (member === undefined || name === "" || name.endsWith("/")) continue;
      rows.push([`${archive}/${name}`, this.#rowOf(this.#files++, member)]);
      characters += name.length;
      if (rows.length >= BATCH.names || characters >= BATCH.characters) await flush();
    }
    await flush();
    return archive;
  }

  async *#entries(source: Member, start: Buffer): AsyncGenerator<Entry> {
    checkStart(start);
    const format = formatOf(start) ?? "ZIP";
    const bytes = this.#watched(streamMember(source));
    if (format === "ZIP") {
      const { zipEntries } = await import("./zip.js");
      const stored = source.deflated ? await this.#copies.add(source.size, undefined, bytes) : source;
      return yield* zipEntries(stored, this.#inflated);
    }
    const { tarEntries } = await import("./tar.js");
    if (format === "tar")
      return yield* tarEntries(bytes, source.deflated ? this.#copies : { ...source, offset: dataStart(source) });
    yield* tarEntries(this.#watched(format === "xz" ? unxz(bytes) : gunzip(bytes), this.#inflated), this.#copies);
    this.#copies.remove(source);
  }

  async *#watched(chunks: AsyncIterable<Buffer>, inflation?: Inflation): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      throwIfAborted(this.#signal);
      inflation?.add(chunk.length);
      yield chunk;
    }
  }
}

// The earlier versions of resources. A current version has no row here, so a file that is only created costs nothing.
import type { Content, Totals } from "./records.js";
import { type Key, keyOf, type Table, under } from "./table.js";

/** How long replaced and deleted files are kept, in milliseconds. */
export type Retention = number | "forever";

export type VersionContent = Pick<
  Content,
  "length" | "hashes" | "mtime" | "lastmod" | "type" | "ownHash" | "vouched" | "advertised"
>;

/** Where the bytes of a version went when it ended. With none of these fields, they were gone by then. */
export interface Whereabouts {
  /** The name of its directory, in the trash or among the kept versions. */
  batch?: string;
  /** Its path there, if it had to be shortened. */
  stored?: string;
  /** The bytes stayed in the tree, as the next version of this URL or of another one. */
  sameAs?: string;
}

/** What a URL held between two rows of the journal. This is stored format. */
export interface VersionRecord extends Whereabouts {
  url: string;
  path: string;
  source: number;
  sets?: number[];
  /** The row that began it, and its time. Missing if the journal had lost that row. */
  fromSeq?: number;
  from?: number;
  /** The row that ended it, its time, and what it says. */
  seq: number;
  until: number;
  change: "updated" | "deleted";
  /** Missing for a version that ended under a release which recorded none. */
  content?: VersionContent;
  /** When an audit took the hash in `content`, if none was recorded while the version was current. */
  hashed?: number;
  /** When the kept bytes were last read and found right. */
  verified?: number;
}

type OpenTable = <K extends Key, V>(name: string) => Table<K, V>;

export class Versions {
  readonly records: Table<[url: string, seq: number], VersionRecord>;
  /** What each batch of kept versions holds. The names begin with a time, so the oldest is first. */
  readonly keptBatches: Table<string, Totals>;
  /** The same for batches in the trash, where it is known without a look at the disk. */
  readonly trashBatches: Table<string, Totals>;
  readonly #byBatch: Table<[batch: string, seq: number], string>;

  constructor(open: OpenTable) {
    this.records = open("versions");
    this.keptBatches = open("kept-batches");
    this.trashBatches = open("trash-batches");
    this.#byBatch = open("versions-by-batch");
  }

  /** Oldest first. */
  of(url: string): Iterable<VersionRecord> {
    return this.records.values(under(keyOf(url)));
  }

  /** The first version of a URL that ended after row `seq`. */
  after(url: string, seq: number): VersionRecord | undefined {
    return this.records.first({ ...under(keyOf(url)), start: [keyOf(url), seq + 1] });
  }

  *inBatch(batch: string): Generator<VersionRecord> {
    for (const [[, seq], key] of this.#byBatch.entries(under(batch))) {
      const version = this.records.get([key, seq]);
      if (version?.batch === batch) yield version;
    }
  }

  hasAnyIn(batch: string): boolean {
    return this.#byBatch.first(under(batch)) !== undefined;
  }

  put(version: VersionRecord): void {
    const key = keyOf(version.url);
    this.records.put([key, version.seq], version);
    if (version.batch !== undefined) this.#byBatch.put([version.batch, version.seq], key);
  }

  /** For a batch that has been emptied from the trash. Its versions stay on record. */
  forgetBatch(batch: string): void {
    this.trashBatches.remove(batch);
    this.#byBatch.removeAll(under(batch));
  }
}

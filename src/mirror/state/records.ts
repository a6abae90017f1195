// What the state holds. This is the stored format: add optional fields freely, and change nothing else without
// raising FORMAT and migrating.
import { digestOf, type Hashes } from "../../core/hashes.js";
import type { Relocation } from "../../core/relocation.js";
import type { Selection } from "../../core/selection.js";
import { parseDatetime } from "../../core/time.js";
import type {
  Advertised,
  CompoundItem,
  ItemDescription,
  ItemFile,
  Link,
  SourceMemory,
  Version,
} from "../../core/vocabulary.js";
import type { Validators } from "../../http/validators.js";

export const FORMAT = 3;

export interface SourceRecord extends SourceMemory {
  /** Sources and sets draw their ids from one counter. */
  id: number;
  /** What the configuration file calls it. */
  name?: string;
  /** The URL under which that file lists it, if it does, and the remembered options that came from the file. */
  configured?: { url?: string; options: string[] };
  selection: Selection;
  /** From URL prefixes to paths in the mirror. */
  map: Record<string, string>;
  allowHosts: string[];
  /** Whether it has been synchronized with credentials. They themselves are never stored. */
  credentials: boolean;
  /** Tells whether two sources were given the same ones. */
  credentialsCheck?: string;
  /** Whether the last were its own, from its table in the configuration file. */
  ownCredentials?: boolean;
  added: number;
  /** When a sync last left nothing undone. */
  inSyncAt?: number;
  /** Whether some resources may be marked `keptFor` this source. */
  keeps?: boolean;
  /** Whether bytes that do not match their listed hash or length are kept and flagged. */
  keepMismatched?: boolean;
  /** A mirrored page that links to a file, while links are not followed. */
  unfollowed?: { page: string; file: string };
  /** The failures that the user has accepted, each as CODE or CODE:GLOB. */
  tolerate?: string[];
  /** Where a permanent redirect has sent `url`. It is asked in its place, but is not trusted as `url` is. */
  movedTo?: string;
  /** How its URLs have changed, oldest first, and the URLs that the user had for it before. */
  moves?: Relocation[];
  formerUrls?: string[];
  /** `map`, and its prefixes as they are after those moves. */
  movedMap?: Record<string, string>;
  /** For a mirror of the past: the time, on the Source's clock, as of which it is held. */
  asOf?: number;
}

/** A set and its progress. Only `src/sync/plan/progress.ts` changes the fields from `position` on. */
export interface SetRecord {
  id: number;
  source: number;
  url: string;
  /** Set on the one set of a source that holds the files which its landing pages link to. */
  linkedFiles?: boolean;
  /** On the Source's clock: every change up to here is applied or on the retry list. */
  position?: number;
  /** On the Source's clock: changes before this are covered by the last baseline. */
  floor?: number;
  /** On our clock: when the last baseline was. */
  baselineAt?: number;
  /** On our clock: since when we wait for a listing that is newer than a gap in the changes. */
  baselineBy?: number;
  /** Why the next run must do a baseline, if it must. */
  baselineDue?: "selection" | "unfinished" | "moved";
  /** On the Source's clock: changes up to here were lost, and no listing has reached this time yet. */
  holeUntil?: number;
  /** Whether its changes have ever been readable. */
  followed?: boolean;
  /** On our clock: when a round last ended for it. A `changeId` holds only until then. */
  roundEnded?: number;
}

/** The bytes that are held for a resource. */
export interface Content {
  length: number;
  hashes: Hashes;
  /** True when the Source gave no hash, so that `hashes` is only our own. */
  ownHash?: boolean;
  /** True when no hash was listed, but the server sent one with the bytes. It is among `hashes`. */
  vouched?: boolean;
  /** What an audit has computed for bytes whose `hashes` are all weak. */
  sha256?: string;
  /** What an audit has computed beside another strong hash, as it takes less time to check. */
  blake2b?: string;
  /** From Content-Disposition. */
  filename?: string;
  /** The modification time that the file was given. */
  mtime: number;
  /** When the bytes were read and found right. `Verifications` knows whether they have been since. */
  verified: number;
  lastmod?: number;
  type?: string;
  links?: Link[];
  validators?: Validators;
  /** Present on bytes that were kept although they are not what the Source lists. */
  advertised?: Advertised;
  /** The `changeId` of each change that the bytes were fetched for. */
  changeIds?: string[];
}

/** The hashes on record for some bytes, except `blake2b`, which only audits use. */
export function recordedHashes({ hashes, sha256 }: Content): Hashes {
  return sha256 === undefined ? hashes : Object.assign({}, hashes, { "sha-256": sha256 });
}

/**
 * A compound item. A change of what is held writes at least one journal row with the item's id, and the rows of one
 * change follow each other. A deletion leaves the record, marked `deleted`.
 */
export interface ItemRecord extends ItemDescription {
  /** The content comes first. */
  files: ItemPart[];
  /** Files that it has no more, and that `--no-delete` keeps. */
  kept?: ItemPart[];
  /** Files that the user's selection has left out since they were collected. They stay until it takes them again. */
  released?: ItemPart[];
  /** The tombstone's time, as written. A deleted entry has no files. */
  deleted?: string;
  /** Deleted only in that a complete feed lacked it, so that it returns when it is listed again. */
  absent?: boolean;
}

export interface ItemPart extends Pick<ItemFile, "role" | "name" | "hreflang" | "isFormatOf" | "original"> {
  /** The `url` of its resource. */
  key: string;
  /** As the feed states it. */
  type?: string;
  inline?: boolean;
}

/**
 * What stands for the URL in the record of an entry's file: the URL that it was collected from, or for inline content
 * the entry's id, and a fragment. Entries may link the same URL, and each has a copy of its own.
 */
export function partKey(scope: string, id: string, { url = id, name }: ItemFile): string {
  return `${url}#${digestOf(JSON.stringify([scope, id, name]), 16)}`;
}

/** What users are shown for the `url` of a resource or of a journal row. */
export function shownUrl(key: string): string {
  return key.at(-17) === "#" ? key.slice(0, -17) : key;
}

/** The same for what is on the retry list, where the id of an entry stays as it is. */
export function shownUrlOf({ url, claims, event }: Retry): string {
  return event || claims.some(({ item }) => item) ? url : shownUrl(url);
}

export function isPartKey(key: string): boolean {
  return shownUrl(key) !== key;
}

export function timeOfItem({ deleted, updated }: ItemRecord): number {
  return parseDatetime(deleted ?? updated ?? "") ?? Number.NEGATIVE_INFINITY;
}

export interface Resource extends Content {
  id: number;
  /** For the file of a feed entry, its `partKey`. No other has a fragment. */
  url: string;
  /** Relative to the mirror, with `/` between names. */
  path: string;
  /** The sets that list it. Empty for a file that is held but no longer followed. */
  sets: number[];
  /** Its latest entry in the journal. */
  seq: number;
  /** The source that removed it, while `--no-delete` keeps it. */
  keptFor?: number;
  /** The URL of the set that it was in when the user stopped following it. */
  releasedFrom?: string;
}

/** The set of a claim on a file that is held without being in one. */
export const NO_SET = 0;

/** What one set asks for one item. */
export interface Claim {
  set: number;
  /**
   * `hold`: the set lists it. `deleted`: a change removed it. `absent`: a whole listing lacks it.
   * `released`: it is no longer selected, and stays without being followed.
   */
  kind: "hold" | "deleted" | "absent" | "released";
  /** The versions that would be right, best first. */
  versions: Version[];
  /** A change was announced, so an equal `lastmod` proves nothing. */
  announced?: boolean;
  /** It repeats a change that was applied before, so a dump may be older than what we hold. */
  applied?: boolean;
  /** The `lastmod` of the announced change is also its time. */
  dated?: boolean;
  /** Identifies that change where there is no hash, so that a run which resumes can tell that it has been applied. */
  changeId?: string;
  /** The documents leave it open whether, or in which version, the resource exists: ask the resource itself. */
  doubt?: boolean;
  /** The file is missing or damaged, whatever the record says. */
  repair?: boolean;
  /** Its landing page is to be read: as the item has changed, as the user has asked, or as it is the page's turn. */
  visit?: "changed" | "asked" | "turn";
  /** Whichever version we hold will do. */
  anyVersion?: boolean;
  /** For a compound item, whose id then stands for the URL: the state to bring it to. */
  item?: CompoundItem;
}

export interface Retry {
  url: string;
  claims: Claim[];
  code: string;
  message: string;
  /** In how many runs it has failed, and when it first did. */
  attempts: number;
  since: number;
  /** When it was last asked for, as opposed to being passed over with its host. */
  asked?: number;
  /** Whether the user has accepted this failure, and how many runs have passed it over since it was last asked for. */
  tolerated?: boolean;
  skipped?: number;
  /** Format 1 has a compound item here, and not in its claim. */
  event?: CompoundItem;
}

export interface JournalRecord {
  time: number;
  change: "created" | "updated" | "deleted";
  url: string;
  path: string;
  source: number;
  /** The id of the feed entry whose change this is a part of. */
  entry?: string;
}

export interface RunRecord {
  command: "sync" | "audit" | "forget";
  started: number;
  /** Missing while it runs, and for good if it was killed. */
  ended?: number;
  ok?: boolean;
  /** The numbers of its result, under their names there. */
  counts?: Record<string, number>;
  error?: { code: string; message: string };
}

export interface Totals {
  files: number;
  bytes: number;
}

// What a protocol tells the engine. Times are milliseconds since 1970 on the Source's clock.
import type { Code } from "./codes.js";
import type { Hashes } from "./hashes.js";
import type { Failure } from "./reporter.js";

/** A typed link to a related resource. */
export interface Link {
  /** In lower case, unless it is a URI. */
  rel: string;
  href: string;
  type?: string;
  hashes?: Hashes;
  length?: number;
  /** Among links of one relation, the lowest comes first. */
  pri?: number;
  /** Where the target is inside a package. */
  path?: string;
}

/** What a Source says about one state of a resource. */
export interface Version {
  hashes: Hashes;
  length?: number;
  lastmod?: number;
  type?: string;
  /** The Content-Encoding that the resource is meant to have. */
  encoding?: string;
  links?: Link[];
  /** Where it has a patch: the versions announced just before it, oldest first, whose patches lead up to it. */
  earlier?: Version[];
  /** Set on a stand-in for a version whose bytes never match: what the Source lists for them. */
  advertised?: Advertised;
  /** Where to fetch it, if that is not the URL that it is known by. */
  href?: string;
  /** The Accept header that gets it. */
  accept?: string;
  /** The bytes themselves, in Base64, where the document holds them. */
  inline?: string;
  /** Set where `hashes` are our own, of the inline bytes. They tell versions apart, but the Source vouches for none. */
  ownHash?: boolean;
  /** Set where a list gives only the date. The links come with the bytes. */
  dateOnly?: boolean;
  /** An http URL that is never requested. The file gets that URL's path in the mirror, and not its own. */
  name?: string;
}

export interface Advertised {
  hashes: Hashes;
  length?: number;
}

export const PATCH_RELATION = "http://www.openarchives.org/rs/terms/patch";

/** An item of one file. */
export interface Listed {
  url: string;
  version: Version;
}

export interface Change extends Listed {
  deleted: boolean;
  /** Where the change sorts. Changes with equal times keep the order in which they are given. */
  time: number;
  /** What `time` is: that of the `event`, the resource's `lastmod`, or one borrowed from its `position` in the list. */
  basis: "event" | "lastmod" | "position";
  /** Set where the first of two changes with equal times is the later one. */
  newestFirst?: boolean;
  /** Set where this is the item's state at the time of reading, and so later than all that was read or held before. */
  current?: boolean;
  /** The change happened between these times, as far as they are known. */
  earliest?: number;
  latest?: number;
  /** Recognises the same change in a later reading of the same document. */
  identity: string;
}

/** One document that a protocol has opened. Its memo is whatever lets a later run tell that it has not changed. */
export interface DocumentToRead<Item> {
  url: string;
  /** If this throws, none of the document counts. */
  items: AsyncIterable<Item[]>;
  /** Called once the items have ended. */
  memo(): unknown;
  /** Likewise. The items of a flawed document count, but it is not remembered, so each run reads it again. */
  flawed?(): boolean;
}

/** Receives documents. The engine stores their memos once their items have been applied. */
export interface DocumentSink<Item> {
  recall<Memo>(url: string): Memo | undefined;
  /** Resolves to how many of the items were seen before. */
  read(document: DocumentToRead<Item>): Promise<number>;
  /** Notes that a recalled document is still offered. The memo of any that is neither read nor noted is dropped. */
  unchanged(url: string, memo: unknown): void;
}

/** Lets a protocol that can get bytes along with its documents see beforehand which it needs. */
export interface Needs {
  selects(url: string): boolean;
  /** Whether it is selected, and its bytes are not held intact in this version. */
  needs(item: Listed): boolean;
}

export interface ListingSink extends DocumentSink<Listed>, Needs {
  /** How many of the set's held resources the listing has not named so far. */
  readonly unlisted: number;
  /** Whether the set holds a resource that the listing has not named so far. */
  isUnlisted(url: string): boolean;
}

export interface ChangeSink extends DocumentSink<Change>, Needs {
  /** Takes the latest state of items that have several files, at most one for each id. */
  compound(items: Iterable<CompoundItem>): Promise<void>;
  /** For a protocol that manages its memos itself: stores one after the round, and leaves the others. */
  remember(key: string, memo: unknown): void;
  /** Drops such a memo before the round changes anything. */
  forget(key: string): void;
}

/** An entry of a package's manifest. Without a `path` it has no bytes there. */
export interface Member extends Listed {
  path?: string;
  placement?: Placement;
  /** When it changed, where that is said for certain. */
  time?: number;
}

/** How a manifest's paths lead to files: in which package of a download, with `prefix` replaced by `folder`. */
export interface Placement {
  archive: number;
  prefix: string;
  folder: string;
}

/** The files in a package, whatever its format. */
export interface Archive {
  /** Takes paths as they are. It is the default. */
  top: Placement;
  has(name: string): boolean;
  /** For the paths of a manifest that lies in `folder`. Undefined if none of them leads to a file. */
  place(paths: string[], folder: string): Placement | undefined;
  /** Undefined if there is no such file. */
  read(path: string, placement?: Placement): AsyncIterable<Uint8Array> | undefined;
  /** Notes that a manifest names this file. */
  claim(path: string, placement?: Placement): void;
  /** The names of the other files, in the package's order. */
  unclaimed(): Iterable<string>;
  /** Opens one of those. Undefined if it is no package. */
  inner(name: string): Promise<Archive | undefined>;
}

/** Many resources in one download: a part of a snapshot, or the changes of a span of time. */
export interface Package {
  url: string;
  /** Of the package itself. */
  version: Version;
  /** The times between which it was made, or whose changes it holds. */
  from?: number;
  until?: number;
  /** Stays the same for as long as the package does. Missing where the Source says too little. */
  seal?: string;
  members(archive: Archive): AsyncIterable<Member[]>;
  /** The same, from a copy of the manifest that is offered on its own. */
  contents?(): AsyncIterable<Member[]>;
}

/** Enough to tell, later, that a download has not changed. */
export interface Fingerprint {
  validators?: { etag?: string; lastModified?: string; givenBy?: string };
  digest: string;
}

/** A package on disk. Whoever opened it must close it. */
export interface OpenPackage {
  item: Package;
  archive: Archive;
  fingerprint: Fingerprint;
  close(): Promise<void>;
}

/** Lets a protocol read packages that are themselves the listing or the changes. */
export interface PackageOpener {
  /** Whether a copy of the manifest is better than the package, where there is one. */
  preferContents: boolean;
  /** Downloads a package. Resolves to undefined if it is as `known` describes it. */
  open(item: Package, known: Fingerprint | undefined): Promise<OpenPackage | undefined>;
}

/** A document that has just been read and that brings its bytes along. The engine may apply it before reading on. */
export interface Checkpoint {
  document: string;
  /** Missing if the bytes are inline. */
  package?: OpenPackage;
}

/** Reading that may pause at checkpoints. */
export type Reading<Outcome> = Promise<Outcome> | AsyncGenerator<Checkpoint, Outcome>;

/** The outcome of reading everything that a set holds. */
export interface Listing {
  /** Every change up to this time is reflected. */
  at?: number;
  /** No change after this time is reflected. */
  completed?: number;
  /** A time that the listing cannot be older than, for use when it has no `at`. */
  notBefore?: number;
  /** Whether it was made at the moment of the request. */
  live: boolean;
  /**
   * Whether it may lack resources that are still there, so that each absent one is asked. It was replaced while its
   * parts were read, and unless `live` is read again; or a part is a feed, which shows only what is recent.
   */
  shifted?: boolean;
  /** Whether a part is a feed, so that it is usual for it to lack most resources. */
  partial?: boolean;
  /** How many documents were read or found unchanged. */
  documents: number;
  /** The documents that could not be read. Absence means nothing unless this is empty. */
  failures: Failure<Code>[];
}

/** The outcome of reading a set's changes. */
export interface Changes {
  /** Every change up to this time has been given. */
  until?: number;
  /** Present when some changes since the position asked for are no longer offered. */
  gap?: string;
  /** Whether that is because a document that is still offered answers 404. */
  gone?: boolean;
  /** Where the changes that are offered without a gap begin, if there is a gap and that is known. */
  resumesAt?: number;
  documents: number;
  failures: Failure<Code>[];
}

export interface ListingQuery {
  /** Whether checkpoints are applied. They are not in an audit or a dry run, which need no bytes. */
  applying: boolean;
  /** Whether most items are likely to be needed, as in a first sync. */
  mostlyNew: boolean;
  /** How far the set's changes have been applied. */
  position?: number;
}

export interface ChangeQuery {
  /** The position: changes from here on must all be there. */
  since?: number;
  /** Documents that end before this time need not be read. */
  coveredUntil?: number;
  /** Whether to read nothing if it is plain beforehand that there is a gap. */
  stopAtGap?: boolean;
  /** For a set with `wholeHistory`: read all of it. */
  baseline?: boolean;
}

/** Resources that are listed, and whose changes are announced, together. */
export interface ResourceSet {
  url: string;
  /** The URL that it was followed under until now, if it has moved. */
  formerUrl?: string;
  readListing?(sink: ListingSink, packages: PackageOpener, query: ListingQuery): Reading<Listing>;
  readChanges?(sink: ChangeSink, packages: PackageOpener, query: ChangeQuery): Reading<Changes>;
  /** Whether its changes reach back to its beginning, so that reading them all takes the place of a listing. */
  wholeHistory?: boolean;
  /** The packages of the latest snapshot, as another way to get bytes. */
  snapshotPackages?(): Promise<Package[]>;
  /** Those of the changes from a time on, oldest first. */
  changePackages?(since: number | undefined): Promise<Package[]>;
  /** Whether the packages are all that is offered, so that the resources themselves may not be served. */
  packagesOnly?: boolean;
  /** Whether a sample of the snapshot's packages proves to be a set of its own. The next offer then has that set. */
  packagesAreSeparate?(sample: Package[] | OpenPackage, statusOf: (url: string) => MemberStatus): Promise<boolean>;
}

/** `listed` if a list has named a package's member, or else whether the user's selection takes it. */
export type MemberStatus = "listed" | "unlisted" | "unselected";

/** What a protocol remembers of a Source between runs. This is stored format. */
export interface SourceMemory {
  /** As the user typed it, without credentials. */
  url: string;
  /** The protocol's name. Missing until the Source has been found. */
  protocol?: string;
  /** Where the next run can start, to spare it the search. */
  entryPoint?: EntryPoint;
  /** Of the robots.txt that led to it. */
  crawlDelay?: CrawlDelay;
  feed?: FeedRecord;
  /** The sets whose packages hold other resources than their lists. */
  separatePackages?: string[];
}

/** What is known of a source that is a feed. */
export interface FeedRecord {
  /** Of its subscription document. */
  url: string;
  id?: string;
  /** Goes into the keys of its files, and never changes: its id when it was added, or for want of one its URL. */
  scope: string;
  /** Its author's e-mail address. */
  contact?: string;
}

/** What a Source offers now. */
export interface Offer {
  sets: ResourceSet[];
  /** Documents on the way that could not be read. There may be sets behind them. */
  failures: Failure<Code>[];
  /** What to remember of the Source. Reading the sets may add to it. */
  memory: Partial<SourceMemory>;
  /** If `other` is this Source under another URL: what to remember of that one from now on. */
  sameAs(other: SourceMemory): Partial<SourceMemory> | undefined;
  /** Whether a set that is not among `sets` is only left out by the user. Its files then stay. */
  isUnselected?(set: string): boolean;
  /** Where items are not served at their URLs as they are: the present version of one, with its bytes inline. */
  readItem?(url: string): Promise<Version>;
  /** Where items are not landing pages themselves: the landing page of one, by its links. */
  landingPageOf?(links: readonly Link[]): string | undefined;
  /** Adds to the message of an item's failure, such as whom to tell. */
  annotate?(message: string): string;
  /** For when reading the offer meets a 404 or 410: the offer at the place where the Source has gone. */
  relocate?(): Promise<Offer | undefined>;
}

export interface EntryPoint {
  url: string;
  /** Set when the document is itself the only list, of this kind. */
  capability?: string;
}

/** The time that a site asks for between two requests. */
export interface CrawlDelay {
  origins: string[];
  seconds: number;
}

/** One file of a compound item. It has either a `url` or its bytes `inline`, in Base64. */
export interface ItemFile {
  role: "content" | "alternate" | "enclosure";
  /** An http URL that is never requested. Its place in the layout is the file's place in the mirror. */
  name: string;
  url?: string;
  inline?: string;
  version: Version;
  hreflang?: string;
  isFormatOf?: string;
  /** In an aggregate feed: the URL that it was first collected from. */
  original?: string;
  /** Why it cannot be collected. */
  fault?: { code: Code; message: string };
}

export interface Person {
  name: string;
  email?: string;
  uri?: string;
}

export interface Category {
  term: string;
  scheme?: string;
  label?: string;
}

/** Who made a feed or an entry, on what terms and about what. All of it is plain text, of bounded length. */
export interface Attribution {
  authors?: Person[];
  contributors?: Person[];
  rights?: string;
  /** The targets of its `license` links. */
  licenses?: string[];
  categories?: Category[];
}

export interface EntryAttribution extends Attribution {
  /** The feed that first had the entry. Its authors and rights apply where the entry has none. */
  source?: Attribution & { id?: string; title?: string };
}

/** What a Source says about a compound item, apart from its files. It is kept for republishing. */
export interface ItemDescription {
  id: string;
  /** In a feed of feeds: the id of the sub-feed that it is in. */
  feed?: string;
  /** The Source's own times, as written. */
  updated?: string;
  published?: string;
  /** From an aggregate feed: the `updated` that it first had. */
  original?: string;
  /** At most 1,000 characters each. */
  title?: string;
  summary?: string;
  attribution?: EntryAttribution;
}

/** A state of an item whose files change together, or its deletion. The retry list stores these. */
export interface CompoundItem extends ItemDescription {
  /** For a deletion, `updated` is the time of that. */
  updated: string;
  time: number;
  /** Keeps its files apart from those of another source's item with the same id. */
  scope?: string;
  deleted?: boolean;
  /** Deleted only in that a complete document lacks it. That counts against the deletion guard. */
  absent?: boolean;
  files: ItemFile[];
}

/** A compound item that the mirror holds, or has deleted. */
export interface HeldItem extends ItemDescription {
  time: number;
  deleted: boolean;
}

/** What the mirror has of one source's compound items. */
export interface Holdings {
  item(id: string): HeldItem | undefined;
  items(): Iterable<HeldItem>;
  /** The states that are on the retry list. */
  pending(): Iterable<CompoundItem>;
}

/** A map that lives on disk for the length of a run, for what would grow with the number of resources. */
export interface WorkingMap<Value> {
  get(key: string | number): Value | undefined;
  set(key: string | number, value: Value): void;
  /** In the order of the keys. */
  values(): Iterable<Value>;
  clear(): void;
}

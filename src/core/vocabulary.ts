// What a protocol tells the engine. Times are milliseconds since 1970 on the Source's clock.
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
}

export interface Advertised {
  hashes: Hashes;
  length?: number;
}

export const PATCH_RELATION = "http://www.openarchives.org/rs/terms/patch";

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
  /** The change happened between these times, as far as they are known. */
  earliest?: number;
  latest?: number;
  /** Recognises the same change in a later reading of the same document. */
  identity: string;
}

/** Receives documents. The engine keeps each one's memo, so that a later run need not read it again. */
export interface DocumentSink<Item> {
  /** The memo of a document whose content has been applied. */
  recall<Memo>(url: string): Memo | undefined;
  /** Takes in a document. If `items` throws, none of it counts. Resolves to how many items were seen before. */
  read<Memo>(url: string, items: AsyncIterable<Item[]>, memo: () => Memo): Promise<number>;
  /** Notes that a recalled document is still offered and has not changed. */
  unchanged<Memo>(url: string, memo: Memo): void;
}

/** An entry of a package's manifest. Without a `path` it has no bytes there. */
export interface Member extends Listed {
  path?: string;
  /** When it changed, where that is said for certain. */
  time?: number;
}

/** The files in a package. */
export interface Archive {
  /** Undefined if there is no such file. */
  read(path: string): AsyncIterable<Uint8Array> | undefined;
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

/** Lets a protocol read packages that are themselves the listing or the changes. */
export interface PackageOpener {
  /** Whether a copy of the manifest is better than the package, where there is one. */
  preferContents: boolean;
  /**
   * Downloads a package and lends it to `read`; the engine then takes from it what it needs.
   * Resolves to false, with no call of `read`, if it is as `known` describes it.
   */
  open(
    item: Package,
    known: Fingerprint | undefined,
    read: (archive: Archive, fingerprint: Fingerprint) => Promise<void>,
  ): Promise<boolean>;
}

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
  failures: Failure[];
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
  failures: Failure[];
}

export interface ChangeQuery {
  /** The position: changes from here on must all be there. */
  since?: number;
  /** Documents that end before this time need not be read. */
  floor?: number;
  /** Whether to read nothing if it is plain beforehand that there is a gap. */
  stopAtGap?: boolean;
}

/** Resources that are listed, and whose changes are announced, together. */
export interface ResourceSet {
  url: string;
  readListing?(sink: DocumentSink<Listed>, packages: PackageOpener): Promise<Listing>;
  readChanges?(sink: DocumentSink<Change>, packages: PackageOpener, query: ChangeQuery): Promise<Changes>;
  /** The packages of the latest snapshot, as another way to get bytes. */
  snapshotPackages?(): Promise<Package[]>;
  /** Those of the changes from a time on, oldest first. */
  changePackages?(since: number | undefined): Promise<Package[]>;
  /** Whether the packages are all that is offered, so that the resources themselves may not be served. */
  packagesOnly?: boolean;
}

/** What was found at the URL that a user gave. */
export interface Offer {
  sets: ResourceSet[];
  /** Where the next run can start, to spare it the search. */
  entryPoint?: EntryPoint;
  /** Documents on the way that could not be read. There may be sets behind them. */
  failures: Failure[];
}

export interface EntryPoint {
  url: string;
  /** Set when the document is itself the only list, of this kind. */
  capability?: string;
  /** Of the robots.txt that led to it. */
  crawlDelay?: CrawlDelay;
}

/** The time that a site asks for between two requests. */
export interface CrawlDelay {
  origins: string[];
  seconds: number;
}

/** One file of a feed entry. It has either a `url` or its bytes `inline`, in Base64. */
export interface FeedFile {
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
  fault?: { code: string; message: string };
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

/** A state of a feed entry, or its deletion. The retry list stores these, so this is stored format. */
export interface FeedEvent {
  id: string;
  /** In a feed of feeds: the id of the sub-feed that it is in. */
  feed?: string;
  time: number;
  /** As written. For a deletion, `updated` is the tombstone's time. */
  updated: string;
  published?: string;
  title?: string;
  summary?: string;
  attribution?: EntryAttribution;
  /** Whether an aggregate has carried it over from another feed, and the `updated` that it first had. */
  carried?: boolean;
  original?: string;
  deleted?: boolean;
  /** Deleted only in that a complete feed lacks it. */
  absent?: boolean;
  files: FeedFile[];
  /** The URL of the feed that this entry stands for, in a feed of feeds. */
  subfeed?: string;
}

/** What a feed document says about itself. */
export interface FeedHead {
  id?: string;
  updated?: string;
  /** The author's e-mail address. */
  contact?: string;
  complete?: boolean;
  /** The archive before it, and in a paged feed the next page. */
  previous?: string;
  next?: string;
  /** How many entries lack an id or a time, and how many other parts may hide entries. */
  unusable: number;
}

export interface FeedPage {
  fingerprint: Fingerprint;
  /** Missing if the page is as it was known. */
  head?: FeedHead;
}

/** Reads one document of a feed, and hands over its events in batches. */
export type FeedReader = (
  url: string,
  known: Fingerprint | undefined,
  take: (events: FeedEvent[]) => void,
) => Promise<FeedPage>;

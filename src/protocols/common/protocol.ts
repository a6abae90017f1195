// The interface between a protocol and the rest. A protocol only reads: it turns documents into the vocabulary.
import type { Code } from "../../core/codes.js";
import { usageError } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import type { Holdings, Offer, SourceMemory, WorkingMap } from "../../core/vocabulary.js";
import type { Download } from "../../http/download.js";
import type { DocumentContext } from "./documents.js";

export interface ProtocolContext extends DocumentContext {
  warn(code: Code, message: string): void;
  info(message: string): void;
  /** Whether a Source elsewhere on the site will do for a URL that gives nothing, as it does when only looking. */
  lenient?: boolean;
}

/** What the URL that the user typed has answered. It is requested once, for all protocols. */
export interface TypedAnswer {
  url: string;
  context: ProtocolContext;
  /** Missing if the answer was an error, which `failure` then gives. */
  download?: Download;
  failure?: Failure<Code>;
  /** False if the download was ended after its first bytes, as they were not those of a document. */
  whole: boolean;
  /** What the mirror remembers, if it follows this URL already. */
  known?: SourceMemory;
  /** Protocols add what they have asked for in vain. The user sees it if nothing is found. */
  tried: Failure<Code>[];
}

export interface OfferRequest {
  context: ProtocolContext;
  source: SourceMemory;
  /** The URLs of the sets that the mirror has of it. */
  knownSets: readonly string[];
  /** The sets that the user wants; empty for all. */
  sets: readonly string[];
  /** The metadata formats that the user wants; empty for the default. */
  metadataPrefixes: readonly string[];
  /** Whether packages may stand in for fetching one by one. */
  dumps: boolean;
  /** The Source is wanted as it was at this time. */
  asOf?: number;
  holdings: Holdings;
  workingMap<Value>(): WorkingMap<Value>;
  /** Counts entries for the progress display, where they are read before a sink gets them. */
  countRead(entries: number): void;
}

/** A Source that a protocol has found. */
export interface Found {
  /** Whether it is only a guess, to which whatever another protocol finds is preferred. */
  guessed?: boolean;
  offer(request: OfferRequest): Promise<Offer>;
}

export interface Protocol {
  /** Stored with each source. */
  name: string;
  /** For messages, as in "it offers only an Atom feed". */
  title: string;
  /** Whether the answer itself is one of its documents. Asked first, and makes no request. */
  recognise?(typed: TypedAnswer): Promise<Found | undefined>;
  /** Looks around the URL, if no protocol has recognised its answer. */
  search(typed: TypedAnswer): Promise<Found | undefined>;
  /** For a protocol whose address need not answer by itself: asked before the URL's failure ends the search. */
  probe?(context: ProtocolContext, url: string): Promise<Found | undefined>;
  /** The offer of a known source, from what is remembered. Undefined leads to a new search, which `afresh` asks for. */
  resume(request: OfferRequest, afresh: boolean): Promise<Offer | undefined>;
}

export function isHomePage(url: string): boolean {
  return /^\/(index\.(html?|php))?$/.test(new URL(url).pathname);
}

/** For a protocol that has each item in one format only. */
export function refuseMetadataPrefixes({ source, metadataPrefixes }: OfferRequest): void {
  if (metadataPrefixes.length > 0)
    throw usageError(
      `What was found at ${source.url} has no metadata formats to choose from. Leave out --metadata-prefix.`,
    );
}

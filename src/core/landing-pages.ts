// Landing pages and the files that they link to, as a protocol describes them to the engine.
import type { Code } from "./codes.js";
import type { Link, Version } from "./vocabulary.js";

/** A file that a landing page links to. Unlike those of a compound item, it changes and fails by itself. */
export interface LinkedFile {
  url: string;
  rel: string;
  version: Version;
  /** Whether its URL also gives other files, in other types. */
  variant?: boolean;
}

export interface FetchedPage {
  /** After redirects. */
  url: string;
  headers: Record<string, string | undefined>;
  bytes(): AsyncIterable<Uint8Array>;
}

/** Enough of an HTML page to tell it from a login form. Empty for anything else. */
export interface Appearance {
  title?: string;
  hasPasswordField?: boolean;
  /** A digest of its bibliographic metadata. */
  metadata?: string;
}

export interface PageFacts {
  /** Its persistent identifier. */
  citeAs?: string;
  /** Whether the page itself has links or metadata of the kinds that landing pages have, followed or not. */
  signposted: boolean;
  appearance: Appearance;
}

export interface PageLinks extends PageFacts {
  files: LinkedFile[];
  /** Why it may have more files than these. */
  fault?: { code: Code; message: string };
}

/** Reads landing pages. `url` is the page's as it is listed, and `listed` are the links that its list gives. */
export interface LinkReader {
  /** Of what cannot be a page, only the listed links count. */
  mayBePage(type: string | undefined): boolean;
  fetch(url: string): Promise<FetchedPage & { close(): void }>;
  /** Throws for what looks like a login page or an error in the place of the page that it was `before`. */
  read(url: string, page: FetchedPage, listed: readonly Link[], before?: PageFacts): Promise<PageLinks>;
  /** Whether a page differs from the copy that is `held` by more than what is new on each request. */
  isEdited(url: string, held: FetchedPage, page: FetchedPage): Promise<boolean>;
  /** Makes no request. */
  firstFileLink(url: string, page: FetchedPage, listed: readonly Link[]): Promise<string | undefined>;
}

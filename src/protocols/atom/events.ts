import type { CompoundItem } from "../../core/vocabulary.js";

/** An entry or a tombstone, as one document has it. */
export interface FeedEvent extends CompoundItem {
  /** Whether an aggregate has carried it over from another feed. */
  carried?: boolean;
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

// Who made an entry and on what terms: what an aggregate must pass on with it (RFC 4287, 4.2.11; RFC 4946).
import { resolveUrl } from "../../core/url.js";
import type { Attribution, Category, EntryAttribution, Person } from "../../core/vocabulary.js";
import { shortened } from "./text.js";

const MAX_VALUE = 1000;
const MAX_RIGHTS = 4000;
/** Characters of JSON in each list. A feed's lists are stored with every one of its entries, so they get less. */
const MAX_ENTRY_LIST = 16_000;
const MAX_FEED_LIST = 2000;

type List = "authors" | "contributors" | "categories" | "licenses";

/** Undefined for a scheme such as `javascript:`, which a feed reader would offer as a link. */
function harmlessUri(text: string | undefined, base: string | undefined): string | undefined {
  const uri = text?.trim() ? resolveUrl(text.trim(), base) : undefined;
  return uri && uri.length <= MAX_VALUE && /^(https?|mailto|urn|tag|info):/.test(uri) ? uri : undefined;
}

function bounded(text: string | undefined): string | undefined {
  return text?.trim() ? shortened(text.trim(), MAX_VALUE) : undefined;
}

/** Collects the attribution of one `feed`, `source` or `entry` element from its children. */
export class AttributionReader {
  readonly found: NonNullable<EntryAttribution["source"]> = {};
  readonly #limit;
  readonly #used = { authors: 0, contributors: 0, categories: 0, licenses: 0 };
  #person: Partial<Person> = {};

  constructor(element: "feed" | "source" | "entry") {
    this.#limit = element === "entry" ? MAX_ENTRY_LIST : MAX_FEED_LIST;
  }

  category({ term, scheme, label }: Partial<Category>): void {
    const category = { term: bounded(term) ?? "", scheme: bounded(scheme), label: bounded(label) };
    if (category.term) this.#append("categories", category);
  }

  license(href: string | undefined, base: string | undefined): void {
    const uri = harmlessUri(href, base);
    if (uri) this.#append("licenses", uri);
  }

  /** An element has closed. `path` leads to it from the element that this reader is for. */
  take(path: string, text: string, base: string | undefined): void {
    const [child, part] = path.split("/");
    if (child === "rights") this.found.rights = shortened(text.trim(), MAX_RIGHTS) || undefined;
    else if (child === "id" || child === "title") this.found[child] = bounded(text);
    else if (child !== "author" && child !== "contributor") return;
    else if (part === "name" || part === "email") this.#person[part] = bounded(text);
    else if (part === "uri") this.#person.uri = harmlessUri(text, base);
    else if (part === undefined) {
      const { email, uri, name = email ?? uri } = this.#person;
      this.#person = {};
      if (name) this.#append(`${child}s`, { name, email, uri });
    }
  }

  #append<L extends List>(list: L, item: NonNullable<Attribution[L]>[number]): void {
    this.#used[list] += JSON.stringify(item).length;
    // A new array, as entries that have been read already may share the old one.
    if (this.#used[list] <= this.#limit) Object.assign(this.found, { [list]: [...(this.found[list] ?? []), item] });
  }
}

/** An entry that has a `source` keeps it, and takes from the feed around it only what neither of the two states. */
export function attributionOf(
  entry: AttributionReader,
  source: AttributionReader | undefined,
  feed: AttributionReader,
): EntryAttribution {
  const { id, title, ...own } = entry.found;
  if (source && !source.found.authors) own.authors ??= feed.found.authors;
  if (source && !source.found.rights) own.rights ??= feed.found.rights;
  return { ...own, source: { ...(source ?? feed).found } };
}

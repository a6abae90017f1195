// What --follow would get, from a few of the pages that a Source lists. The files themselves are not asked for.
import { lookup } from "mrmime";
import { survivable } from "../core/errors.js";
import type { LinkReader } from "../core/landing-pages.js";
import type { DocumentContext } from "../protocols/common/documents.js";
import { linkReader } from "../protocols/list.js";
import type { Entry } from "../protocols/resourcesync/document.js";

const PAGES = 5;
const LISTED_FILES = 20;
const RELATIONS = ["item", "describedby"];

/** A page that was read to see what following its links would get. */
export interface SampledPage {
  url: string;
  citeAs: string | null;
  /** How many files it links to, and the first 20 of them. */
  count: number;
  files: { url: string; rel: string; type: string | null }[];
  /** Why it could not be read whole. */
  error: { code: string; message: string } | null;
}

/** An entry with a hash and no type is a file, unless its name or its links say otherwise. */
function mayBeLandingPage({ loc, type, hashes, links = [] }: Entry): boolean {
  if (links.some(({ rel }) => rel === "linkset" || RELATIONS.includes(rel))) return true;
  const known = type ?? lookup(loc.replace(/\?.*/, ""));
  return known === undefined ? Object.keys(hashes).length === 0 : /html/i.test(known);
}

async function sample(reader: LinkReader, { loc: url, links = [] }: Entry): Promise<SampledPage> {
  try {
    const page = await reader.fetch(url);
    const { files, citeAs = null, fault = null } = await reader.read(url, page, links).finally(page.close);
    const listed = files
      .slice(0, LISTED_FILES)
      .map(({ url, rel, version }) => ({ url, rel, type: version.type ?? null }));
    return { url, citeAs, count: files.length, files: listed, error: fault };
  } catch (error) {
    const { code, message } = survivable(error);
    return { url, citeAs: null, count: 0, files: [], error: { code, message } };
  }
}

/** Is shown the entries of lists, and keeps some from all over them, as a site lists its collections before its items. */
export class PageSample {
  #kept: Entry[] = [];
  #seen = 0;
  #step = 1;

  /** Only pages on the host of their `list` are taken, as no other host was asked about. */
  readonly add = (entry: Entry, list: string): void => {
    if (URL.parse(entry.loc)?.host !== URL.parse(list)?.host) return;
    if (!mayBeLandingPage(entry) || this.#seen++ % this.#step !== 0) return;
    if (this.#kept.push(entry) < 8 * PAGES) return;
    this.#kept = this.#kept.filter((_, index) => index % 2 === 0);
    this.#step *= 2;
  };

  async read(context: DocumentContext): Promise<SampledPage[]> {
    const reader = linkReader(context, RELATIONS);
    const count = Math.min(PAGES, this.#kept.length);
    const pages: SampledPage[] = [];
    for (let n = 0; n < count; n++)
      pages.push(await sample(reader, this.#kept[Math.floor(((n + 0.5) * this.#kept.length) / count)] as Entry));
    return pages;
  }
}

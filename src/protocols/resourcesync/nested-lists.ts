// Some Sources write an index as a `urlset`, and do not say that its entries are further lists. Only the target can
// tell, so an entry that looks the part is opened.
import { survivable } from "../../core/errors.js";
import { hasHashes } from "../../core/hashes.js";
import { FetchError, isGone } from "../../http/errors.js";
import { mayBeDocument } from "../common/sniff.js";
import { capabilityOf, type DocumentHead, type Entry, kindOf } from "./document.js";
import { BrokenSitemap, Children, type Documents, type SourceDocument } from "./documents.js";
import { isIndex } from "./entries.js";
import { NotASitemap } from "./reader.js";

const LIST_NAME = /(site-?_?map|(resource|change)[-_]?(list|dump))[^/]*(\/[^/]*)?$/i;
const XML_NAME = /\.xml(\.gz)?(\?|$)/i;
/** The ending of a file that is neither a list nor a script that may write one. */
const OTHER_ENDING = /\.(?!(xml|php|aspx?|jsp|cgi|pl|do)$)[a-z]\w{1,4}$/i;
/** For each sign of a list: how many resources with it are opened in vain, at most, in a document that shows no list. */
const PATIENCE = { capability: 20, name: 5, times: 2, xml: 1 };

type Sign = keyof typeof PATIENCE;

function signOf(entry: Entry, head: DocumentHead, kind: string, first: boolean): Sign | undefined {
  const { loc, type, change, length, hashes } = entry;
  if (change !== undefined) return undefined;
  if (capabilityOf(entry) === kind) return "capability";
  if (length !== undefined || hasHashes(hashes) || (type !== undefined && !/xml|gzip/i.test(type))) return undefined;
  const timed = (entry.at ?? entry.completed ?? entry.from ?? entry.until) !== undefined;
  const named = LIST_NAME.test(loc);
  if (!timed && !named && !first) return undefined;
  if (OTHER_ENDING.test(loc.replace(/(\.gz)?(\?.*)?$/i, "").replace(/^.*?\/\/[^/]*/, ""))) return undefined;
  if (timed) return "times";
  if (named) return XML_NAME.test(loc) || first ? "name" : undefined;
  return XML_NAME.test(loc) && (head.capability === undefined || kind !== "resourcelist") ? "xml" : undefined;
}

/** Sorts the entries of one document into further lists and the rest. */
export class NestedLists {
  readonly lists = new Children();
  readonly #documents;
  readonly #parent;
  readonly #kind;
  readonly #isKnown;
  readonly #patience = { ...PATIENCE };
  /** Those whose targets could not tell, as they are down or give a page. */
  readonly #doubtful: { entry: Entry; sign: Sign; answer: "down" | "gone" | "page" }[] = [];
  #resources = 0;

  /** `isKnown` says that a URL has been read as a list before. */
  constructor(
    documents: Documents,
    parent: Pick<SourceDocument, "head" | "url">,
    kind: string,
    isKnown: (url: string) => boolean = () => false,
  ) {
    this.#documents = documents;
    this.#parent = parent;
    this.#kind = kind;
    this.#isKnown = isKnown;
  }

  /** Resolves to those entries that are no lists. Some are held back for `finish`. */
  async sift(entries: readonly Entry[]): Promise<Entry[]> {
    const rest: Entry[] = [];
    const { head, url } = this.#parent;
    for (const entry of entries) {
      const sign = signOf(entry, head, this.#kind, this.#resources === 0);
      if (sign && entry.loc !== url && (await this.#takes(entry, sign))) continue;
      this.#resources++;
      rest.push(entry);
    }
    return rest;
  }

  /** The doubtful entries that are resources after all. The others join `lists`, and fail when they are read. */
  finish(): Entry[] {
    const amongLists = this.lists.entries.length > 0;
    const rest: Entry[] = [];
    for (const { entry, sign, answer } of this.#doubtful.splice(0)) {
      const xml = XML_NAME.test(entry.loc);
      const named = sign === "capability" || (xml && LIST_NAME.test(entry.loc));
      const alone = this.#resources === 0;
      const likely = answer === "page" ? xml && sign !== "xml" : sign !== "xml";
      if ((alone && (amongLists || likely)) || (named && answer !== "gone")) this.lists.add(entry);
      else rest.push(entry);
    }
    return rest;
  }

  async #takes(entry: Entry, sign: Sign): Promise<boolean> {
    if (!this.#isKnown(entry.loc)) {
      if (this.#patience[sign] + this.lists.entries.length <= 0) return false;
      const answer = await this.#ask(entry, sign);
      if (answer !== "list") {
        this.#patience[sign]--;
        if (answer !== "resource") this.#doubtful.push({ entry, sign, answer });
        return answer !== "resource";
      }
    }
    this.lists.add(entry);
    return true;
  }

  async #ask({ loc }: Entry, sign: Sign): Promise<"list" | "resource" | "down" | "gone" | "page"> {
    // A Resource List may well have a site's sitemap among its resources.
    const mustSay = sign === "name" && this.#kind === capabilityOf(this.#parent.head) && this.#kind === "resourcelist";
    try {
      const document = await this.#documents.open(loc, { worthReading: mayBeDocument });
      const { head } = document;
      const kind = mustSay ? capabilityOf(head) : kindOf(head, this.#kind);
      const isList = (head.root === "urlset" || head.root === "sitemapindex") && kind === this.#kind;
      if (isList) this.#documents.keep(document);
      else document.close();
      return isList ? "list" : "resource";
    } catch (error) {
      const fault = survivable(error);
      if (mustSay && this.#resources > 0) return "resource";
      if (fault instanceof BrokenSitemap) return "list";
      if (fault instanceof FetchError) return isGone(fault) ? "gone" : "down";
      return fault instanceof NotASitemap && fault.isPage ? "page" : "resource";
    }
  }
}

/** Whether a list of changes or a dump is an index, by its own word or by what its first entry leads to. */
export async function provesIndex(documents: Documents, document: SourceDocument, kind: string): Promise<boolean> {
  if (isIndex(document, kind)) return true;
  const nested = new NestedLists(documents, document, kind);
  await nested.sift(document.first ? [document.first] : []);
  nested.finish();
  return nested.lists.entries.length > 0;
}

// Tells an edit of a page from what is new on each request, such as a token, a clock or a counter.
import type { FetchedPage } from "../../core/landing-pages.js";
import { wordPairsOf } from "./html.js";

const MAX_PATTERNS = 10_000;

/** What `words` has more often than `others`. */
function without(words: readonly string[], others: readonly string[]): string[] {
  const counts = new Map<string, number>();
  for (const word of others) counts.set(word, (counts.get(word) ?? 0) + 1);
  return words.filter((word) => {
    const left = counts.get(word) ?? 0;
    counts.set(word, left - 1);
    return left <= 0;
  });
}

/** The same for "visitor 12" and "visitor 13" in elements of one kind. */
function patternOf(pair: string): string {
  return pair
    .split(" ")
    .map((word, index) => (index > 0 && /\d/.test(word) ? "#" : word))
    .join(" ");
}

/** A page is asked for a second time, to see what changes by itself. What that shows holds for the site's other pages. */
export class EditDetector {
  readonly #volatile = new Set<string>();
  readonly #fetch;
  #first: Promise<unknown> | undefined;

  constructor(fetch: (url: string) => Promise<FetchedPage & { close(): void }>) {
    this.#fetch = fetch;
  }

  async isEdited(url: string, held: FetchedPage, page: FetchedPage): Promise<boolean> {
    const [before, now] = [await wordPairsOf(held), await wordPairsOf(page)];
    const [added, removed] = [without(now, before), without(before, now)];
    const unexplained = (pairs: string[]): string[] => pairs.filter((pair) => !this.#volatile.has(patternOf(pair)));
    if (this.#first) await this.#first;
    if (unexplained(added).length + unexplained(removed).length === 0) return false;
    const asking = this.#volatileIn(url, now);
    this.#first ??= asking.catch(() => {});
    const volatile = await asking;
    const news = unexplained(added);
    return without(news, volatile).length > 0 || unexplained(removed).length > news.length;
  }

  async #volatileIn(url: string, now: string[]): Promise<string[]> {
    const page = await this.#fetch(url);
    const again = await wordPairsOf(page).finally(page.close);
    const volatile = without(now, again);
    const replacements = new Set(without(again, now).map(patternOf));
    const learnt = volatile.map(patternOf).filter((pattern) => replacements.has(pattern));
    if (this.#volatile.size + learnt.length <= MAX_PATTERNS) for (const pattern of learnt) this.#volatile.add(pattern);
    // An error page in place of the second answer differs in nearly everything, and explains nothing.
    return volatile.length > 20 && volatile.length * 2 > now.length ? [] : volatile;
  }
}

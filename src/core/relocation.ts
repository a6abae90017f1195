// How a Source's URLs change when it moves.

/** What began with the first prefix now begins with the second. Both end with a slash. */
export type Relocation = [from: string, to: string];

/** The prefixes that are left when the names that two URLs end with are taken off. */
export function relocationOf(from: string, to: string): Relocation {
  const [before, after] = [new URL(from), new URL(to)];
  const [a, b] = [before.pathname.split("/"), after.pathname.split("/")];
  // The last name is a document's, even where it differs.
  do {
    a.pop();
    b.pop();
  } while (a.length > 1 && b.length > 1 && a.at(-1) === b.at(-1));
  return [`${before.origin}${a.join("/")}/`, `${after.origin}${b.join("/")}/`];
}

export function relocated(url: string, [from, to]: Relocation): string {
  return url.startsWith(from) ? to + url.slice(from.length) : url;
}

/** The URLs under which the resource at `url` may be listed now: after each move, and under the other scheme. */
export function successorsOf(url: string, moves: readonly Relocation[] = []): string[] {
  const urls = new Set([url]);
  for (const move of moves) {
    const origins = move.map((prefix) => `${new URL(prefix).origin}/`) as Relocation;
    for (const known of [...urls]) urls.add(relocated(known, move)).add(relocated(known, origins));
  }
  for (const known of [...urls])
    urls.add(known.replace(/^https?:/, (scheme) => (scheme === "http:" ? "https:" : "http:")));
  urls.delete(url);
  return [...urls];
}

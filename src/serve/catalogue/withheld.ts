// A source that has ever needed credentials is not republished, unless the operator names it with --republish.
import { resolveUrl } from "../../core/url.js";
import type { State } from "../../mirror/state/state.js";
import type { Head, KnownSource } from "./catalogue.js";

export function isWithheld(source: Pick<KnownSource, "url" | "credentials">, republish: string[] = []): boolean {
  return source.credentials && !republish.some((url) => resolveUrl(url.trim()) === source.url);
}

/** The sources that the public must not learn of, followed or forgotten. */
export function withheldSources(state: State, head: Head | undefined, republish?: string[]): Set<number> {
  const known = Object.entries(head?.sources ?? {}).map(([id, source]) => ({ ...source, id: Number(id) }));
  const all = [...known, ...state.sources.values()];
  return new Set(all.filter((source) => isWithheld(source, republish)).map(({ id }) => id));
}

// Makes a source a part of the mirror without fetching any of it.
import { noteLeaving } from "./credentials.js";
import { type Run, withSession } from "./session.js";
import { configured, newSource, sameSource, saveSource } from "./sources.js";

/** Finds what `url` offers, and stores it as a new source, or as another URL of one that is followed already. */
export function addSource(run: Run, url: string): Promise<void> {
  const { mirror } = run;
  const { state } = mirror;
  return withSession(run, configured(run, newSource(mirror, url)), undefined, async (session) => {
    const offer = await session.offer();
    const same = sameSource(state, offer);
    if (!same) return saveSource(mirror, { ...session.source, ...offer.memory });
    const moved = new URL(same.url).origin !== new URL(url).origin;
    const source = configured(run, moved ? { ...same, url, credentials: session.source.credentials } : same);
    if (moved) noteLeaving(state, same);
    saveSource(mirror, source);
  });
}

// A source's name stands for its URL. Names end here, so that all code below knows only URLs.
import { usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { suggestion } from "./nearest.js";

type Named = { url: string; name?: string };

/** `listed` are the sources of the configuration file, whose names come before those that the mirror has stored. */
export async function urlOfName(
  text: string,
  mirror: MirrorOptions,
  listed: Named[],
  strict: boolean,
): Promise<string> {
  const wanted = text.trim().normalize();
  const known = listed.find(({ name }) => name === wanted);
  if (known) return known.url;
  // If the mirror cannot be read, the operation itself will say so.
  const stored = await Mirror.use(mirror, { mode: "read" }, ({ state }) => [...state.sources.values()]).catch(() => []);
  const source = stored.find(({ name }) => name === wanted);
  if (source) return source.url;
  const names = [...new Set([...listed, ...stored].flatMap(({ name }) => name ?? []))];
  if (!strict || names.length === 0 || /[:@]/.test(text)) return text;
  const hint = suggestion(wanted, names) || ` The names are: ${names.join(", ")}.`;
  throw usageError(`${quoted(text)} is neither the name of a source nor an http:// or https:// URL.${hint}`);
}

// The sync of a night covers every source, also when one is named.
import { joinedError, type RsmirrorError, survivable } from "../core/errors.js";
import { combined, emptyResult, type SourceOutcome, type SyncResult } from "../core/result.js";
import { resolveUrl } from "../core/url.js";
import { Mirror } from "../mirror/mirror.js";
import { candidatesOf, hasLeft, type Resolved } from "../sync/configuration.js";
import type { SyncOptions } from "../sync/options.js";
import { sourceAt } from "../sync/sources.js";
import { sync } from "../sync/sync.js";
import { isOfSources, joinedWarnings } from "./outcome.js";

type Options = SyncOptions & Resolved;
type Named = Pick<SourceOutcome, "url" | "name">;

/** What a mirror remembers of a source. Given with a URL, it is meant for that source alone. */
const REMEMBERED = [
  ...["sets", "metadataPrefixes", "follow", "include", "exclude", "map", "shard", "at"],
  ...["keepMismatched", "allowHosts", "tolerate"],
];

export function namedSources({ url, configuration }: Options): Named[] {
  const typed = url && resolveUrl(url.trim());
  const listed = (configuration?.sources ?? []).map(({ url, name = null }) => ({ url, name }));
  return typed && !listed.some((source) => source.url === typed) ? [{ url: typed, name: null }, ...listed] : listed;
}

/** The sources besides the one at `url`. */
function otherSources(options: Options, url: string): Promise<Named[]> {
  const typed = resolveUrl(url.trim());
  return Mirror.use(options, { mode: "read" }, ({ state }) => {
    const own = sourceAt(state, url)?.id ?? -1;
    return candidatesOf(state, options)
      .filter((one) => one.stored?.id !== own && one.listed?.url !== typed && !hasLeft(one, options))
      .map(({ url, listed, stored }) => ({ url, name: (listed ?? stored)?.name ?? null }));
  }).catch(() => namedSources(options).filter((source) => source.url !== typed));
}

export async function syncEverySource(options: Options): Promise<SyncResult> {
  const { url } = options;
  if (url === undefined) return sync(options);
  const parts: Parameters<typeof combined>[0] = [];
  const faults: RsmirrorError[] = [];
  const run = async (source: Named, own: Options): Promise<void> => {
    try {
      const result = await sync(own);
      parts.push({ outcome: result.sources[0] ?? source, result });
    } catch (thrown) {
      const fault = survivable(thrown);
      if (!isOfSources(fault)) throw fault;
      faults.push(fault);
      const error = { code: fault.code, message: fault.message };
      const result = { ...emptyResult(), failed: 1, failures: [{ url: source.url, ...error }] };
      parts.push({ outcome: { ...source, error }, result });
    }
  };
  const typed = resolveUrl(url.trim());
  await run(namedSources(options).find((source) => source.url === typed) ?? { url, name: null }, options);
  const shared = Object.fromEntries(Object.entries(options).filter(([name]) => !REMEMBERED.includes(name))) as Options;
  for (const source of await otherSources(options, url)) {
    // The URL may have proved to be another name of this source.
    if (!parts.some(({ outcome }) => outcome.url === source.url)) await run(source, { ...shared, url: source.url });
  }
  if (faults[0] && faults.length === parts.length) throw joinedError(faults[0], faults.slice(1));
  return { ...combined(parts), warnings: joinedWarnings(...parts.map(({ result }) => result.warnings)) };
}

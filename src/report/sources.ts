// Each source of a report, with its name and its own verdict.
import { formatBytes, formatCount, plural } from "../core/text.js";
import { CHANGE_KINDS } from "./changes.js";
import { h, type Markup, when } from "./markup.js";
import { type HeldSource, type Part, partName, type Report } from "./model.js";
import { findingCounts, toneOf } from "./verdict.js";

export interface SourceRow {
  url: string;
  name: string | null;
  /** Missing if the mirror does not have the source, as its first sync failed. */
  held?: HeldSource;
  /** Missing if the run did not get to it. */
  result?: NonNullable<Part["sources"]>[number];
}

export function sourceRows({ holdings, sources = [] }: Part): SourceRow[] {
  const urls = new Set([...(holdings?.sources ?? []), ...sources].map(({ url }) => url));
  return [...urls].map((url) => {
    const held = holdings?.sources.find((source) => source.url === url);
    const result = sources.find((source) => source.url === url);
    return { url, name: result?.name ?? held?.name ?? null, held, result };
  });
}

/** What stands behind a source's verdict. */
export function sourceCounts({ held, result }: SourceRow): string[] {
  const { failed, withheld, error } = result ?? {};
  const counts = [
    ...findingCounts(result ?? {}),
    !error && failed && plural(failed, "failure"),
    // Beside a source that could not be read, it would seem that the outage is tolerated.
    !error && held?.tolerated && `${formatCount(held.tolerated)} tolerated since ${held.toleratedSince?.slice(0, 10)}`,
    withheld && `${plural(withheld, "deletion")} withheld`,
    ...CHANGE_KINDS.toReversed().map((kind) => held?.changes?.[kind] && `${formatCount(held.changes[kind])} ${kind}`),
  ];
  return counts.filter((count) => typeof count === "string");
}

function totalCells({ files = 0, bytes = 0, pending = 0 }: Partial<HeldSource> = {}): Markup {
  return h`<td class="n" data-label="Files">${formatCount(files)}</td><td class="n" data-label="Size">${formatBytes(bytes)}</td><td class="n" data-label="To retry">${formatCount(pending)}</td>`;
}

function rowMarkup(row: SourceRow, about: Markup | false): Markup {
  const { url, name, held, result } = row;
  const { include = [], exclude = [] } = held ?? {};
  const filters = [...include.map((glob) => `only ${glob}`), ...exclude.map((glob) => `not ${glob}`)];
  const verdict = result
    ? h`<b class="verdict ${toneOf(result)}">${result.verdict}</b>`
    : h`<span class="soft">No result in this run</span>`;
  return h`<tr><td class="name">${name === null ? url : h`<b>${name}</b><small>${url}</small>`}${about}${filters.length > 0 && h`<small>${filters.join(", ")}</small>`}</td>
<td>${verdict}<small>${sourceCounts(row).join(", ")}</small></td>
${totalCells(held)}<td class="n" data-label="Last in sync">${when(held?.lastInSync)}</td></tr>`;
}

export function sourcesSection({ mirrors }: Report): Markup | undefined {
  const rows = mirrors.flatMap((part) => {
    const outcome = part.ok ? "ok" : part.counts.remaining ? plural(part.counts.remaining, "finding") : "not ok";
    const about =
      mirrors.length > 1 &&
      h`<small>${partName(part)} · ${when(part.ended)} · <b class="${part.ok ? "yes" : "no"}">${outcome}</b></small>`;
    const own = sourceRows(part).map((row) => rowMarkup(row, about));
    return own.length === 0 && about ? [h`<tr><td colspan="6">${about}</td></tr>`] : own;
  });
  if (rows.length === 0) return undefined;
  const [files, bytes, pending] = (["files", "bytes", "pending"] as const).map((name) =>
    mirrors.reduce((sum, { holdings }) => sum + (holdings?.[name] ?? 0), 0),
  );
  return h`<section id="sources"><h2>Sources</h2><table class="stack">
<thead><tr><th>Source</th><th>Verdict</th><th class="n">Files</th><th class="n">Size</th><th class="n">To retry</th><th class="n">Last in sync</th></tr></thead>
<tbody>${rows}</tbody>${rows.length > 1 && h`<tfoot><tr><td class="name" colspan="2">All</td>${totalCells({ files, bytes, pending })}<td></td></tr></tfoot>`}</table></section>`;
}

// One page that needs nothing else. The first findings are plain HTML, for mail and print. The rest are packed into
// the page, where a script filters them and shows a page at a time.
import { hash } from "node:crypto";
import { gzipSync } from "node:zlib";
import { FINDING_KINDS } from "../audit/result.js";
import { formatCount, printable } from "../core/text.js";
import { OPENINGS } from "../formats/reports.js";
import { PAGE_SIZE, SCRIPT, STYLE } from "./assets.js";
import { ageChart, runChart } from "./charts.js";
import { h, Markup } from "./markup.js";
import type { Report, Row, Rows } from "./model.js";
import { changesSection, failuresSection, toleratedSection, verdictSection, warningsSection } from "./page.js";
import { sourcesSection } from "./sources.js";
import { headline } from "./verdict.js";

/** More would make a page that no mail server takes. */
const MAX_PACKED = 200_000;
const PER_BLOCK = 5000;

type Cells = [
  kind: string,
  repaired: string,
  path: string,
  url: string,
  note: string,
  expected: string,
  actual: string,
];

function cellsOf({ kind, repaired, path, url, note, mirror, expected, actual }: Row, name?: string | null): Cells {
  const remark = [note, mirror && `In ${mirror}`].filter(Boolean).join(" ");
  const origin = [name, url].filter(Boolean).join(" · ");
  const cells = [kind, repaired ? "repaired" : "", path, origin, remark, expected ?? "–", actual ?? "–"];
  return cells.map((cell) => printable(String(cell))) as Cells;
}

function rowMarkup([kind, repaired, path, url, note, expected, actual]: Cells): Markup {
  return h`<tr><td><b class="tag ${kind}">${kind}</b> <b class="tag done">${repaired}</b></td>
<td class="name"><span>${path}</span><small>${url}</small><small class="note">${note}</small></td>
<td class="values"><code data-label="expected">${expected}</code><code data-label="actual">${actual}</code></td></tr>\n`;
}

function packed(block: Cells[]): string {
  return `<script type="application/gzip">${gzipSync(JSON.stringify(block)).toString("base64")}</script>\n`;
}

async function* findingsSection(report: Report, rows: Rows, withScript: boolean): AsyncGenerator<string> {
  const { found = 0, mirrors } = report;
  if (found === 0) return;
  const groups = [...FINDING_KINDS, "repaired" as const].filter((group) => report[group]);
  const options = groups.map(
    (group) => h`<option value="${group}">${group} (${formatCount(report[group] ?? 0)})</option>`,
  );
  const paged = withScript && found > PAGE_SIZE;
  const most = withScript ? MAX_PACKED : PAGE_SIZE;
  const names = new Map(mirrors.flatMap(({ sources = [] }) => sources.map(({ url, name }) => [url, name] as const)));
  yield h`<section id="findings"><h2>Findings</h2>
${found > most && h`<p class="soft">This page holds the first ${formatCount(most)} of ${formatCount(found)}. A CSV or JSON report has them all.</p>`}
${
  paged &&
  h`<div class="tools"><span id="controls" hidden><select aria-label="Kind"><option value="">all (${formatCount(found)})</option>${options}</select>
<input type="search" aria-label="Search" placeholder="Path, URL or hash"><button id="previous">Previous</button><button id="next">Next</button></span>
<span id="range" role="status">1–${PAGE_SIZE} of ${formatCount(found)}</span></div>
<noscript><p class="soft">Open this page in a browser to see and search the rest.</p></noscript>`
}
<table class="stack findings"><thead><tr><th>Finding</th><th>File</th><th>Values</th></tr></thead><tbody>\n`.text;
  const tableEnd = "</tbody></table></section>\n";
  let block: Cells[] = [];
  let count = 0;
  for await (const row of rows) {
    const cells = cellsOf(row, row.source && names.get(row.source));
    if (++count <= PAGE_SIZE) yield rowMarkup(cells).text + (count === PAGE_SIZE ? tableEnd : "");
    if (block.push(cells) === PER_BLOCK) {
      yield packed(block);
      block = [];
    }
    if (count === most) break;
  }
  if (count < PAGE_SIZE) yield tableEnd;
  if (paged) yield `${packed(block)}<script>${SCRIPT}</script>\n`;
}

/** Mail filters refuse a script, and a page without one holds only the first findings. */
export async function* html(report: Report, rows: Rows, withScript = true): AsyncGenerator<string> {
  const { mirrors, command, ended, version } = report;
  const policy = `default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${hash("sha256", SCRIPT, "base64")}'`;
  const charts =
    mirrors.some(({ holdings }) => holdings) &&
    h`<section id="runs"><h2>Recent runs</h2><div class="charts">${runChart(mirrors, "sync")}${runChart(mirrors, "audit")}</div></section>`;
  yield OPENINGS.html;
  yield h`
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<title>${headline(report)} · rsmirror ${command}, ${ended.slice(0, 10)}</title><style>${new Markup(STYLE)}</style></head>
<body><main>${verdictSection(report)}\n`.text;
  yield* findingsSection(report, rows, withScript);
  yield h`${failuresSection(report)}
${sourcesSection(report)}
${changesSection(report)}
${toleratedSection(report)}
${warningsSection(report)}
${charts}
${ageChart(mirrors)}
<footer>rsmirror ${version}</footer></main></body></html>\n`.text;
}

// The sections of the HTML report, other than its findings, sources and charts.

import { withCode } from "../core/errors.js";
import { formatCount, formatDuration, plural, shellWord } from "../core/text.js";
import { adviceOn } from "./advice.js";
import { CHANGE_KINDS } from "./changes.js";
import { h, type Markup, when } from "./markup.js";
import { partName, type Report } from "./model.js";
import { changeCounts, headline, remarksOn, summaryOf, toneOf } from "./verdict.js";

const ROWS_SHOWN = 100;
/** More changes than this are folded, as they would push the rest of the page out of sight. */
const CHANGES_OPEN = 10;

export function verdictSection(report: Report): Markup {
  const { command, ok, error, mirrors, started, ended } = report;
  const [advice, remarks] = [adviceOn(report), remarksOn(report)];
  return h`<header class="${toneOf(report)}">
<p class="about">rsmirror ${command} of ${mirrors.length > 1 ? plural(mirrors.length, "mirror") : mirrors.map(partName)} · ${when(ended)} · took ${formatDuration(Date.parse(ended) - Date.parse(started))}</p>
<h1><span aria-hidden="true">${ok ? "✓" : "!"}</span>${headline(report)}</h1>
<p class="lead">${summaryOf(report)}</p>
${
  error &&
  withCode(error)
    .split("\n")
    .map((line) => h`<p class="error">${line}</p>`)
}
${remarks.length > 0 && h`<ul>${remarks.map((remark) => h`<li>${remark}</li>`)}</ul>`}
${advice && h`<p class="advice">${advice.lead}:</p>${advice.commands.map((line) => h`<pre>${line}</pre>`)}`}
</header>`;
}

export function failuresSection({ failures = [], failed = 0 }: Report): Markup | undefined {
  if (failed === 0) return undefined;
  const shown = failures.slice(0, ROWS_SHOWN);
  const more = failed - shown.length;
  return h`<section id="failures"><h2>Failures</h2><ul class="plain">${shown.map(
    ({ url, code, message }) =>
      h`<li><span class="name">${url}</span><small>${code}: ${message.replaceAll("\n", " ")}</small></li>`,
  )}</ul>${more > 0 && h`<p class="soft">And ${formatCount(more)} more. The retry list has every resource that a sync failed on: <code>rsmirror ls --failed DIR</code></p>`}</section>`;
}

export function toleratedSection({ toleratedFailures = [], tolerated = 0 }: Report): Markup | undefined {
  if (tolerated === 0) return undefined;
  const shown = toleratedFailures.slice(0, ROWS_SHOWN);
  const more = tolerated - shown.length;
  return h`<section id="tolerated"><h2>Tolerated failures</h2><p class="soft">The mirror lacks these, or their latest version. They are still tried.</p><ul class="plain">${shown.map(
    ({ url, code, since }) => h`<li><span class="name">${url}</span><small>${code}, since ${when(since)}</small></li>`,
  )}</ul>${more > 0 && h`<p class="soft">And ${formatCount(more)} more: <code>rsmirror ls --failed DIR</code></p>`}</section>`;
}

export function changesSection({ mirrors }: Report): Markup | undefined {
  const parts = mirrors.flatMap(({ dir, holdings }) =>
    holdings?.changes?.listed.length ? { ...holdings.changes, dir } : [],
  );
  if (parts.length === 0) return undefined;
  const [deleted = 0, updated = 0, created = 0] = CHANGE_KINDS.map((kind) =>
    parts.reduce((sum, part) => sum + part[kind], 0),
  );
  const rows = CHANGE_KINDS.flatMap((kind) =>
    parts.flatMap(({ listed }) => listed.filter(({ change }) => change === kind)),
  )
    .slice(0, ROWS_SHOWN)
    .map(
      ({ change, path, url }) => h`<li title="${url}"><b class="tag ${change}">${change}</b> <span>${path}</span></li>`,
    );
  const total = created + updated + deleted;
  const logs = parts.map(({ dir, since }) => h` <code>rsmirror log ${shellWord(dir)} --since ${since}</code>`);
  const rest = h`<ul class="changes">${rows.slice(CHANGES_OPEN)}</ul>
${total > rows.length && h`<p class="soft">And ${formatCount(total - rows.length)} more. All of them:${logs}</p>`}`;
  return h`<section id="changes"><h2>What changed</h2><p class="soft">${changeCounts({ created, updated, deleted })}.</p>
<ul class="changes">${rows.slice(0, CHANGES_OPEN)}</ul>
${total > CHANGES_OPEN && h`<details><summary>${formatCount(total - CHANGES_OPEN)} more</summary>${rest}</details>`}</section>`;
}

export function warningsSection({ warnings = [] }: Report): Markup | undefined {
  if (warnings.length === 0) return undefined;
  return h`<section id="warnings"><h2>Warnings</h2><ul class="plain">${warnings.map(
    ({ code, message, count }) =>
      h`<li>${message}<small>${code}${count > 1 && `, ${formatCount(count)} times`}</small></li>`,
  )}</ul></section>`;
}

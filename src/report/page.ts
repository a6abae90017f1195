// The sections of the HTML report that come before the findings.
import { formatBytes, formatCount, formatDuration, plural, shellWord } from "../core/text.js";
import { h, type Markup, when } from "./markup.js";
import { type Part, partName, type Report } from "./model.js";
import { auditHeadline, auditLimits, findingCounts } from "./verdict.js";

const FAILURES_SHOWN = 100;

export function headline(report: Report): string {
  const { command, error, ok, remaining, planned } = report;
  if (error && !remaining) return `The ${command} ${error.code === "interrupted" ? "was interrupted" : "failed"}`;
  if (command === "audit") return auditHeadline(report);
  return planned ? "Dry run, nothing changed" : ok ? "In sync" : "Not in sync";
}

function sentences(report: Report): string {
  const { checked, intact = 0, found, created, updated = 0, deleted = 0, failed, withheld } = report;
  const all = [
    checked !== undefined && `${plural(checked, "file")} checked, ${formatCount(intact)} intact.`,
    found && `Findings: ${findingCounts(report).join(", ")}.`,
    created !== undefined &&
      `${formatCount(created)} created, ${formatCount(updated)} updated, ${formatCount(deleted)} deleted.`,
    failed && `${plural(failed, "failure")}.`,
    withheld && `${plural(withheld, "deletion")} withheld.`,
  ];
  return all.filter(Boolean).join(" ");
}

/** The command that clears what a run has left, if one does. */
function remedy({ command }: Report, { dir, ok, counts }: Part): string | undefined {
  const { remaining = 0, unrepairable = 0, withheld = 0 } = counts;
  if (ok || (command === "audit" && remaining === unrepairable)) return undefined;
  return `rsmirror ${command === "audit" ? "audit --repair" : "sync"} ${shellWord(dir)}${withheld > 0 ? ` --max-delete ${withheld}` : ""}`;
}

export function verdictSection(report: Report): Markup {
  const { command, ok, error, mirrors, started, ended, corrupt, unreadable, missing, withheld } = report;
  const tone = ok ? "good" : error || corrupt || unreadable || missing ? "bad" : "warn";
  const commands = mirrors.flatMap((part) => (part.holdings?.sources.length && remedy(report, part)) || []);
  const advice = withheld
    ? "If the Source has really removed them"
    : command === "audit"
      ? "To repair"
      : "To try again";
  const limits = command === "audit" ? auditLimits(report) : [];
  return h`<header class="${tone}">
<p class="about">rsmirror ${command} of ${mirrors.length > 1 ? plural(mirrors.length, "mirror") : mirrors.map(partName)} · ${when(ended)} · took ${formatDuration(Date.parse(ended) - Date.parse(started))}</p>
<h1><span aria-hidden="true">${ok ? "✓" : "!"}</span>${headline(report)}</h1>
<p class="lead">${sentences(report)}</p>
${error?.message.split("\n").map((line) => h`<p class="error">${line}</p>`)}
${limits.length > 0 && h`<ul>${limits.map((limit) => h`<li>${limit}</li>`)}</ul>`}
${commands.length > 0 && h`<p class="advice">${advice}:</p>${commands.map((line) => h`<pre>${line}</pre>`)}`}
</header>`;
}

export function sourcesSection({ mirrors, command }: Report): Markup | undefined {
  const several = mirrors.length > 1;
  const rows = mirrors.flatMap((part) => {
    const outcome = part.ok
      ? "ok"
      : command === "audit" && part.counts.remaining
        ? plural(part.counts.remaining, "finding")
        : "not ok";
    const about =
      several &&
      h`<small>${partName(part)} · ${when(part.ended)} · <b class="${part.ok ? "yes" : "no"}">${outcome}</b></small>`;
    if (!part.holdings?.sources.length) return several ? [h`<tr><td colspan="5">${about}</td></tr>`] : [];
    return part.holdings.sources.map(({ url, files, bytes, pending, lastInSync, include, exclude }) => {
      const filters = [...include.map((glob) => `only ${glob}`), ...exclude.map((glob) => `not ${glob}`)];
      return h`<tr><td class="name">${url}${about}${filters.length > 0 && h`<small>${filters.join(", ")}</small>`}</td>
<td class="n" data-label="Files">${formatCount(files)}</td><td class="n" data-label="Size">${formatBytes(bytes)}</td>
<td class="n" data-label="To retry">${formatCount(pending)}</td><td class="n" data-label="Last in sync">${when(lastInSync)}</td></tr>`;
    });
  });
  const total = (name: "files" | "bytes" | "pending"): number =>
    mirrors.reduce((sum, { holdings }) => sum + (holdings?.[name] ?? 0), 0);
  if (rows.length === 0) return undefined;
  return h`<section id="sources"><h2>Sources</h2><table class="stack">
<thead><tr><th>Source</th><th class="n">Files</th><th class="n">Size</th><th class="n">To retry</th><th class="n">Last in sync</th></tr></thead>
<tbody>${rows}</tbody>${
    rows.length > 1 &&
    h`<tfoot><tr><td class="name">All</td><td class="n" data-label="Files">${formatCount(total("files"))}</td><td class="n" data-label="Size">${formatBytes(total("bytes"))}</td><td class="n" data-label="To retry">${formatCount(total("pending"))}</td><td></td></tr></tfoot>`
  }</table></section>`;
}

export function problemSections({ failures = [], failed = 0, warnings = [] }: Report): Markup {
  const shown = failures.slice(0, FAILURES_SHOWN);
  const more = failed - shown.length;
  return h`${
    failed > 0 &&
    h`<section id="failures"><h2>Failures</h2><ul class="plain">${shown.map(
      ({ url, code, message }) =>
        h`<li><span class="name">${url}</span><small>${code}: ${message.replaceAll("\n", " ")}</small></li>`,
    )}</ul>${more > 0 && h`<p class="soft">And ${formatCount(more)} more. The retry list has every resource that a sync failed on: <code>rsmirror ls --failed</code></p>`}</section>`
  }${
    warnings.length > 0 &&
    h`<section id="warnings"><h2>Warnings</h2><ul class="plain">${warnings.map(
      ({ code, message, count }) =>
        h`<li>${message}<small>${code}${count > 1 && `, ${formatCount(count)} times`}</small></li>`,
    )}</ul></section>`
  }`;
}

// Bars are plain elements, so that they fit any width and need no script.
import { formatCount, plural } from "../core/text.js";
import { h, type Markup, when } from "./markup.js";
import { type Part, RUNS_CHARTED, type Step } from "./model.js";

const SERIES = { sync: ["created", "updated", "deleted"], audit: ["remaining", "repaired"] };

interface Column {
  label: string;
  values: number[];
  failed: boolean;
}

/** A column a run, oldest first. Several mirrors run at different moments, so there it is a column a day. */
function columnsOf(parts: Part[], command: Step): Column[] {
  const columns = new Map<string, Column>();
  for (const { holdings } of parts) {
    const counted = new Set<string>();
    for (const { command: ran, started, ended, counts, error } of holdings?.runs ?? []) {
      const key = parts.length > 1 ? started.slice(0, 10) : new Date(started).toISOString();
      // Changes add up, but a later audit finds the same again.
      if (ran !== command || (command === "audit" && counted.has(key))) continue;
      counted.add(key);
      const before = columns.get(key);
      columns.set(key, {
        label: parts.length > 1 ? key : when(started),
        values: SERIES[command].map((name, index) => Number(counts[name] ?? 0) + (before?.values[index] ?? 0)),
        failed: Boolean(before?.failed || error || ended === null || counts.failed),
      });
    }
  }
  return [...columns]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .slice(-RUNS_CHARTED)
    .map(([, column]) => column);
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function percent(part: number, whole: number): string {
  return ((100 * part) / Math.max(whole, 1)).toFixed(1);
}

export function runChart(parts: Part[], command: Step): Markup {
  const columns = columnsOf(parts, command);
  const names = SERIES[command];
  const title = `${command === "sync" ? "Changes" : "Findings"} per ${parts.length > 1 ? "day" : command}`;
  if (columns.length === 0)
    return h`<figure><figcaption>${title}</figcaption><p class="soft">No ${command} yet.</p></figure>`;
  const [most = 0, next = 0] = columns.map(({ values }) => sum(values)).sort((a, b) => b - a);
  // A baseline would flatten every night after it, so a bar far above the rest is cut.
  const top = next > 0 && most > 5 * next ? Math.ceil(next * 1.25) : most;
  const bars = columns.map(({ label, values, failed }) => {
    const total = sum(values);
    const counts = values.map((value, index) => `${formatCount(value)} ${names[index]}`).join(", ");
    const text = `${label}: ${counts}${failed ? "; had failures" : ""}`;
    const pieces = values.map(
      (value, index) =>
        value > 0 && h`<i class="${names[index]}" style="height:${percent(value, Math.max(top, total))}%"></i>`,
    );
    return h`<div class="bar${failed && " failed"}${total > top && " cut"}" role="img" title="${text}" aria-label="${text}">${pieces}${total > top && h`<b>${formatCount(total)}</b>`}</div>`;
  });
  return h`<figure><figcaption>${title}</figcaption>
<div class="plot"><div class="scale"><span>${top > 0 && formatCount(top)}</span><span>0</span></div><div class="bars">${bars}</div></div>
<div class="axis"><span>${columns[0]?.label}</span><span>${columns.length > 1 && columns.at(-1)?.label}</span></div>
<div class="legend">${names.map((name) => h`<span><i class="${name}"></i>${name}</span>`)}${columns.some(({ failed }) => failed) && h`<span><em>×</em> had failures</span>`}</div></figure>`;
}

export function ageChart(parts: Part[]): Markup | undefined {
  const all = parts.flatMap(({ holdings }) => holdings ?? []);
  const ages = all.flatMap((holdings) => holdings.ages);
  const damaged = sum(all.map((holdings) => holdings.damaged ?? 0));
  const total = sum(ages.map(({ files }) => files)) + damaged;
  const row = (name: string, style: string, files: number): Markup =>
    h`<tr><th scope="row">${name}</th><td class="track">${files > 0 && h`<i class="${style}" style="width:${percent(files, total)}%"></i>`}</td><td class="n">${formatCount(files)}</td></tr>`;
  if (total === 0) return undefined;
  const [oldest] = all.flatMap(({ oldestVerification }) => oldestVerification ?? []).sort();
  const rows = [...new Set(ages.map(({ days }) => days))].map((days, group, limits) => {
    const files = sum(ages.filter((age) => age.days === days).map((age) => age.files));
    const from = limits[group - 1];
    const name = !from ? `Under ${plural(days ?? 0, "day")}` : days ? `${from} to ${days} days` : `Over ${from} days`;
    return row(name, `age${group}`, files);
  });
  return h`<section id="ages"><h2>Age of verification</h2>
<p class="soft">When each file was last read and found intact. The oldest: ${when(oldest)}.</p>
<table class="ages">${rows}${damaged > 0 && row("Damaged or gone", "damaged", damaged)}</table></section>`;
}

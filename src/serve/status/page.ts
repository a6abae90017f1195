// The home page: a status page for browsers, and three lines of text for every other client.
import { createHash } from "node:crypto";
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import { formatBytes, formatCount, formatDuration, plural, shellWord } from "../../core/text.js";
import { formatDatetime } from "../../core/time.js";
import { VERSION } from "../../core/version.js";
import { sendText } from "../../http/listen.js";
import { h, Markup, when } from "../../report/markup.js";
import { CURRENT_FEED } from "../publish/feed.js";
import { fileUrl } from "../publish/publication.js";
import { DESCRIPTION } from "../publish/sitemaps.js";
import type { Overview, SourceOverview, SourceState } from "./overview.js";
import { STYLE } from "./style.js";

export interface Addresses {
  /** Where others reach the server, with a final slash. */
  base: string;
  /** What links begin with. Without a public URL they are relative, which holds behind any proxy. */
  links: string;
}

type Tone = "good" | "calm" | "warn" | "bad";

const STATES: Record<SourceState, [label: string, tone: Tone]> = {
  "in-sync": ["In sync", "good"],
  syncing: ["Syncing", "calm"],
  behind: ["Behind", "warn"],
  incomplete: ["Incomplete", "warn"],
  "not-added": ["Not added", "warn"],
  left: ["No longer synced", "warn"],
  failing: ["Cannot sync", "bad"],
};
const MAX_URL_SHOWN = 200;
const POLICY = `default-src 'none'; style-src 'sha256-${createHash("sha256").update(STYLE).digest("base64")}'; img-src data:`;

const at = (time: number): string => when(formatDatetime(time));
const brief = (url: string): string => (url.length > MAX_URL_SHOWN ? `${url.slice(0, MAX_URL_SHOWN)}…` : url);
const tag = (label: string, tone: Tone): Markup => h`<span class="tag ${tone}">${label}</span>`;

function ago(time: number, now: number): string {
  return now - time < 10_000 ? "just now" : `${formatDuration(now - time).replace(/(?<=min) \d+ s$/, "")} ago`;
}

function inWords(code: string): string {
  const status = /^http-(\d+)$/.exec(code)?.[1];
  return status ? `HTTP ${status} ${STATUS_CODES[status] ?? ""}`.trim() : code.replaceAll("-", " ");
}

function verdict({ sources, audit }: Overview): [headline: string, tone: Tone] {
  const troubled = sources.filter(({ state }) => state !== "in-sync" && state !== "syncing");
  if (troubled.length > 0) {
    const share = `${formatCount(troubled.length)} of ${formatCount(sources.length)} sources`;
    const text = sources.length === 1 ? "Not in sync" : `${share} ${troubled.length === 1 ? "is" : "are"} not in sync`;
    return [text, audit?.ok === false || troubled.some(({ state }) => state === "failing") ? "bad" : "warn"];
  }
  if (audit?.ok === false) return ["The latest audit needs attention", "bad"];
  if (sources.length === 0) return ["No source is followed", "calm"];
  return sources.some(({ state }) => state === "syncing") ? ["Syncing", "calm"] : ["In sync", "good"];
}

function failureRow({ pending, more, failures }: NonNullable<SourceOverview["about"]>): Markup {
  const items = failures.map(
    ({ url, code, since }) => h`<li>${brief(url)}<small>${inWords(code)}, since ${at(since)}</small></li>`,
  );
  const rest = more ? "more" : `${formatCount(pending - items.length)} more`;
  const last = pending > items.length && h`<li class="soft">and ${rest}</li>`;
  return h`<tr class="failures"><td colspan="5"><ul>${items}${last}</ul></td></tr>`;
}

function sourceRows({ state, inSyncAt, about }: SourceOverview, now: number): Markup {
  const name = about
    ? h`<b>${about.name ?? brief(about.url)}</b>${about.name !== undefined && h`<small>${brief(about.url)}</small>`}`
    : state === "not-added"
      ? h`<b>A new source</b><small>It has not been reached yet</small>`
      : h`<b>A private source</b><small>Not republished</small>`;
  const lag = inSyncAt === undefined ? "never" : h`<span title="${at(inSyncAt)}">${ago(inSyncAt, now)}</span>`;
  const figures = about
    ? h`<td class="short" data-label="Holds">${plural(about.files, "file")}, ${formatBytes(about.bytes)}</td>
<td class="short" data-label="Failures">${formatCount(about.pending)}${about.more && " or more"}${about.tolerated > 0 && h`<small>${formatCount(about.tolerated)} tolerated</small>`}</td>`
    : h`<td colspan="2"></td>`;
  return h`<tbody><tr><td>${name}</td>
<td class="short" data-label="State">${tag(...STATES[state])}${about?.fault && h`<small>${inWords(about.fault)}</small>`}</td>
<td class="short" data-label="Last in sync">${lag}</td>
${figures}</tr>${about && about.pending > 0 && failureRow(about)}</tbody>`;
}

function sourcesPart({ sources, time }: Overview): Markup {
  if (sources.length === 0) return h`<p>None.</p>`;
  const heads = ["Source", "State", "Last in sync", "Holds", "Failures"].map(
    (head, index) => h`<th${index > 0 && h` class="short"`}>${head}</th>`,
  );
  return h`<table><thead><tr>${heads}</tr></thead>${sources.map((source) => sourceRows(source, time))}</table>`;
}

function auditPart({ audit, time }: Overview, { links }: Addresses): Markup {
  if (!audit) return h`<p>There has been none yet.</p>`;
  const { ok, headline, ended, counts, reportServed } = audit;
  const figures = counts && [`${plural(counts.checked, "file")} checked`, `${formatCount(counts.intact)} intact`];
  const report = reportServed && h` <a href="${links}report">Read the report</a>`;
  const details = figures
    ? h`<p>${[...figures, ...counts.findings].join(", ")}.${report}</p>`
    : h`<p class="soft">The details are not shown, as they cover a private source.</p>`;
  return h`<p>${tag(headline, ok ? "good" : "bad")} ${at(ended)}, ${ago(ended, time)}</p>${details}`;
}

function changesPart({ changes }: Overview, { links }: Addresses): Markup {
  if (!changes) return h`<p>The mirror is being indexed.</p>`;
  if (changes.length === 0) return h`<p>None.</p>`;
  const rows = changes.map(({ time, change, url, path }) => {
    // Our copy is that of the latest change.
    const held = changes.find((other) => other.path === path)?.change !== "deleted";
    const name = held ? h`<a href="${fileUrl(links, path)}">${brief(url)}</a>` : brief(url);
    return h`<tbody><tr><td class="short soft">${at(time)}</td><td class="short">${tag(change, "calm")}</td><td>${name}</td></tr></tbody>`;
  });
  return h`<table class="changes">${rows}</table>`;
}

function followPart({ base, links }: Addresses): Markup {
  const address = (name: string, path: string): Markup =>
    h`<dt>${name}</dt><dd><a href="${links}${path}">${base}${path}</a></dd>`;
  return h`<dl>${address("ResourceSync", DESCRIPTION)}${address("Atom feed", CURRENT_FEED)}</dl>
<p class="soft">To keep a verified copy of your own:</p>
<pre>rsmirror sync ${shellWord(base)} copy --map ${shellWord(`${base}files/=.`)}</pre>`;
}

function page(overview: Overview, addresses: Addresses): Markup {
  const [headline, tone] = verdict(overview);
  return h`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>${headline}: mirror at ${addresses.base}</title><link rel="icon" href="data:,">
<style>${new Markup(STYLE)}</style></head>
<body><main>
<header class="${tone}"><small>Mirror at ${addresses.base}</small><h1>${headline}</h1><small>As of ${at(overview.time)}</small></header>
<section id="sources"><h2>Sources</h2>${sourcesPart(overview)}</section>
<section id="audit"><h2>Latest audit</h2>${auditPart(overview, addresses)}</section>
<section id="changes"><h2>Recent changes</h2>${changesPart(overview, addresses)}</section>
<section id="follow"><h2>Follow this mirror</h2>${followPart(addresses)}</section>
<footer>A mirror kept by rsmirror ${VERSION}</footer>
</main></body></html>
`;
}

/** Whether the client names HTML, and prefers no plain text to it. */
function wantsPage({ headers: { accept = "" } }: IncomingMessage): boolean {
  // Java sends this when a program says nothing.
  if (accept.startsWith("text/html, image/gif, image/jpeg,")) return false;
  const ranges = accept.toLowerCase().replace(/\s/g, "").split(",");
  const quality = (type: string): number => {
    const range = ranges.find((text) => text.split(";")[0] === type);
    return range === undefined ? 0 : Number(/;q=([\d.]+)/.exec(range)?.[1] ?? 1);
  };
  return quality("text/html") > quality("text/plain");
}

export async function sendHome(
  response: ServerResponse,
  addresses: Addresses,
  overview: () => Promise<Overview>,
): Promise<void> {
  if (!wantsPage(response.req)) {
    const { base } = addresses;
    const lines = ["A mirror kept by rsmirror.", `ResourceSync: ${base}${DESCRIPTION}`, `Atom: ${base}${CURRENT_FEED}`];
    return sendText(response, 200, `${lines.join("\n")}\n`, { vary: "Accept" });
  }
  sendText(response, 200, page(await overview(), addresses).text, {
    "content-type": "text/html; charset=utf-8",
    "content-security-policy": POLICY,
    "cache-control": "no-cache",
    vary: "Accept",
  });
}

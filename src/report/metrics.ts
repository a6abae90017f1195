// Prometheus's text format. Every series names its command, so the files of a sync and an audit can share a directory.
import { FINDING_KINDS } from "../audit/result.js";
import type { HeldSource, Part, Report } from "./model.js";

export type Sample = [value: number | undefined, labels?: Record<string, string>];

function seconds(time: string | null | undefined): number | undefined {
  return time ? Date.parse(time) / 1000 : undefined;
}

function between(from: string | null, to: string): number | undefined {
  return from ? Math.max(Date.parse(to) - Date.parse(from), 0) / 1000 : undefined;
}

function ofSources(value: (source: HeldSource) => number | undefined): (part: Part) => Sample[] {
  return ({ holdings }) =>
    holdings?.sources.map((source) => [value(source), { source: source.url, name: source.name ?? "" }]) ?? [];
}

const GAUGES: [name: string, help: string, samples: (part: Part) => Sample[]][] = [
  ["last_run_ok", "1 if the last run left nothing undone.", ({ ok }) => [[Number(ok)]]],
  ["last_run_timestamp_seconds", "When the last run ended.", ({ ended }) => [[seconds(ended)]]],
  ["last_run_duration_seconds", "How long the last run took.", ({ started, ended }) => [[between(started, ended)]]],
  [
    "last_success_timestamp_seconds",
    "When a run last left nothing undone, or 0.",
    ({ holdings, lastSuccess }) => [[seconds(lastSuccess ?? holdings?.lastSuccess) ?? 0]],
  ],
  [
    "lag_seconds",
    "Time from when the source was last in sync to the end of the run.",
    ({ holdings, ended }) =>
      holdings?.sources.map(({ url, lastInSync }) => [
        between(lastInSync, ended) ?? Number.POSITIVE_INFINITY,
        { source: url },
      ]) ?? [],
  ],
  [
    "source_ok",
    "1 if the last run left nothing undone for the source.",
    ({ sources = [] }) => sources.map(({ url, name, ok }) => [Number(ok), { source: url, name: name ?? "" }]),
  ],
  [
    "failures",
    "Sources, documents and resources that failed in the last run.",
    ({ counts, ok }) => [[counts.failed ?? Number(!ok)]],
  ],
  ["pending_retries", "Resources on the retry list.", ({ holdings }) => [[holdings?.pending]]],
  ["tolerated_failures", "Resources that fail in a way that is tolerated.", ofSources(({ tolerated }) => tolerated)],
  [
    "tolerated_since_timestamp_seconds",
    "When the oldest tolerated failure began.",
    ofSources(({ toleratedSince }) => seconds(toleratedSince)),
  ],
  ["withheld_deletions", "Deletions that the guard held back.", ({ counts }) => [[counts.withheld]]],
  [
    "changes",
    "Changes that the last sync applied.",
    ({ counts }) => ["created", "updated", "deleted"].map((change) => [counts[change], { change }]),
  ],
  [
    "findings",
    "Findings that the last audit left.",
    ({ counts }) => FINDING_KINDS.map((kind) => [counts[kind], { kind }]),
  ],
  ["repaired_findings", "Findings that the last audit repaired.", ({ counts }) => [[counts.repaired]]],
  ["checked_files", "Files that the last audit checked.", ({ counts }) => [[counts.checked]]],
  ["vouched_files", "Checked files whose hash the Source gave.", ({ counts }) => [[counts.vouched]]],
  [
    "damaged_files",
    "Files that an audit found damaged or gone, and that still are.",
    ({ holdings }) => [[holdings?.damaged]],
  ],
  ["held_files", "Files in the mirror.", ({ holdings }) => [[holdings?.files]]],
  ["held_bytes", "Size of the files in the mirror.", ({ holdings }) => [[holdings?.bytes]]],
  [
    "oldest_verification_timestamp_seconds",
    "When the longest-unverified file was last found intact.",
    ({ holdings }) => [[seconds(holdings?.oldestVerification)]],
  ],
];

function labelText(labels: Record<string, string>): string {
  const escaped = (value: string): string => value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n");
  return Object.entries(labels)
    .map(([name, value]) => `${name}="${escaped(value)}"`)
    .join(",");
}

/** Nothing, if no sample has a value. A name that ends in `_total` is a counter. */
export function family(name: string, help: string, samples: Sample[]): string {
  const lines = samples
    .filter(([value]) => value !== undefined)
    .map(([value, labels]) => {
      const number = value === Number.POSITIVE_INFINITY ? "+Inf" : value;
      return `rsmirror_${name}${labels ? `{${labelText(labels)}}` : ""} ${number}\n`;
    });
  const type = name.endsWith("_total") ? "counter" : "gauge";
  return lines.length > 0 ? `# HELP rsmirror_${name} ${help}\n# TYPE rsmirror_${name} ${type}\n${lines.join("")}` : "";
}

export function metrics({ command, mirrors }: Report): string {
  return GAUGES.map(([name, help, samples]) => {
    const labelled = mirrors.flatMap((part) => {
      const { dir: mirror, shard } = part;
      const common = { command, mirror, ...(shard && { shard: `${shard.index}/${shard.count}` }) };
      return samples(part).map(([value, labels]): Sample => [value, { ...common, ...labels }]);
    });
    return family(name, help, labelled);
  }).join("");
}

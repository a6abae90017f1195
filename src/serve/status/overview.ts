// What the status page may tell the public. No read here grows with the size of the mirror.
import { withoutSecrets } from "../../core/secrets.js";
import type { Mirror } from "../../mirror/mirror.js";
import { type SourceRecord, shownUrlOf, type Totals } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { first } from "../../query/status.js";
import { readReport } from "../../report/json.js";
import { auditHeadline, findingCounts } from "../../report/verdict.js";
import { candidatesOf, hasLeft, type Resolved } from "../../sync/configuration.js";
import { Catalogue, type FileEvent, isEntryEvent } from "../catalogue/catalogue.js";
import { reportPath } from "../follow/audits.js";
import type { Follower } from "../follow/follower.js";

const RETRIES_READ = 1000;
const FAILURES_SHOWN = 5;
const CHANGES_SHOWN = 15;
const EVENTS_SEARCHED = 5000;
/** A source is behind once it has missed this many polls, and at least a minute has passed. */
const BEHIND = { polls: 3, least: 60_000 };

export type SourceState = "in-sync" | "syncing" | "behind" | "incomplete" | "failing" | "not-added" | "left";

export interface SourceOverview {
  state: SourceState;
  inSyncAt?: number;
  /** Missing for a source that is withheld, or may be once it is added. */
  about?: Totals & {
    url: string;
    name?: string;
    /** Why its last pull failed. Only codes are shown, as a message may name paths and hosts of ours. */
    fault?: string;
    pending: number;
    tolerated: number;
    /** Whether the counting stopped before the end of the retry list. */
    more: boolean;
    failures: { url: string; code: string; since: number }[];
  };
}

export interface AuditOverview {
  ok: boolean;
  ended: number;
  headline: string;
  /** Missing if they might be about a source that is withheld. */
  counts?: { checked: number; intact: number; findings: string[] };
  reportServed: boolean;
}

export interface Overview {
  time: number;
  sources: SourceOverview[];
  /** Newest first. Undefined until the catalogue is whole. */
  changes?: Pick<FileEvent, "time" | "change" | "url" | "path">[];
  audit?: AuditOverview;
}

interface Surroundings {
  followers: ReadonlyMap<number, Follower>;
  withheld: ReadonlySet<number>;
  options: Resolved;
}

function stateOf({ inSyncAt }: SourceRecord, follower: Follower | undefined): SourceState {
  if (follower?.fault) return "failing";
  if (follower?.ok === false) return "incomplete";
  if (follower?.ok === undefined || inSyncAt === undefined) return "syncing";
  return Date.now() - inSyncAt > Math.max(BEHIND.polls * follower.schedule.every, BEHIND.least) ? "behind" : "in-sync";
}

function sourceOverview(state: State, source: SourceRecord, { followers, withheld }: Surroundings): SourceOverview {
  const { id, url, name, inSyncAt } = source;
  const follower = followers.get(id);
  const common = { state: stateOf(source, follower), inSyncAt };
  if (withheld.has(id)) return common;
  const retries = first(state.retriesOf(id), RETRIES_READ);
  const pending = retries.filter(({ tolerated }) => !tolerated);
  const failures = pending
    .slice(0, FAILURES_SHOWN)
    .map((retry) => ({ url: withoutSecrets(shownUrlOf(retry)), code: retry.code, since: retry.since }));
  const counts = {
    pending: pending.length,
    tolerated: retries.length - pending.length,
    more: retries.length === RETRIES_READ,
  };
  const about = { ...state.totalsOf(id), url: withoutSecrets(url), name, fault: follower?.fault, ...counts, failures };
  return { ...common, about };
}

/** From the catalogue, so that it shows no more than the Change List does. */
function recentChanges(state: State, withheld: ReadonlySet<number>): Overview["changes"] {
  const catalogue = new Catalogue(state);
  const head = catalogue.head();
  if (!head || head.waitsFor) return undefined;
  const changes: Overview["changes"] = [];
  let searched = 0;
  for (const event of catalogue.events.values({ start: head.last, reverse: true })) {
    if (!isEntryEvent(event) && event.source in head.sources && !withheld.has(event.source))
      changes.push({ time: event.time, change: event.change, url: withoutSecrets(event.url), path: event.path });
    if (changes.length >= CHANGES_SHOWN || ++searched >= EVENTS_SEARCHED) break;
  }
  return changes;
}

/** The server's own, which has a report; or a later one that another process has run. */
async function latestAudit({ root, state }: Mirror, hidden: boolean): Promise<AuditOverview | undefined> {
  const own = await readReport(reportPath(root, "json")).then(
    ({ report }) => ({ ...report, ended: Date.parse(report.ended), reportServed: true }),
    () => undefined,
  );
  const run = [...state.runs.values({ reverse: true })].find(({ command, ended }) => command === "audit" && ended);
  const { ok = false, ended = 0, started = 0, counts } = run ?? {};
  // A run's record does not say how much was checked, so it claims the least.
  const scope = { offline: true, quick: true, slice: null, budget: null };
  const other = run && { checked: 0, intact: 0, ...counts, ok, ended, scope, reportServed: false };
  const audit = own && own.ended >= started ? own : other;
  if (!audit) return undefined;
  const { checked = 0, intact = 0, reportServed } = audit;
  const verdict = { ok: audit.ok, ended: audit.ended };
  if (hidden) return { ...verdict, headline: audit.ok ? "Passed" : "Needs attention", reportServed: false };
  const findings = findingCounts(audit);
  return { ...verdict, headline: auditHeadline(audit), counts: { checked, intact, findings }, reportServed };
}

export async function overviewOf(mirror: Mirror, surroundings: Surroundings): Promise<Overview> {
  const { state } = mirror;
  const { withheld, options } = surroundings;
  // No wait comes before these, in which a source could be added that `withheld` does not know.
  const sources = candidatesOf(state, options).map((candidate): SourceOverview => {
    if (!candidate.stored) return { state: "not-added" };
    const overview = sourceOverview(state, candidate.stored, surroundings);
    return hasLeft(candidate, options) ? { ...overview, state: "left" } : overview;
  });
  const changes = recentChanges(state, withheld);
  return { time: Date.now(), sources, changes, audit: await latestAudit(mirror, withheld.size > 0) };
}

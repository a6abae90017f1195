import { formatDatetime, formatOptionalDatetime } from "../core/time.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { RunRecord, SourceRecord } from "../mirror/state/records.js";
import { type State, WHOLE_MIRROR } from "../mirror/state/state.js";
import { countDamaged, oldestVerification } from "./verification.js";

const RUNS_SHOWN = 10;
const RETRIES_SHOWN = 20;

export interface SetStatus {
  url: string;
  files: number;
  bytes: number;
  /** On the Source's clock: every change up to here is applied or on the retry list. */
  position: string | null;
  lastBaseline: string | null;
}

export interface SourceStatus {
  url: string;
  /** From the configuration file. */
  name: string | null;
  files: number;
  bytes: number;
  /** Where a permanent redirect has sent it. */
  movedTo: string | null;
  /** How many of its resources are on the retry list, apart from the tolerated ones. */
  pending: number;
  tolerated: number;
  /** When the oldest of those first failed. */
  toleratedSince: string | null;
  /** When a sync last left nothing undone. */
  lastInSync: string | null;
  include: string[];
  exclude: string[];
  map: Record<string, string>;
  shard: { index: number; count: number } | null;
  allowHosts: string[];
  /** For a mirror of the past: the time as of which it is held. */
  at: string | null;
  keepMismatched: boolean;
  follow: string[];
  metadataPrefixes: string[];
  tolerate: string[];
  sets: SetStatus[];
}

export interface RunStatus {
  command: string;
  started: string;
  /** Null while it runs, and if it was killed. */
  ended: string | null;
  ok: boolean;
  /** The numbers of its result. */
  counts: Record<string, number>;
  error: { code: string; message: string } | null;
}

/** A resource on the retry list. */
export interface PendingRetry {
  url: string;
  code: string;
  message: string;
  /** In how many runs it has failed, and since when. */
  attempts: number;
  since: string;
}

/** Times are W3C Datetimes in UTC. */
export interface StateStatus {
  ok: true;
  dir: string;
  files: number;
  bytes: number;
  /** When the file that has gone longest without it was last read and found right. Null in an empty mirror. */
  oldestVerification: string | null;
  /** Files that an audit found damaged or gone, and that have been neither replaced nor found intact since. */
  damaged: number;
  /** The number of the journal's last entry. */
  seq: number;
  pending: number;
  tolerated: number;
  /** The first 20 of those. */
  toleratedFailures: PendingRetry[];
  /** The first 20 of the pending. */
  retries: PendingRetry[];
  sources: SourceStatus[];
  /** The last 10, newest first. */
  runs: RunStatus[];
}

export interface MirrorStatus extends StateStatus {
  /** The kept versions, and for how many milliseconds each is kept. */
  versions: { keep: number | "forever"; files: number; bytes: number };
  trash: { files: number; bytes: number };
}

export function sourceStatus(state: State, source: SourceRecord): SourceStatus {
  const { include, exclude, shard = null, follow = [], metadataPrefixes = [] } = source.selection;
  const tolerated = state.toleratedOf(source.id);
  return {
    url: source.url,
    name: source.name ?? null,
    ...state.totalsOf(source.id),
    movedTo: source.movedTo ?? null,
    pending: state.retryCount(source.id) - tolerated.count,
    tolerated: tolerated.count,
    toleratedSince: formatOptionalDatetime(tolerated.since),
    lastInSync: formatOptionalDatetime(source.inSyncAt),
    include,
    exclude,
    map: source.map,
    shard,
    allowHosts: source.allowHosts,
    at: formatOptionalDatetime(source.asOf),
    keepMismatched: source.keepMismatched ?? false,
    follow,
    metadataPrefixes,
    tolerate: source.tolerate ?? [],
    sets: state.setsOf(source.id).map((set) => ({
      url: set.url,
      ...state.totalsOf(set.id),
      position: formatOptionalDatetime(set.position),
      lastBaseline: formatOptionalDatetime(set.baselineAt),
    })),
  };
}

export function runStatus({ command, started, ended, ok = false, counts = {}, error }: RunRecord): RunStatus {
  return {
    command,
    started: formatDatetime(started),
    ended: formatOptionalDatetime(ended),
    ok,
    counts,
    error: error ?? null,
  };
}

function* retriesOf(state: State, tolerated: boolean): Generator<PendingRetry> {
  for (const { id } of state.sources.values()) {
    for (const { url, code, message, attempts, since } of state.failuresOf(id, tolerated)) {
      yield { url, code, message, attempts, since: formatDatetime(since) };
    }
  }
}

export function first<T>(items: Iterable<T>, count: number): T[] {
  const taken: T[] = [];
  for (const item of items) if (taken.push(item) >= count) break;
  return taken;
}

export function statusOf({ root, state }: Mirror, runs = RUNS_SHOWN): StateStatus {
  const sources = [...state.sources.values()].map((source) => sourceStatus(state, source));
  const tolerated = sources.reduce((sum, source) => sum + source.tolerated, 0);
  return {
    ok: true,
    dir: root,
    ...state.totalsOf(WHOLE_MIRROR),
    oldestVerification: formatOptionalDatetime(oldestVerification(state)),
    damaged: countDamaged(state),
    seq: state.counter("journal"),
    pending: state.retries.size - tolerated,
    tolerated,
    toleratedFailures: tolerated > 0 ? first(retriesOf(state, true), RETRIES_SHOWN) : [],
    retries: first(retriesOf(state, false), RETRIES_SHOWN),
    sources,
    runs: first(state.runs.values({ reverse: true }), runs).map(runStatus),
  };
}

export function status(options: MirrorOptions): Promise<MirrorStatus> {
  return Mirror.use(options, { mode: "read" }, (mirror) => {
    const { keptVersions } = mirror;
    const versions = { keep: keptVersions.setting ?? 0, ...keptVersions.totals() };
    return { ...mirror.state.transaction(() => statusOf(mirror)), versions, trash: keptVersions.trashTotals() };
  });
}

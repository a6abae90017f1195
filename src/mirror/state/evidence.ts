// What an auditor asks for, and so is never removed: each audit, each finding, and what became of it.
// A finding that recurs is one record with a count, so that the state grows only when something new is found.
import type { RunRecord } from "./records.js";
import { type Environment, keyOf, Table, under } from "./table.js";

export interface AuditScope {
  offline: boolean;
  quick: boolean;
  repair: boolean;
  slice: { index: number; count: number } | null;
  budget: number | null;
  /** The one source that it was limited to. */
  source?: string;
  ignore?: string[];
}

/** Without `ended`, the audit is under way or was killed, and `counts` say how far it is known to have come. */
export interface AuditRecord extends Omit<RunRecord, "command"> {
  /** The number of its run. */
  id: number;
  /** Missing, like `release`, for an audit of which only the run is known. */
  scope?: AuditScope;
  /** The version of rsmirror. */
  release?: string;
  /** The URLs of the sources that it covered. */
  sources?: string[];
}

/** When something was seen or done, and in which run. */
export interface Occasion {
  time: number;
  run: number;
  command: RunRecord["command"];
}

export interface Observation {
  kind: "corrupt" | "unreadable" | "missing" | "stale" | "extra";
  /** `bytes` or only their modification `time` against the record; the record against a `listing`; a `foreign` file. */
  about: "bytes" | "time" | "listing" | "foreign";
  /** As in the record of the resource. Null for a foreign file. */
  url: string | null;
  path: string;
  expected: string | null;
  actual: string | null;
  note?: string;
  /** For a finding about a listing: the sources whose listing it is. */
  sources?: number[];
}

export interface Resolution {
  /**
   * `repaired`: the recorded or listed bytes were put in place. `replaced`: a newer version took the place of damaged
   * bytes. `removed`: the file left the mirror. `cleared`: a later check did not find it, though rsmirror did nothing.
   */
  outcome: "repaired" | "replaced" | "removed" | "cleared";
  /** The hashes of the bytes that were put in place. */
  hashes?: string;
  note?: string;
}

export interface FindingRecord extends Observation {
  id: number;
  first: Occasion;
  /** The latest run that found it, and how many have. */
  last: Occasion;
  times: number;
  /** Missing while it stands. */
  resolved?: Resolution & Occasion;
}

type Subject = Pick<Observation, "url" | "path">;

/** No URL begins with a slash. */
const subjectKey = ({ url, path }: Subject): string => keyOf(url ?? `/${path}`);

/** Other damage to the same file is another finding. A foreign file that grows is not. */
function recurs(known: Observation, seen: Observation): boolean {
  // A kept version has the URL of the current one.
  if (known.about === "bytes" && known.path !== seen.path) return false;
  return known.kind === seen.kind && known.about === seen.about && (seen.url === null || known.actual === seen.actual);
}

function fromRun(id: number, { command: _, ...run }: RunRecord): AuditRecord {
  return { id, ...run };
}

/** Call the methods that write inside a transaction. */
export class Evidence {
  readonly #runs;
  readonly #latestRun;
  readonly #audits: Table<number, AuditRecord>;
  /** Numbered from 1, in the order in which they were first found. */
  readonly #findings: Table<number, FindingRecord>;
  /** The numbers of all findings, and of those that stand, by URL or foreign path. */
  readonly #bySubject: Table<[subject: string, id: number], number>;
  readonly #open: Table<string, number[]>;

  constructor(environment: Environment, runs: Table<number, RunRecord>, latestRun: () => number) {
    this.#runs = runs;
    this.#latestRun = latestRun;
    this.#audits = new Table(environment, "audits");
    this.#findings = new Table(environment, "findings");
    this.#bySubject = new Table(environment, "findings-by-subject");
    this.#open = new Table(environment, "findings-open");
  }

  /** Oldest first, with those that an earlier release recorded only as runs. */
  *audits(): Generator<AuditRecord> {
    const onlyRuns = [...this.#runs.entries()]
      .filter(([id, { command }]) => command === "audit" && !this.#audits.get(id))
      .map(([id, run]) => fromRun(id, run));
    for (const audit of this.#audits.values()) {
      while (onlyRuns[0] && onlyRuns[0].id <= audit.id) {
        const earlier = onlyRuns.shift() as AuditRecord;
        if (earlier.id < audit.id) yield earlier;
      }
      yield audit;
    }
    yield* onlyRuns;
  }

  /** Oldest first. */
  findings(): Iterable<FindingRecord> {
    return this.#findings.values();
  }

  /** What has been found about one resource, oldest first. `url` is as in its record. */
  *findingsOf(url: string): Generator<FindingRecord> {
    yield* this.#numbered(this.#bySubject.values(under(keyOf(url))));
  }

  get anyOpen(): boolean {
    return this.#open.size > 0;
  }

  *open(): Generator<FindingRecord> {
    for (const ids of this.#open.values()) yield* this.#numbered(ids);
  }

  openOf(subject: Subject): FindingRecord[] {
    return [...this.#numbered(this.#open.get(subjectKey(subject)) ?? [])];
  }

  /** This moment of the latest run. A commit that is finished after a crash thus counts for the run that began it. */
  now(): Occasion {
    const run = this.#latestRun();
    return { time: Date.now(), run, command: this.#runs.get(run)?.command ?? "sync" };
  }

  saveAudit(audit: AuditRecord): void {
    this.#audits.put(audit.id, audit);
  }

  /** For a run that is about to be forgotten. */
  keepIfAudit(id: number): void {
    const run = this.#runs.get(id);
    if (run?.command === "audit" && !this.#audits.get(id)) this.saveAudit(fromRun(id, run));
  }

  observe(seen: Observation, occasion: Occasion): void {
    const open = this.openOf(seen);
    const known = open.find((finding) => recurs(finding, seen));
    if (known) {
      const times = known.times + Number(known.last.run !== occasion.run);
      this.#findings.put(known.id, { ...known, sources: seen.sources, last: occasion, times });
      return;
    }
    const id = this.#findings.size + 1;
    const key = subjectKey(seen);
    this.#findings.put(id, { id, ...seen, first: occasion, last: occasion, times: 1 });
    this.#bySubject.put([key, id], id);
    this.#open.put(key, [...open.map((finding) => finding.id), id]);
  }

  annotate(finding: FindingRecord, note: string): void {
    this.#findings.put(finding.id, { ...finding, note });
  }

  resolve(finding: FindingRecord, resolution: Resolution, occasion: Occasion): void {
    const key = subjectKey(finding);
    const others = this.#open.get(key)?.filter((id) => id !== finding.id) ?? [];
    this.#findings.put(finding.id, { ...finding, resolved: { ...resolution, ...occasion } });
    if (others.length > 0) this.#open.put(key, others);
    else this.#open.remove(key);
  }

  *#numbered(ids: Iterable<number>): Generator<FindingRecord> {
    for (const id of ids) yield this.#findings.get(id) as FindingRecord;
  }
}

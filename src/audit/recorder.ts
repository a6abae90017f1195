// Puts an audit on record as it goes, so that one which is killed leaves what it had found.
import { countsOf } from "../core/result.js";
import { VERSION } from "../core/version.js";
import type { Mirror } from "../mirror/mirror.js";
import { inBatches } from "../mirror/state/batches.js";
import type { AuditRecord, FindingRecord, Observation, Occasion } from "../mirror/state/evidence.js";
import { sameMtime, Tree } from "../mirror/tree/files.js";
import { isDamaged } from "../query/verification.js";
import { type Audit, inSlice } from "./context.js";
import type { Entry, FindingsListener } from "./findings.js";
import type { AuditOptions } from "./options.js";
import type { AuditResult } from "./result.js";

/** What has been found is stored when there is this much, and this often. */
const GROUP = { findings: 2000, milliseconds: 2000 };

/** What an audit has been through from end to end. */
export interface Coverage {
  /** The ids of the sources that were compared without a failure. */
  sources: Set<number>;
  foreign: boolean;
}

function observationOf({ finding, sources, damage, onlyTime }: Entry): Observation {
  const { kind, url, path, expected, actual, note } = finding;
  const about = url === null ? "foreign" : onlyTime ? "time" : damage ? "bytes" : "listing";
  return { kind, about, url, path, expected, actual, note, ...(about === "listing" && { sources }) };
}

export class Recorder implements FindingsListener {
  readonly #mirror;
  readonly #result;
  readonly #options;
  readonly #endRun;
  readonly #start: Occasion;
  readonly #timer: NodeJS.Timeout;
  #pending: (() => void)[] = [];

  constructor(mirror: Mirror, result: AuditResult, options: AuditOptions) {
    const { state } = mirror;
    this.#mirror = mirror;
    this.#result = result;
    this.#options = options;
    this.#start = { time: Date.now(), run: state.counter("run") + 1, command: "audit" };
    this.#endRun = state.transaction(() => {
      this.flush();
      return state.startRun("audit");
    });
    this.#timer = setInterval(() => {
      try {
        this.flush();
      } catch {
        // Nothing pending is dropped, so the audit meets the same fault when it ends.
        clearInterval(this.#timer);
      }
    }, GROUP.milliseconds).unref();
  }

  found(entry: Entry): void {
    const now = this.#now();
    this.#later(() => this.#mirror.state.evidence.observe(observationOf(entry), now));
  }

  /** The commit has recorded each file that was put in place. This adds failed repairs, and those that moved no file. */
  amended(entry: Entry): void {
    const { evidence } = this.#mirror.state;
    const [now, { about }] = [this.#now(), observationOf(entry)];
    const { repaired, note } = entry.finding;
    this.#later(() => {
      for (const finding of evidence.openOf(entry.finding)) {
        if (finding.about !== about || finding.last.run !== now.run) continue;
        // A kept version has the URL of the current one.
        if (about === "bytes" && finding.path !== entry.finding.path) continue;
        if (repaired) evidence.resolve(finding, { outcome: about === "foreign" ? "repaired" : "cleared", note }, now);
        else if (note) evidence.annotate(finding, note);
      }
    });
  }

  flush(outcome?: Pick<AuditRecord, "ended" | "ok" | "error">): void {
    const { state } = this.#mirror;
    const { repair = false, ignore, url } = this.#options;
    const { scope, sources, versions } = this.#result;
    this.#mirror.assertWritable();
    state.transaction(() => {
      for (const write of this.#pending) write();
      state.evidence.saveAudit({
        id: this.#start.run,
        started: this.#start.time,
        release: VERSION,
        scope: { ...scope, source: scope.source ?? url, repair, ignore },
        sources: sources.map((source) => source.url),
        counts: { ...countsOf(this.#result), ...(versions && { versions: versions.checked }) },
        ...outcome,
      });
    });
    this.#pending = [];
  }

  /** Ends the findings of earlier runs that this audit would have met again, and has not. */
  async clearVanished(audit: Audit, covered: Coverage): Promise<void> {
    const { root, state } = this.#mirror;
    const tree = new Tree(root);
    const vanished = ({ about, url, path, sources = [], last }: FindingRecord): boolean => {
      if (url === null) return covered.foreign && inSlice(audit, path) && !audit.ignored(path);
      if (about === "listing")
        return inSlice(audit, url) && sources.every((id) => covered.sources.has(id) || !state.sources.get(id));
      const resource = state.resource(url);
      if (resource?.path !== path) return false;
      if (about === "time") return sameMtime(tree.file(path)?.mtimeMs ?? Number.NaN, resource.mtime);
      return state.verifications.timeOf(resource) > last.time && !isDamaged(state, resource);
    };
    this.flush();
    await inBatches(state, audit.options.signal, state.evidence.open(), (finding) => {
      if (finding.last.run !== this.#start.run && vanished(finding))
        state.evidence.resolve(finding, { outcome: "cleared" }, this.#now());
    });
  }

  end(): void {
    clearInterval(this.#timer);
    const { ok, error } = this.#result;
    this.flush({ ended: Date.now(), ok, error });
    this.#endRun({ ok, counts: countsOf(this.#result), error });
  }

  #now(): Occasion {
    return { ...this.#start, time: Date.now() };
  }

  #later(write: () => void): void {
    if (this.#pending.push(write) >= GROUP.findings) this.flush();
  }
}

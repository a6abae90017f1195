// The records of a mirror that is audited without the lock, and in which nothing may be put right first.

import type { Reporter } from "../core/reporter.js";
import { plural } from "../core/text.js";
import { unfinishedMoves } from "../mirror/commit.js";
import { readMarker } from "../mirror/control/marker.js";
import type { Mirror } from "../mirror/mirror.js";
import type { Resource } from "../mirror/state/records.js";
import { keyOf } from "../mirror/state/table.js";
import { peek, sameMtime } from "../mirror/tree/files.js";
import { CONTROL_DIRECTORY } from "../mirror/tree/layout.js";

/** For each file of a commit that was cut short: the record that describes it now, by the key of its URL. */
function recordsOfUnfinished(mirror: Mirror): Map<string, Resource | undefined> {
  const records = new Map<string, Resource | undefined>();
  for (const { url, before, after, move } of unfinishedMoves(mirror.state)) {
    const found = peek(`${mirror.root}/${move.path}`);
    let record = after;
    if (move.kind === "trash" || (move.kind === "place" && peek(mirror.temporaries + move.temp))) {
      record = found && before;
    } else if (move.kind === "touch" && after && found && !sameMtime(found.mtimeMs, after.mtime)) {
      record = { ...after, mtime: found.mtimeMs };
    }
    records.set(keyOf(url), record);
  }
  return records;
}

export class RecordsAsFound {
  readonly #mirror;
  readonly #unfinished;
  readonly #unfinishedPaths;
  readonly #atStart;

  constructor(mirror: Mirror) {
    this.#mirror = mirror;
    this.#atStart = this.#progress();
    this.#unfinished = recordsOfUnfinished(mirror);
    this.#unfinishedPaths = new Set(unfinishedMoves(mirror.state).map(({ move }) => move.path));
  }

  get(key: string): Resource | undefined {
    return this.#unfinished.has(key) ? this.#unfinished.get(key) : this.#mirror.state.resources.get(key);
  }

  *values(): Generator<Resource> {
    for (const [key, resource] of this.#mirror.state.resources.entries())
      if (!this.#unfinished.has(key)) yield resource;
    for (const resource of this.#unfinished.values()) if (resource) yield resource;
  }

  /** Whether a writer has been at this file since its record was read, so that a difference is no damage. */
  changedMeanwhile({ url, seq, mtime, path }: Resource): boolean {
    if (this.#progress() === this.#atStart) return false;
    const { state } = this.#mirror;
    if (this.#unfinished.has(keyOf(url)) || unfinishedMoves(state).some((step) => step.url === url)) return true;
    const now = state.resource(url);
    return now?.seq !== seq || now.mtime !== mtime || now.path !== path;
  }

  /** A commit gives up the path of a file before it removes the file, which is not foreign in between. */
  isLeaving(path: string): boolean {
    if (this.#unfinishedPaths.has(path)) return true;
    if (this.#progress() === this.#atStart) return false;
    const { root, state } = this.#mirror;
    return unfinishedMoves(state).some(({ move }) => move.path === path) || !peek(`${root}/${path}`);
  }

  /** `givenState` is the user's choice in this run. */
  warn(reporter: Reporter, givenState: string | undefined): void {
    const remembered = readMarker(`${this.#mirror.root}/${CONTROL_DIRECTORY}`)?.state;
    if (remembered !== undefined && givenState === undefined) {
      const advice = "If this mirror is a copy, give the copy of that directory with --state.";
      reporter.warn("state-elsewhere", `The state was read from ${remembered}. ${advice}`);
    }
    if (this.#progress() !== this.#atStart) {
      const message =
        "The mirror was written during the audit. Files that changed meanwhile may not have been checked. Audit again when no sync runs.";
      reporter.warn("changed-meanwhile", message);
    } else if (this.#unfinished.size > 0) {
      const commit = `A sync has not finished putting ${plural(this.#unfinished.size, "file")} in place`;
      reporter.warn(
        "unfinished-commit",
        `${commit}. Each was checked in the version that is on disk. The next sync finishes the work.`,
      );
    }
  }

  #progress(): string {
    const { state } = this.#mirror;
    const intent = state.meta.get("intent") as { stamp: string } | undefined;
    return `${state.counter("run")} ${state.counter("journal")} ${intent?.stamp}`;
  }
}

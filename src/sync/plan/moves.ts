// Finds the wanted files whose bytes the source already holds under another URL. Where that URL is going, the two tasks
// become one move, which is no deletion and so does not count against the guard.
import { formatHashes, type Hashes, hasHashes } from "../../core/hashes.js";
import { successorsOf } from "../../core/relocation.js";
import type { Version } from "../../core/vocabulary.js";
import type { Resource } from "../../mirror/state/records.js";
import { under } from "../../mirror/state/table.js";
import { sameVersion } from "./compare.js";
import { isCompound } from "./items.js";
import type { Plan, Task } from "./plan.js";

/** All held files are searched only if that is quick, or little beside the downloads that it may save. */
const WORTH_SEARCHING = { files: 20_000, filesPerTask: 10, bytesPerFile: 1000 };

function digestsOf(hashes: Hashes): string[] {
  return hasHashes(hashes) ? formatHashes(hashes).split(" ") : [];
}

class MoveFinder {
  readonly #plan;
  readonly #state;
  readonly #own;
  /** The URLs that need new bytes, by the digests of those. */
  readonly #wanted;

  constructor(plan: Plan) {
    const { state, source } = plan.context;
    this.#plan = plan;
    this.#state = state;
    this.#own = new Set(state.setsOf(source.id).map(({ id }) => id));
    this.#wanted = plan.scratch.table<[digest: string, serial: number], string>("wanted");
  }

  async run(held: number): Promise<void> {
    const plan = this.#plan;
    const leaving = plan.scratch.table<number, string>("leaving");
    await plan.each(plan.tasks(), (task) => {
      if (this.#leaving(task)) leaving.put(plan.scratch.newId(), task.url);
      for (const digest of digestsOf(this.#needs(task)?.hashes ?? {}))
        this.#wanted.put([digest, plan.scratch.newId()], task.url);
    });
    for (const pair of [this.#pairByAddress, this.#pairByBytes]) {
      await plan.each(leaving.values(), (url) => {
        const task = plan.task(url);
        const resource = task && this.#leaving(task);
        if (task && resource) pair.call(this, task, resource);
      });
    }
    if (this.#wanted.size === 0) return;
    const { files, filesPerTask, bytesPerFile } = WORTH_SEARCHING;
    const searchAll = held <= Math.max(files, plan.size * filesPerTask, plan.bytes / bytesPerFile);
    await plan.each(searchAll ? this.#state.allResources() : [], (resource) => {
      if (!resource.sets.some((set) => this.#own.has(set)) && resource.keptFor !== plan.context.source.id) return;
      for (const task of this.#needing(resource)) plan.reuse(task, { key: resource.url });
    });
  }

  /** The version that a task has to get, if nothing provides it yet. */
  #needs(task: Task | undefined): Version | undefined {
    if (!task || task.reuse || isCompound(task) || task.claims.some(({ doubt }) => doubt)) return undefined;
    const [version] = task.claims.find(({ kind }) => kind === "hold")?.versions ?? [];
    const resource = version && this.#state.resource(task.url);
    return version?.inline === undefined && !(version && resource && sameVersion(version, resource) !== false)
      ? version
      : undefined;
  }

  /** The resource that a task takes out of the mirror. */
  #leaving(task: Task): Resource | undefined {
    const { url, claims } = task;
    const goes = claims.every(({ kind, doubt }) => (kind === "absent" || kind === "deleted") && !doubt);
    const resource = goes && claims.length > 0 && !isCompound(task) ? this.#state.resource(url) : undefined;
    return resource?.sets.every((set) => claims.some((claim) => claim.set === set)) ? resource : undefined;
  }

  /** The same resource after the Source has moved, or gone over to https. It has a claim to the old one's name. */
  #pairByAddress(old: Task): void {
    const plan = this.#plan;
    for (const url of successorsOf(old.url, plan.context.source.moves)) {
      const [task, resource] = [plan.task(url), this.#state.resource(url)];
      if (
        task &&
        !resource &&
        !task.reuse &&
        task.claims.every(({ kind, doubt }) => kind === "hold" && !doubt) &&
        task.claims.length > 0
      ) {
        plan.reuse(task, { key: old.url, sameResource: true }, { ...old, replaced: true });
        return;
      }
      if (!resource?.sets.some((set) => this.#own.has(set)) || (task && this.#leaving(task))) continue;
      // It has been fetched already, as by a package, and perhaps under a makeshift name.
      for (const claim of old.claims)
        plan.setClaim(old.url, { ...claim, kind: "deleted" }, this.#state.resource(old.url));
      plan.freesNames = true;
      return;
    }
  }

  #pairByBytes(old: Task, resource: Resource): void {
    const plan = this.#plan;
    const [first] = plan.context.keepRemoved ? [] : this.#needing(resource);
    if (first) plan.reuse(first, { key: old.url }, old);
  }

  *#needing({ url, hashes, advertised }: Resource): Generator<Task> {
    for (const digest of advertised ? [] : digestsOf(hashes)) {
      // One row at a time, as thousands of files may have the same bytes.
      for (let row = this.#wanted.firstEntry(under(digest)); row; row = this.#wanted.firstEntry(under(digest))) {
        const task = this.#plan.task(row[1]);
        this.#wanted.remove(row[0]);
        if (task && task.url !== url && this.#needs(task)) yield task;
      }
    }
  }
}

export async function findMoves(plan: Plan): Promise<void> {
  const { state, source } = plan.context;
  const held = state.totalsOf(source.id).files;
  if (plan.size > 0 && held > 0) await new MoveFinder(plan).run(held);
}

import { throwIfAborted, usageError } from "../core/errors.js";
import { resolveUrl, typedUrl } from "../core/url.js";
import { commit, type Operation } from "../mirror/commit.js";
import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { State } from "../mirror/state/state.js";
import { under } from "../mirror/state/table.js";
import { noteLeaving } from "./credentials.js";
import { restarted } from "./plan/progress.js";
import { sourceAt } from "./sources.js";

export interface ForgetOptions extends MirrorOptions {
  /** The source's URL, as `status` shows it. */
  url: string;
  /** Also move its files to the trash, unless another source lists them. Default false. */
  delete?: boolean;
  signal?: AbortSignal;
}

export interface ForgetResult {
  ok: boolean;
  url: string;
  /** Files that stay in the mirror. */
  kept: number;
  deleted: number;
  /** Files that could not be moved to the trash. The source is forgotten only when there are none. */
  failed: number;
}

const GROUP = 2000;

function findSource(state: State, url: string): SourceRecord {
  const sets = [...state.sets.values()].filter((set) => set.url === resolveUrl(url.trim()));
  const [owner] = sets.filter((set) => state.setsOf(set.source).length === 1);
  const source = sourceAt(state, url) ?? (owner && state.sources.get(owner.source));
  if (source) return source;
  const known = [...state.sources.values()].map((other) => `\n  ${other.url}`).join("");
  throw usageError(`The mirror does not follow ${typedUrl(url)}. Its sources:${known || " none"}`);
}

export async function forget(options: ForgetOptions): Promise<ForgetResult> {
  throwIfAborted(options.signal);
  return Mirror.use(options, { mode: "write", signal: options.signal }, async (mirror) => {
    const { state } = mirror;
    const found = findSource(state, options.url);
    const { id: source, url: sourceUrl } = found;
    const records = state.setsOf(source);
    const own = new Set(records.map((set) => set.id));
    const result = { ok: false, url: sourceUrl, kept: 0, deleted: 0, failed: 0 };
    const endRun = state.startRun("forget");
    // If this is cut short, the source is still followed, and its next sync must take its files back.
    state.transaction(() => {
      for (const set of records) {
        state.forgetDocuments(set.id);
        state.saveSet(restarted(set, Date.now()));
      }
    });
    const operations: Operation[] = [];
    const flush = async (): Promise<void> => {
      await new Promise(setImmediate);
      throwIfAborted(options.signal);
      const { outcomes } = await commit(mirror, operations.splice(0));
      for (const { change, failure } of outcomes) result[failure ? "failed" : change ? "deleted" : "kept"]++;
    };
    // The journal names the entry that a file belongs to, and has the files of one entry together.
    for (const { id, files, kept = [] } of options.delete ? state.itemsOf(source) : []) {
      for (const { key } of [...files, ...kept]) {
        if (state.resource(key)) operations.push({ url: key, source, kind: "remove", entry: { id } });
      }
      if (operations.length >= GROUP) await flush();
    }
    await flush();
    for (const { url, keptFor, sets: all } of result.failed > 0 ? [] : state.resources.values()) {
      const sets = all.filter((set) => !own.has(set));
      if (sets.length === all.length && keptFor !== source) continue;
      const releasedFrom = sets.length > 0 ? undefined : records.find(({ id }) => all.includes(id))?.url;
      if (options.delete && sets.length === 0) operations.push({ url, source, kind: "remove" });
      else operations.push({ url, source, kind: "amend", changes: { sets, keptFor: undefined, releasedFrom } });
      if (operations.length >= GROUP) await flush();
    }
    await flush();
    result.ok = result.failed === 0;
    if (result.ok) {
      noteLeaving(state, found);
      state.transaction(() => {
        for (const set of own) state.removeSet(set);
        state.linked.removeSource(source);
        state.entries.removeAll(under(source));
        state.retries.removeAll(under(source));
        state.totals.remove(source);
        state.sources.remove(source);
      });
    }
    endRun({ ok: result.ok, counts: { kept: result.kept, deleted: result.deleted, failed: result.failed } });
    return result;
  });
}

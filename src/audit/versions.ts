// The kept versions against their records. They are checked beside the tree, so that a budget starves neither.
import { lstatSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, errorMessage, isFileFault } from "../core/errors.js";
import { algorithmsOf, formatHashes, OWN_ALGORITHM, sameHashes } from "../core/hashes.js";
import { ahead, unwrap } from "../core/parallel.js";
import { formatCount } from "../core/text.js";
import { formatDatetime } from "../core/time.js";
import { keptPath, resolveFindings } from "../mirror/history.js";
import { inBatches } from "../mirror/state/batches.js";
import { keyOf } from "../mirror/state/table.js";
import type { VersionRecord } from "../mirror/state/versions.js";
import { Tree } from "../mirror/tree/files.js";
import { type Audit, inSlice } from "./context.js";
import type { Finding } from "./result.js";

const AT_ONCE = 32;
const YIELD_EVERY = 1000;

type Damage = Pick<Finding, "kind" | "actual">;
/** `renewed` is the record to store, for bytes that were read and found right. */
type Outcome = { damage?: Damage; renewed?: VersionRecord } | "stopped";

/** Undefined stands for a version that is passed over, so that the caller can pause. */
function* inScope(audit: Audit): Generator<VersionRecord | undefined> {
  const { versions } = audit.mirror.state;
  for (const [batch] of versions.keptBatches.entries()) {
    for (const version of versions.inBatch(batch)) {
      const owned =
        audit.options.url === undefined || [version.source, ...(version.sets ?? [])].some((id) => audit.parts.has(id));
      yield owned && inSlice(audit, version.url) && !audit.ignored(keptPath(version)) ? version : undefined;
    }
  }
}

async function queued({ mirror, scratch, options }: Audit, scope: Iterable<VersionRecord | undefined>) {
  const queue = scratch.table<[verified: number, seq: number], string>("version-queue");
  await inBatches(scratch, options.signal, scope, (version) => {
    if (version) queue.put([version.verified ?? 0, version.seq], keyOf(version.url));
  });
  function* oldestFirst(): Generator<VersionRecord> {
    for (const [[, seq], key] of queue.entries()) yield mirror.state.versions.records.get([key, seq]) as VersionRecord;
  }
  return { total: queue.size, versions: oldestFirst() };
}

async function examine({ mirror, options, stop }: Audit, tree: Tree, version: VersionRecord): Promise<Outcome> {
  if (stop.aborted) return "stopped";
  const { content } = version;
  // After a crash, the batch waits in the trash for the next sync.
  const place = [keptPath(version), keptPath(version, "trash")].find((path) => tree.file(path));
  if (place === undefined) return { damage: { kind: "missing", actual: null } };
  const path = `${mirror.root}/${place}`;
  try {
    const { size, mtimeMs: mtime } = lstatSync(path);
    if (options.quick)
      return size === (content?.length ?? size)
        ? {}
        : { damage: { kind: "corrupt", actual: `${formatCount(size)} bytes` } };
    const found = await mirror.workers.run(
      "hashFile",
      { path, algorithms: content ? algorithmsOf(content.hashes) : [OWN_ALGORITHM] },
      size,
    );
    const verified = Date.now();
    if (!content)
      return { renewed: { ...version, content: { ...found, mtime, ownHash: true }, hashed: verified, verified } };
    if (found.length === content.length && sameHashes(content.hashes, found.hashes))
      return { renewed: { ...version, verified } };
    return { damage: { kind: "corrupt", actual: formatHashes(found.hashes) } };
  } catch (error) {
    if (errorCode(error) === "interrupted") return "stopped";
    if (!isFileFault(error)) throw error;
    return { damage: { kind: "unreadable", actual: errorMessage(error) } };
  }
}

function report({ findings, reporter }: Audit, version: VersionRecord, damage: Damage): void {
  const { url, content, change } = version;
  const ended = formatDatetime(version.until);
  // The run that replaced it has put that damage on record.
  if (damage.kind === "corrupt" && version.verified === undefined && version.batch?.endsWith("-damaged")) {
    reporter.warn("damaged-version", `${keptPath(version)} was already damaged when it was replaced, at ${ended}.`);
    return;
  }
  const what = `This is the kept version that was ${change === "deleted" ? "deleted" : "replaced"} at ${ended}.`;
  const note = `${what} It cannot be fetched. Restore it from a backup, or use --ignore.`;
  const expected = content ? formatHashes(content.hashes) : null;
  findings.put({
    finding: { ...damage, url, path: keptPath(version), expected, repaired: false, note, versionEnded: ended },
    sources: [],
    damage: true,
  });
}

/** Checks the kept versions until `audit.stop`, the longest-unverified first. */
export async function checkVersions(audit: Audit): Promise<void> {
  const { mirror, result } = audit;
  const { state } = mirror;
  if (state.versions.keptBatches.size === 0) return;
  const { total, versions } = await queued(audit, inScope(audit));
  const counts = { checked: 0, intact: 0, unchecked: total };
  result.versions = counts;
  const tree = new Tree(mirror.root);
  const group: VersionRecord[] = [];
  const record = (): void => {
    if (group.length === 0 || !mirror.writable) return void group.splice(0);
    mirror.assertWritable();
    state.transaction(() => {
      for (const version of group.splice(0)) {
        state.versions.put(version);
        if (version.verified) resolveFindings(state, version, "cleared");
      }
    });
  };
  for await (const [version, settled] of ahead(versions, AT_ONCE, (version) => examine(audit, tree, version))) {
    const outcome = unwrap(settled);
    if (outcome === "stopped") break;
    const { damage, renewed } = outcome;
    counts.unchecked--;
    if (state.flushPace.isFull(group.length)) record();
    if (++counts.checked % YIELD_EVERY === 0) await yieldToEvents();
    if (renewed) group.push(renewed);
    if (!damage) counts.intact++;
    else report(audit, version, damage);
    // Known damage comes first in the next audit, so that a budget cannot hide it.
    if (damage && version.verified) group.push({ ...version, verified: 0 });
  }
  record();
}

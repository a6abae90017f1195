// Files in the mirror's directory that are not ours.
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { errorCode, errorMessage } from "../core/errors.js";
import { formatCount } from "../core/text.js";
import { isReport } from "../formats/reports.js";
import { inBatches } from "../mirror/state/batches.js";
import { pathKey } from "../mirror/state/placement.js";
import { peek } from "../mirror/tree/files.js";
import { CONTROL_DIRECTORY } from "../mirror/tree/layout.js";
import { type Leaf, walk } from "../mirror/tree/walk.js";
import { type Audit, inSlice } from "./context.js";

const SKIPPED = [CONTROL_DIRECTORY, "lost+found"];
const FOREIGN = "This file is not part of the mirror, so rsmirror never removes it. Move it away, or use --ignore.";

/** Resolves to false if it was stopped. `visit` gets the id of the resource that owns a path, or 0. */
async function eachLeaf(audit: Audit, visit: (leaf: Leaf, owner: number) => void): Promise<boolean> {
  const { root, state } = audit.mirror;
  let count = 0;
  for (const leaf of walk(root, (path) => !SKIPPED.includes(path))) {
    visit(leaf, state.paths.get(pathKey(leaf.path)) ?? 0);
    if (++count % 512 > 0) continue;
    await yieldToEvents();
    if (audit.stop.aborted) return false;
  }
  return true;
}

function report(audit: Audit, { path, error }: Leaf, otherSpelling?: boolean): void {
  const absolute = `${audit.mirror.root}/${path}`;
  if (!inSlice(audit, path) || audit.ignored(path) || isReport(absolute) || audit.asFound?.isLeaving(path)) return;
  // A directory whose name is not UTF-8 cannot be opened by that name, and is none of ours.
  const unreadable = error !== undefined && errorCode(error) !== "ENOENT";
  const stats = peek(absolute);
  const size = stats?.isFile() ? `${formatCount(stats.size)} bytes` : "not a regular file";
  const kind = unreadable ? "unreadable" : "extra";
  const [actual, note] = unreadable ? [errorMessage(error), "This directory cannot be listed."] : [size, FOREIGN];
  audit.findings.put({
    finding: { kind, url: null, path, expected: null, actual, repaired: false, note },
    sources: [],
    otherSpelling,
  });
}

/** Resolves to whether the whole directory was searched. */
export async function findForeign(audit: Audit): Promise<boolean> {
  const { mirror, scratch, options } = audit;
  const [seen, respelt] = [scratch.idSet(), scratch.idSet()];
  const whole = await eachLeaf(audit, (leaf, owner) => {
    if (owner === 0) report(audit, leaf);
    else (seen.has(owner) ? respelt : seen).add(owner);
  });
  if (!whole || respelt.size === 0) return whole;
  // Paths are owned whatever their case or Unicode form. Of several spellings, only the recorded one is ours.
  const spellings = scratch.table<number, string>("spellings");
  await inBatches(scratch, options.signal, mirror.state.resources.values(), ({ id, path }) => {
    if (respelt.has(id)) spellings.put(id, path);
  });
  return eachLeaf(audit, (leaf, owner) => {
    if (owner !== 0 && respelt.has(owner) && spellings.get(owner) !== leaf.path) report(audit, leaf, true);
  });
}

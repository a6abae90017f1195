// How tasks are spooled. Nearly all ask for one listed version, and a row for that is shorter and quicker than its fields.
import type { Hashes } from "../../core/hashes.js";
import type { Version } from "../../core/vocabulary.js";
import { type Codec, keyOf } from "../../mirror/state/table.js";
import type { FileTask } from "./items.js";

type Row = [set: number, hashes: Hashes, length: number | null, lastmod: number | null, type: string | null];

function definedFields(value: object): number {
  let count = 0;
  for (const name in value) if (value[name as keyof object] !== undefined) count++;
  return count;
}

/** Undefined if the row would leave something out. */
function rowOf(task: FileTask): Row | undefined {
  const { url, claims } = task;
  const claim = claims.length === 1 ? claims[0] : undefined;
  if (claim?.kind !== "hold" || claim.versions.length !== 1 || keyOf(url) !== url) return undefined;
  const version = claim.versions[0] as Version;
  const { hashes, length = null, lastmod = null, type = null } = version;
  const inRow = 1 + Number(length !== null) + Number(lastmod !== null) + Number(type !== null);
  // The row stands for a task's `url` and `claims`, and a claim's `set`, `kind` and `versions`.
  if (definedFields(task) > 2 || definedFields(claim) > 3 || definedFields(version) > inRow) return undefined;
  return [claim.set, hashes, length, lastmod, type];
}

export const TASK_CODEC: Codec<string, FileTask> = {
  encode: (task) => JSON.stringify(rowOf(task) ?? task),
  decode(text, url) {
    const stored: Row | FileTask = JSON.parse(text);
    if (!Array.isArray(stored)) return stored;
    const version = {
      hashes: stored[1],
      length: stored[2] ?? undefined,
      lastmod: stored[3] ?? undefined,
      type: stored[4] ?? undefined,
    };
    return { url, claims: [{ set: stored[0], kind: "hold", versions: [version] }] };
  },
};

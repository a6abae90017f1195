// The evidence that a commit leaves: damage that it meets in the files it replaces, and the findings that it ends.
import { errorCode } from "../core/errors.js";
import { algorithmsOf, comparableHashes, type Digests, formatHashes, type Hashes, sameHashes } from "../core/hashes.js";
import { formatCount } from "../core/text.js";
import type { Operation } from "./commit.js";
import type { Mirror } from "./mirror.js";
import type { Evidence, FindingRecord, Observation, Resolution } from "./state/evidence.js";
import { type Resource, recordedHashes } from "./state/records.js";
import { peek, sameMtime, Tree } from "./tree/files.js";
import type { Move } from "./tree/moves.js";

/** For a finding of wrong bytes. The others that are `recorded` are named only where the `listed` hashes have missed them. */
export function hashesToShow(listed: Hashes, recorded: Digests, found: Digests): { expected: string; actual: string } {
  const expected = sameHashes(listed, found) ? recorded : listed;
  return { expected: formatHashes(expected), actual: formatHashes(comparableHashes(found, expected)) };
}

async function examine(
  mirror: Mirror,
  tree: Tree,
  resource: Resource,
  suspect: boolean,
): Promise<Observation | undefined> {
  const { url, path, length, hashes, mtime } = resource;
  const absolute = `${mirror.root}/${path}`;
  const stats = tree.reaches(path) ? peek(absolute) : undefined;
  if (!suspect && stats?.isFile() && stats.size === length && sameMtime(stats.mtimeMs, mtime)) return undefined;
  if (mirror.state.evidence.openOf(resource).some((finding) => isDamageOf(finding, resource))) return undefined;
  const subject = { about: "bytes", url, path, expected: formatHashes(hashes) } as const;
  if (!stats) return { ...subject, kind: "missing", actual: null };
  if (!stats.isFile()) return { ...subject, kind: "unreadable", actual: "not a regular file" };
  try {
    const recorded = recordedHashes(resource);
    const request = { path: absolute, algorithms: algorithmsOf(recorded) };
    const measured = await mirror.workers.run("hashFile", request, stats.size);
    if (measured.length === length && sameHashes(recorded, measured.hashes)) return undefined;
    return { ...subject, kind: "corrupt", ...hashesToShow(hashes, recorded, measured.hashes) };
  } catch (error) {
    const code = errorCode(error) ?? "";
    if (/^(EACCES|EPERM|EIO)$/.test(code)) return { ...subject, kind: "unreadable", actual: code };
    // The commit goes on even if reading has been stopped, with what is known.
    if (stats.size === length) return undefined;
    return { ...subject, kind: "corrupt", actual: `${formatCount(stats.size)} bytes` };
  }
}

function isDamageOf({ about, path }: FindingRecord, resource: Resource): boolean {
  return about === "bytes" && path === resource.path;
}

/**
 * By URL, the damage that is not on record yet in the files that the operations replace, remove or failed to repair.
 * A file is read only if its size or time has changed, or if a repair was asked for. `held` has each operation's record.
 */
export async function findDamagedFiles(
  mirror: Mirror,
  operations: readonly Operation[],
  held: readonly (Resource | undefined)[],
): Promise<Map<string, Observation>> {
  const found = new Map<string, Observation>();
  const tree = new Tree(mirror.root);
  for (const [index, resource] of held.entries()) {
    if (!resource) continue;
    const operation = operations[index] as Operation;
    const suspect =
      operation.kind === "defer"
        ? operation.retry.claims.some(({ repair }) => repair)
        : operation.kind === "store" && operation.repair === true;
    if (!suspect && operation.kind !== "store" && operation.kind !== "remove") continue;
    const damage = await examine(mirror, tree, resource, suspect);
    if (damage) found.set(operation.url, damage);
  }
  return found;
}

/** What a commit has done to one resource. */
export interface FileChange {
  url: string;
  before?: Resource;
  after?: Resource;
  damage?: Observation;
  move?: Move;
  failure?: string;
}

/** Whether verified bytes have been put in place or adopted, or the file has been removed. */
function isSettled({ before, after, move, failure }: FileChange): boolean {
  return failure === undefined && move !== undefined && (move.kind !== "touch" || after?.verified !== before?.verified);
}

function resolutionOf(finding: FindingRecord, { before, after }: FileChange): Resolution | undefined {
  const listing = finding.about === "listing";
  if (!listing && finding.path !== before?.path) return undefined;
  if (!after) return { outcome: "removed" };
  const same = listing || (before && sameHashes(before.hashes, after.hashes));
  return { outcome: same ? "repaired" : "replaced", hashes: formatHashes(after.hashes) };
}

/** Call it in the transaction that records the change, so that no repair is made without being on record. */
export function recordEvidence(evidence: Evidence, changes: readonly FileChange[]): void {
  const now = evidence.now();
  for (const { damage } of changes) if (damage) evidence.observe(damage, now);
  if (!evidence.anyOpen) return;
  for (const change of changes) {
    for (const finding of isSettled(change) ? evidence.openOf({ url: change.url, path: "" }) : []) {
      const resolution = resolutionOf(finding, change);
      if (resolution) evidence.resolve(finding, resolution, now);
    }
  }
}

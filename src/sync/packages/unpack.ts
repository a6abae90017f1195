// Does the tasks of a plan that a package has the bytes for. What it lacks stays in the plan.
import { RsmirrorError, survivable } from "../../core/errors.js";
import { hasHashes } from "../../core/hashes.js";
import type { Member, OpenPackage, Version } from "../../core/vocabulary.js";
import { isGone } from "../../http/errors.js";
import { keyOf } from "../../mirror/state/table.js";
import { sameVersion } from "../plan/compare.js";
import type { Task } from "../plan/plan.js";
import { isContested } from "../plan/rival-sets.js";
import type { TransferContext } from "../transfer/context.js";
import type { Decision, Obtain } from "../transfer/decide.js";
import { chainTo, patched } from "../transfer/patches.js";
import { type Received, type Wanted, wantedOf } from "../transfer/receive.js";
import type { Transfer } from "../transfer/transfer.js";
import { extract, type PackageFile } from "./package-file.js";

export interface Unpacking {
  /** From `openPackage`. */
  opened: OpenPackage;
  kind: "snapshot" | "changes";
  set: number;
  /** Whether the set's claims have just been made from this very package, which is then right by definition. */
  authoritative: boolean;
  /** Whether a member that can be compared with nothing may be taken for the listed version. */
  current?: boolean;
  /** Limits the tasks to look at. */
  only?(url: string): boolean;
  /** Called once the manifest has proved whole, before any task is done. */
  onManifest?(members: number): void;
}

/** Whether a member's bytes may be the version that a task expects. Where there is a hash, that decides. */
export function mayFit(member: Member, task: Task, current = false): boolean {
  const claim = task.claims.find(({ kind }) => kind === "hold");
  const version = claim?.versions[0];
  if (!version || task.claims.some(({ doubt }) => doubt)) return false;
  const same = sameVersion(version, member.version);
  if (hasHashes(version.hashes)) return same !== false;
  return same ?? (current && !claim.announced && !claim.applied);
}

/** A manifest counts only once it has proved whole. Of a resource that changed more than once, only the last entry does. */
async function* membersOf(
  { opened, kind, onManifest }: Unpacking,
  asOf = Number.POSITIVE_INFINITY,
): AsyncGenerator<Member[]> {
  const { item, archive, scratch } = opened as PackageFile;
  const last = scratch.table<string, [position: number, time: number]>("last");
  const spool = scratch.spool<Member[]>();
  let position = 0;
  let members = 0;
  for await (const batch of item.members(archive)) {
    members += batch.length;
    scratch.transaction(() => {
      spool.push(batch);
      for (const { url, time, version } of kind === "changes" ? batch : []) {
        const [, reached = 0] = last.get(keyOf(url)) ?? [];
        position++;
        if ((time ?? reached) >= reached && (time ?? version.lastmod ?? 0) <= asOf)
          last.put(keyOf(url), [position, time ?? reached]);
      }
    });
  }
  onManifest?.(members);
  position = 0;
  for (const batch of spool)
    yield kind === "changes" ? batch.filter(({ url }) => ++position === last.get(keyOf(url))?.[0]) : batch;
}

function obtainer(
  context: TransferContext,
  { reader }: PackageFile,
  member: Member,
  { url, resource }: Decision,
): Obtain {
  return async ({ versions: [listed] }) => {
    const known = listed as Version;
    const version = {
      ...known,
      hashes: { ...member.version.hashes, ...known.hashes },
      length: known.length ?? member.version.length,
    };
    const wanted = wantedOf(url, [version], resource, context.options.maxSize);
    const from = (path: string, what: Wanted): Promise<Received> =>
      extract(context.mirror, reader.take(path, member.placement), what);
    if (member.path !== undefined) return from(member.path, wanted);
    const chain = chainTo({ ...version, links: member.version.links }, resource);
    if (!chain || !resource) throw new RsmirrorError("member-missing", "the manifest gives no path for it");
    return patched(context.mirror, wanted, resource, chain, async ({ path }, patch) =>
      path === undefined ? undefined : from(path, patch),
    );
  };
}

/** Resolves to how many of its members' tasks are still to be done. */
export async function unpack(transfer: Transfer, unpacking: Unpacking): Promise<number> {
  const { opened, set, authoritative, current, only } = unpacking;
  const { context, plan } = transfer;
  const { mirror, reporter, source } = context;
  const { item } = opened;
  let left = 0;
  context.packagesUsed.add(item.url);

  const mustAsk = (task: Task): boolean => {
    // Asking is no use for a mirror of the past, or for a resource that is not served.
    if (source.asOf !== undefined || !isContested(task.claims, mirror.state.resource(task.url))) return false;
    const failure = only && mirror.state.retry(source.id, task.url);
    return !failure || !isGone(failure);
  };
  /** Takes the task out of the plan, so that a URL which is named twice is not worked on twice. */
  const pick = (member: Member): [Task, Member][] => {
    const task = only?.(member.url) === false ? undefined : plan.task(member.url);
    if (!task) return [];
    const ours =
      authoritative && task.claims.every((claim) => claim.set === set && claim.kind !== "absent" && !claim.doubt);
    if ((!ours && !mayFit(member, task, current)) || mustAsk(task)) {
      left++;
      return [];
    }
    plan.remove(task);
    return [[task, member]];
  };
  async function* picked(): AsyncGenerator<[Task, Member][]> {
    for await (const batch of membersOf(unpacking, source.asOf)) {
      yield plan.scratch.transaction(() => batch.flatMap(pick));
    }
  }
  await transfer.each(picked(), async ([task, member]) => {
    try {
      await transfer.performWith(task, (decision) => obtainer(context, opened as PackageFile, member, decision));
    } catch (error) {
      left++;
      plan.scratch.transaction(() => plan.restore(task));
      const { message } = survivable(error);
      reporter.warn(
        "member-unusable",
        `${member.url} is fetched by itself, and not taken from ${item.url}: ${message}.`,
      );
    }
  });
  return left;
}

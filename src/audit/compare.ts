// The state against what a Source lists. The engine plans as it would for a sync, and the plan is read, not run.
import { rmSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { classify, survivable, throwIfAborted } from "../core/errors.js";
import { hasHashes, sameHashes } from "../core/hashes.js";
import { inParallel } from "../core/parallel.js";
import type { Offer, Version } from "../core/vocabulary.js";
import type { Operation } from "../mirror/commit.js";
import { type Resource, type SourceRecord, shownUrl } from "../mirror/state/records.js";
import { hasLinkedFiles, LinkedFilesRound } from "../sync/link-round.js";
import { sameVersion } from "../sync/plan/compare.js";
import { type FileTask, ItemChange, isCompound } from "../sync/plan/items.js";
import { unfinished } from "../sync/plan/progress.js";
import { type AnyRound, Round, type RoundSettings } from "../sync/round.js";
import { withSession } from "../sync/session.js";
import { configured } from "../sync/sources.js";
import type { TransferContext } from "../sync/transfer/context.js";
import { Decision } from "../sync/transfer/decide.js";
import { fromOrigin } from "../sync/transfer/obtain.js";
import { Tally } from "../sync/transfer/tally.js";
import { type Audit, fail, inSlice } from "./context.js";
import { describe } from "./findings.js";
import type { Finding } from "./result.js";

const WIDTH = 32;

type Difference = Pick<Finding, "kind" | "expected" | "actual" | "note">;

/** Reads all that a source lists now, and hands over the round with its plan, and then that of its linked files. */
export function withPlan(
  audit: Audit,
  source: SourceRecord,
  { signal, damaged }: { signal?: AbortSignal } & Pick<RoundSettings, "damaged">,
  work: (round: AnyRound, offer: Offer) => Promise<void>,
): Promise<void> {
  const { mirror, reporter } = audit;
  // What the last sync chose to keep, an audit does not take away.
  const options = { ...audit.options, signal, delete: audit.options.delete !== false && !source.keeps };
  const run = { mirror, options, reporter, tally: new Tally() };
  return withSession(run, configured(run, source), undefined, async (session) => {
    const offer = await session.offer();
    const round = new Round(session, offer, { mode: "thorough", inPortions: false, damaged });
    try {
      await round.read();
      for (const failure of round.sourcePlan.failures) fail(audit, failure);
      for (const set of round.sourcePlan.sets.filter(({ shifted }) => shifted)) {
        set.after = unfinished(set.after);
        const message = `${set.after.url} renewed its listing while it was read, so entries may be missed. Run the audit again.`;
        reporter.warn("listing-shifted", message);
      }
      await work(round, offer);
    } finally {
      await round.close();
    }
    if (!hasLinkedFiles(session)) return;
    const files = new LinkedFilesRound(session, { mode: "thorough", damaged });
    try {
      await files.read();
      await work(files, offer);
    } finally {
      await files.close();
    }
  });
}

function differing({ resource }: { resource?: Resource }, listed: Version): Difference {
  if (!resource) return { kind: "missing", expected: describe(listed), actual: null };
  const held = hasHashes(listed.hashes) ? resource : { ...resource, hashes: {} };
  return { kind: "stale", expected: describe(listed), actual: describe(held) };
}

function effectOf(decision: Decision, operation: Operation): Difference | undefined {
  const { resource } = decision;
  if (operation.kind === "remove" && resource) {
    return { kind: "extra", expected: null, actual: describe(resource), note: "The Source no longer has it." };
  }
  if (operation.kind !== "store") return undefined;
  rmSync(operation.temp, { force: true });
  const { content } = operation;
  return resource && sameHashes(resource.hashes, content.hashes) ? undefined : differing(decision, content);
}

async function judge(audit: Audit, context: TransferContext, decision: Decision): Promise<Difference | undefined> {
  const { resource, asking, doubtful } = decision;
  const settled = decision.withoutBytes();
  if (settled) return effectOf(decision, settled);
  const wanted = decision.wanted();
  const [listed = { hashes: {} }] = wanted.versions;
  // Under --keep-mismatched any bytes would do for a sync, which says nothing about whether ours are current.
  const versions = wanted.versions.filter((version) => !version.advertised);
  const verdicts = versions.map((version) => resource !== undefined && sameVersion(version, resource));
  // A new date alone may mean nothing, as some sitemaps date every entry "now".
  const onlyDate = resource && !hasHashes(listed.hashes) && (listed.length ?? resource.length) === resource.length;
  if (!doubtful && !onlyDate && verdicts.every((same) => same === false)) return differing(decision, listed);
  if (!doubtful && verdicts[0] === undefined && hasHashes(listed.hashes) && !audit.options.quick) {
    // The Source has gone over to another algorithm.
    return (await decision.adoption(wanted)) ? undefined : differing(decision, listed);
  }
  if (doubtful || verdicts.includes(false) || asking.some((claim) => claim.announced)) {
    const ask = decision.withBytes((_, validators) => fromOrigin(context, { wanted, validators, onBytes: () => {} }));
    const difference = effectOf(decision, await ask);
    return difference && onlyDate && !doubtful && verdicts[0] === false ? differing(decision, listed) : difference;
  }
  if (verdicts[0] === undefined) audit.result.uncompared++;
  return undefined;
}

async function compareFile(audit: Audit, { transfer, plan }: AnyRound, file: FileTask): Promise<void> {
  const { url, replaces, replaced } = file;
  const { context } = transfer;
  if (replaced || !inSlice(audit, url)) return;
  const decision = new Decision(context, plan, file);
  // A new version may be at a new URL.
  const held = decision.resource ?? (replaces === undefined ? undefined : audit.mirror.state.resource(replaces));
  try {
    const difference =
      decision.resource || !held
        ? await judge(audit, context, decision)
        : differing({ resource: held }, decision.wanted().versions[0] as Version);
    if (!difference) return;
    const { kind, expected, actual, note } = difference;
    const path = held?.path ?? decision.preferredPath;
    const sources = [...(audit.findings.get(url)?.sources ?? []), context.source.id];
    audit.findings.put({ finding: { kind, url, path, expected, actual, repaired: false, note }, sources });
  } catch (error) {
    const { code, message } = survivable(error);
    fail(audit, { url: shownUrl(url), code, message });
  }
}

export function compareSource(audit: Audit, source: SourceRecord): Promise<void> {
  return withPlan(audit, source, { signal: audit.stop }, async (round, { annotate }) => {
    const { plan, transfer } = round;
    async function* files(): AsyncGenerator<FileTask[]> {
      let count = 0;
      for (const task of plan.tasks()) {
        if (++count % 1000 === 0) await yieldToEvents();
        throwIfAborted(audit.stop);
        if (task.carried && audit.mirror.state.retry(source.id, task.url)?.tolerated) continue;
        const { fault, files = [task] } = isCompound(task) ? new ItemChange(plan.context, task) : {};
        if (!fault) yield files;
        else fail(audit, { url: task.url, code: fault.code, message: annotate?.(fault.message) ?? fault.message });
      }
    }
    const abort = (error: unknown): void => transfer.context.client.abort(classify(error));
    await inParallel(files(), WIDTH, (file) => compareFile(audit, round, file), { onError: abort });
  });
}

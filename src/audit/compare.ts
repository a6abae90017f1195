// The state against what a Source lists. The engine plans as it would for a sync, and the plan is read, not run.
import { rmSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { classify, survivable, throwIfAborted } from "../core/errors.js";
import { hasHashes, sameHashes } from "../core/hashes.js";
import { inParallel } from "../core/parallel.js";
import type { Version } from "../core/vocabulary.js";
import type { Operation } from "../mirror/commit.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { SourceContext } from "../sync/context.js";
import { sameVersion } from "../sync/plan/compare.js";
import { emptyResult } from "../sync/result.js";
import { Round } from "../sync/round.js";
import { withSession } from "../sync/session.js";
import { configured } from "../sync/sources.js";
import { Decision } from "../sync/transfer/decide.js";
import { fetchResource } from "../sync/transfer/fetch.js";
import { type Audit, fail, inSlice } from "./context.js";
import { compareFeed } from "./feeds.js";
import { describe } from "./findings.js";
import type { Finding } from "./result.js";

const WIDTH = 32;

type Difference = Pick<Finding, "kind" | "expected" | "actual" | "note">;

/** Reads all that a source lists now, and hands over the round with its plan. */
export function withPlan(
  audit: Audit,
  source: SourceRecord,
  signal: AbortSignal | undefined,
  work: (context: SourceContext, round: Round) => Promise<void>,
): Promise<void> {
  const { mirror, reporter } = audit;
  // What the last sync chose to keep, an audit does not take away.
  const options = { ...audit.options, signal, delete: audit.options.delete !== false && !source.keeps };
  const run = { mirror, options, reporter, result: emptyResult() };
  return withSession(run, configured(run, source), undefined, async ({ context, offer }) => {
    const round = new Round(context, await offer());
    try {
      await round.read("thorough");
      for (const failure of round.failures) fail(audit, failure);
      for (const { after } of round.sets.filter(({ shifted }) => shifted)) {
        after.baselineDue = "unfinished";
        reporter.warn(
          "listing-shifted",
          `${after.url} renewed its listing while it was read, so entries may be missed.`,
        );
      }
      await work(context, round);
    } finally {
      await round.close();
    }
  });
}

function differing({ resource }: Decision, listed: Version): Difference {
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

async function judge(audit: Audit, context: SourceContext, decision: Decision): Promise<Difference | undefined> {
  const { resource, url, asking, doubtful } = decision;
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
    const ask = decision.withBytes((_, validators) =>
      fetchResource(context, url, { wanted, validators, onBytes: () => {} }),
    );
    const difference = effectOf(decision, await ask);
    return difference && onlyDate && !doubtful && verdicts[0] === false ? differing(decision, listed) : difference;
  }
  if (verdicts[0] === undefined) audit.result.uncompared++;
  return undefined;
}

export function compareSource(audit: Audit, source: SourceRecord): Promise<void> {
  if (source.feed) return compareFeed(audit, source);
  return withPlan(audit, source, audit.stop, async (context, { plan }) => {
    async function* tasks() {
      let count = 0;
      for (const task of plan.tasks()) {
        if (++count % 1000 === 0) await yieldToEvents();
        throwIfAborted(audit.stop);
        if (inSlice(audit, task.url)) yield task;
      }
    }
    const abort = (error: unknown): void => context.client.abort(classify(error));
    await inParallel(
      tasks(),
      WIDTH,
      async (task) => {
        const { url } = task;
        const decision = new Decision(context, plan, task);
        try {
          const difference = await judge(audit, context, decision);
          if (!difference) return;
          const { kind, expected, actual, note } = difference;
          const path = decision.resource?.path ?? context.layout.pathOf(url);
          const sources = [...(audit.findings.get(url)?.sources ?? []), source.id];
          audit.findings.put({ finding: { kind, url, path, expected, actual, repaired: false, note }, sources });
        } catch (error) {
          const { code, message } = survivable(error);
          fail(audit, { url, code, message });
        }
      },
      abort,
    );
  });
}

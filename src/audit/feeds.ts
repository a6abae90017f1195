// The comparison and the repair of a source that is a feed.
import type { Operation } from "../mirror/commit.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { type FeedContext, withContact } from "../sync/feeds/context.js";
import { FeedRound } from "../sync/feeds/round.js";
import { emptyResult } from "../sync/result.js";
import { withSession } from "../sync/session.js";
import { type Audit, fail, inSlice } from "./context.js";
import { describe } from "./findings.js";

function withFeed(
  audit: Audit,
  source: SourceRecord,
  signal: AbortSignal | undefined,
  work: (context: FeedContext, round: FeedRound) => Promise<void>,
): Promise<void> {
  const options = { ...audit.options, signal, delete: audit.options.delete !== false && !source.keeps };
  const run = { mirror: audit.mirror, options, reporter: audit.reporter, result: emptyResult() };
  return withSession(run, { ...source }, undefined, async (session) => {
    const context = await session.feed();
    const round = new FeedRound(context, source.feed?.url ?? source.url, true);
    try {
      await round.read();
      for (const failure of round.walk.failures) fail(audit, failure);
      await work(context, round);
    } finally {
      await round.close();
    }
  });
}

export function compareFeed(audit: Audit, source: SourceRecord): Promise<void> {
  return withFeed(audit, source, audit.stop, async (context, { plan }) => {
    const { mirror, layout, options } = context;
    await plan.make(false);
    for (const change of plan.changes()) {
      const { event, files, fault, superseded } = change;
      if (superseded) continue;
      if (fault) fail(audit, { url: event.id, code: fault.code, message: withContact(context, fault.message) });
      const urls = fault ? [] : [...change.differing(), ...(options.delete ? change.leaving() : [])];
      for (const url of urls.filter((key) => inSlice(audit, key))) {
        const file = files.get(url);
        // A new version may be at a new URL.
        const held = (file && change.record?.files.find(({ name }) => name === file.name)?.key) ?? url;
        const resource = mirror.state.resource(held);
        const kind = !file ? "extra" : resource ? "stale" : "missing";
        const path = resource?.path ?? layout.pathOf(file?.name ?? url);
        const expected = file ? describe({ ...file.version, lastmod: event.time }) : null;
        const actual = resource ? describe(resource) : null;
        audit.findings.put({ finding: { kind, url, path, expected, actual, repaired: false }, sources: [source.id] });
      }
    }
  });
}

export function repairFeed(audit: Audit, source: SourceRecord): Promise<void> {
  const { findings } = audit;
  return withFeed(audit, source, audit.options.signal, async (_, round) => {
    round.plan.damaged = ({ url }) => Boolean(findings.get(url)?.damage && !findings.get(url)?.finding.repaired);
    const onSettled = (operation: Operation): void => {
      const entry = findings.get(operation.url);
      if (operation.kind === "defer") {
        const { url, code, message } = operation.retry;
        fail(audit, { url, code, message });
      } else if (entry && (!entry.damage || operation.kind !== "amend")) findings.amend(entry, { repaired: true });
    };
    await round.plan.make();
    audit.result.withheld += round.plan.withheld;
    await round.execute(onSettled);
  });
}

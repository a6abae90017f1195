// The comparison and the repair of a source that is a feed.
import type { SourceRecord } from "../mirror/records.js";
import type { SourceContext } from "../sync/context.js";
import { FeedRound } from "../sync/feed-round.js";
import { emptyResult } from "../sync/result.js";
import { withSession } from "../sync/session.js";
import { type Audit, fail, inSlice } from "./context.js";
import { describe } from "./findings.js";

function withFeed(
  audit: Audit,
  source: SourceRecord,
  signal: AbortSignal | undefined,
  work: (context: SourceContext, round: FeedRound) => Promise<void>,
): Promise<void> {
  const options = { ...audit.options, signal, delete: audit.options.delete !== false && !source.keeps };
  const run = { mirror: audit.mirror, options, reporter: audit.reporter, result: emptyResult() };
  return withSession(run, { ...source }, undefined, async ({ context, readFeed }) => {
    const round = new FeedRound(context, readFeed, true);
    try {
      await round.read(source.feed?.url ?? source.url);
      for (const failure of round.walk.failures) fail(audit, failure);
      await work(context, round);
    } finally {
      await round.close();
    }
  });
}

export function compareFeed(audit: Audit, source: SourceRecord): Promise<void> {
  return withFeed(audit, source, audit.stop, async ({ mirror, layout, options }, round) => {
    await round.plan(false);
    for (const change of round.changes()) {
      const { event, files, superseded } = change;
      if (superseded) continue;
      if (event.fault) fail(audit, { url: event.id, ...event.fault });
      const urls = event.fault ? [] : [...change.differing(), ...(options.delete ? change.leaving() : [])];
      for (const url of urls.filter((key) => inSlice(audit, key))) {
        const [file, resource] = [files.get(url), mirror.state.resource(url)];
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
    round.damaged = ({ url }) => Boolean(findings.get(url)?.damage && !findings.get(url)?.finding.repaired);
    round.onSettled = (operation) => {
      const entry = findings.get(operation.url);
      if (operation.kind === "defer") {
        const { url, code, message } = operation.retry;
        fail(audit, { url, code, message });
      } else if (entry && (!entry.damage || operation.kind !== "amend")) findings.amend(entry, { repaired: true });
    };
    await round.plan();
    audit.result.withheld += round.withheld;
    await round.execute();
  });
}

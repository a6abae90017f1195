// A repair is a sync of the source, with a claim added for each damaged file.

import { inBatches } from "../mirror/state/batches.js";
import { pathKey } from "../mirror/state/placement.js";
import { type Resource, type SourceRecord, shownUrlOf } from "../mirror/state/records.js";
import { ScratchMap } from "../mirror/state/working-map.js";
import { peek } from "../mirror/tree/files.js";
import { LinkedFilesRound } from "../sync/link-round.js";
import { withPlan } from "./compare.js";
import { type Audit, fail } from "./context.js";
import type { Entry } from "./findings.js";

const WITHHELD = "The Source no longer lists it, but too many are gone at once. See --max-delete.";

function isFor(source: SourceRecord, entry: Entry | undefined): entry is Entry & { finding: { url: string } } {
  return entry !== undefined && !entry.finding.repaired && entry.sources.includes(source.id);
}

/** The Source is read anew, as hours may have passed since it was compared. */
export async function repairSource(audit: Audit, source: SourceRecord): Promise<void> {
  const { findings, options, result, scratch } = audit;
  let needed = false;
  await inBatches(scratch, options.signal, findings.entries(), (entry) => {
    needed = isFor(source, entry);
    return !needed;
  });
  if (!needed) return;
  const damaged = ({ url }: Resource): boolean => {
    const entry = findings.get(url);
    return isFor(source, entry) && entry.damage === true;
  };
  await withPlan(audit, source, { signal: options.signal, damaged }, async (round) => {
    const { plan } = round;
    const isOfThisRound = (url: string): boolean => {
      const { state } = plan.context;
      const [link] = state.linked.linksTo(source.id, url);
      const linked = link !== undefined || state.linked.pendingFile(source.id, url) !== undefined;
      return linked === round instanceof LinkedFilesRound;
    };
    /** Calls `work` for each of the source's findings that the plan does nothing about. */
    const eachUnplanned = async (work: (entry: Entry) => void): Promise<void> => {
      const planned = new ScratchMap<true>(scratch);
      await inBatches(scratch, options.signal, plan.tasks(), (task) => {
        for (const { url } of plan.filesOf(task)) if (findings.get(url)) planned.set(url, true);
      });
      await inBatches(scratch, options.signal, findings.entries(), (entry) => {
        if (isFor(source, entry) && isOfThisRound(entry.finding.url) && !planned.get(entry.finding.url)) work(entry);
      });
    };
    const agreed = { repaired: true, note: "The Source has changed since, and now agrees with the mirror." };
    if (round.failures.length === 0) await eachUnplanned((entry) => entry.damage || findings.amend(entry, agreed));
    await round.guard(options.maxDelete);
    for (const counts of [result, audit.part]) if (counts) counts.withheld += round.withheld;
    if (round.withheld > 0) await eachUnplanned((entry) => findings.amend(entry, { note: WITHHELD }));
    round.transfer.onCommitted = (url, operation) => {
      const entry = findings.get(url);
      if (operation.kind === "defer") {
        const { code, message, tolerated } = operation.retry;
        // A stale file stays a finding until a sync has ruled out an outage.
        if (tolerated && (!entry || (entry.finding.kind === "missing" && !entry.damage))) findings.remove(url);
        else if (isFor(source, entry)) findings.amend(entry, { note: `Not repaired: ${message}.` });
        else fail(audit, { url: shownUrlOf(operation.retry), code, message });
      } else if (entry && (!entry.damage || ["store", "adopt", "remove"].includes(operation.kind))) {
        findings.amend(entry, { repaired: true });
      }
    };
    await round.apply();
  });
}

/** A repair adopts a foreign file that has the right bytes, and moves one that is in the way to the trash. */
export function reviewForeign({ mirror, findings, scratch, options }: Audit): Promise<void> {
  return inBatches(scratch, options.signal, findings.entries(), (entry) => {
    const { url, path, kind } = entry.finding;
    if (url !== null || kind !== "extra" || path.includes("\ufffd")) return;
    const stats = peek(`${mirror.root}/${path}`);
    const taken = !entry.otherSpelling && mirror.state.paths.get(pathKey(path)) && stats?.isFile();
    if (!taken && stats && !stats.isDirectory()) return;
    findings.amend(entry, {
      repaired: true,
      note: "It was at the path of a resource. It is now part of the mirror if it had the right hash, and otherwise in the trash.",
    });
  });
}

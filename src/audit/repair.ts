// A repair is a sync of the source, with a claim added for each damaged file.

import { pathKey } from "../mirror/state/placement.js";
import type { Claim, SourceRecord } from "../mirror/state/records.js";
import { peek } from "../mirror/tree/files.js";
import { inBatches } from "../sync/plan/batches.js";
import { heldVersion } from "../sync/plan/compare.js";
import { withPlan } from "./compare.js";
import { type Audit, fail } from "./context.js";
import { repairFeed } from "./feeds.js";
import type { Entry } from "./findings.js";

const WITHHELD = "The Source no longer lists it, but too many are gone at once. See --max-delete.";

function isFor(source: SourceRecord, entry: Entry | undefined): entry is Entry & { finding: { url: string } } {
  return entry !== undefined && !entry.finding.repaired && entry.sources.includes(source.id);
}

/** The Source is read anew, as hours may have passed since it was compared. */
export async function repairSource(audit: Audit, source: SourceRecord): Promise<void> {
  const { mirror, findings, options, result, scratch } = audit;
  const { state } = mirror;
  let needed = false;
  await inBatches(scratch, options.signal, findings.entries(), (entry) => {
    needed = isFor(source, entry);
    return !needed;
  });
  if (!needed) return;
  if (source.feed) return repairFeed(audit, source);
  await withPlan(audit, source, options.signal, async (_, round) => {
    const { plan } = round;
    const own = new Set(state.setsOf(source.id).map((set) => set.id));
    await inBatches(plan.scratch, options.signal, findings.entries(), (entry) => {
      if (!isFor(source, entry)) return;
      const { url } = entry.finding;
      const resource = state.resource(url);
      if (!entry.damage && !plan.task(url) && round.failures.length === 0) {
        findings.amend(entry, { repaired: true, note: "The Source has since come to agree with the mirror." });
      }
      if (!entry.damage || !resource) return;
      for (const set of new Set([...resource.sets, ...(plan.task(url)?.claims.map((claim) => claim.set) ?? [])])) {
        const claim: Claim = plan.claimOf(url, set) ?? { set, kind: "hold", versions: [heldVersion(resource)] };
        if (own.has(set) && claim.kind === "hold") plan.want(url, { ...claim, repair: true }, resource);
      }
    });
    await round.guard();
    result.withheld += round.withheld;
    if (round.withheld > 0) {
      await inBatches(plan.scratch, options.signal, findings.entries(), (entry) => {
        if (isFor(source, entry) && !plan.task(entry.finding.url)) findings.amend(entry, { note: WITHHELD });
      });
    }
    round.transfer.onSettled = ({ url }, operation) => {
      const entry = findings.get(url);
      if (operation.kind === "defer") {
        const { code, message } = operation.retry;
        if (isFor(source, entry)) findings.amend(entry, { note: `Not repaired: ${message}.` });
        else fail(audit, { url, code, message });
      } else if (entry && (!entry.damage || ["store", "adopt", "remove"].includes(operation.kind))) {
        findings.amend(entry, { repaired: true });
      }
    };
    await round.execute();
  });
}

/** A repair adopts a foreign file that has the right bytes, and moves one that is in the way to the trash. */
export function reviewForeign({ mirror, findings, scratch, options }: Audit): Promise<void> {
  return inBatches(scratch, options.signal, findings.entries(), (entry) => {
    const { url, path, kind } = entry.finding;
    if (url !== null || kind !== "extra" || path.includes("\ufffd")) return;
    const stats = peek(`${mirror.root}/${path}`);
    const taken = !entry.twin && mirror.state.paths.get(pathKey(path)) && stats?.isFile();
    if (!taken && stats && !stats.isDirectory()) return;
    findings.amend(entry, { repaired: true, note: "It was in a resource's place: adopted, or else in the trash." });
  });
}

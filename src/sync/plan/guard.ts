import { formatCount } from "../../core/text.js";
import type { SourceContext } from "../context.js";
import type { SyncOptions } from "../options.js";
import { inBatches } from "./batches.js";
import type { Plan } from "./plan.js";

export function tooManyDeletions(absent: number, held: number, maxDelete: SyncOptions["maxDelete"]): boolean {
  if (typeof maxDelete === "number") return absent > maxDelete;
  if (maxDelete !== undefined) return absent * 100 > held * Number.parseFloat(maxDelete);
  return absent > 0 && (absent >= held || (absent > 10 && absent * 5 > held));
}

/**
 * Weighs the plan's absences before anything is removed, and withdraws them all if they are too many.
 * `kept` files are held for the source without being in any of its sets. Returns how many were withheld.
 */
export async function guardDeletions(context: SourceContext, plan: Plan, kept: number): Promise<number> {
  const { mirror, options, source, reporter } = context;
  if (options.delete === false || plan.absences === 0) return 0;
  const ownSets = new Set(mirror.state.setsOf(source.id).map((set) => set.id));
  let absent = 0;
  await inBatches(plan.scratch, options.signal, plan.tasks(), ({ url, claims }) => {
    if (!claims.some(({ kind }) => kind === "absent") || claims.some(({ kind }) => kind === "hold")) return;
    const stays = (set: number): boolean => ownSets.has(set) && !claims.some((claim) => claim.set === set);
    if (!mirror.state.resource(url)?.sets.some(stays)) absent++;
  });
  const held = mirror.state.totalsOf(source.id).files + kept;
  if (!tooManyDeletions(absent, held, options.maxDelete)) return 0;
  await inBatches(plan.scratch, options.signal, plan.tasks(), ({ url, claims }) => {
    for (const { kind, set } of claims) if (kind === "absent") plan.withdraw(url, set);
  });
  reporter.warn(
    "deletions-withheld",
    `${source.url} no longer lists ${formatCount(absent)} of its ${formatCount(held)} resources. None was removed. ` +
      `If they are really gone, run again with --max-delete ${absent}; to keep them, with --no-delete.`,
  );
  return absent;
}

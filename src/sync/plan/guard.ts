// The deletion guard: when too many files are absent at once, none of them is removed.
import { formatCount } from "../../core/text.js";
import type { FileTask } from "./items.js";
import { findMoves } from "./moves.js";
import type { Plan } from "./plan.js";

export type MaxDelete = number | `${number}%` | undefined;

function tooMany(absent: number, held: number, maxDelete: MaxDelete): boolean {
  if (typeof maxDelete === "number") return absent > maxDelete;
  if (maxDelete !== undefined) return absent * 100 > held * Number.parseFloat(maxDelete);
  return absent > 0 && (absent >= held || (absent > 10 && absent * 5 > held));
}

/**
 * Withdraws all of the plan's absences if they are too many among `held` files, once those that are moves have been
 * set apart. Returns how many were withheld.
 */
export async function guardDeletions(plan: Plan, held: number, maxDelete: MaxDelete): Promise<number> {
  const { state, source, keepRemoved, reporter } = plan.context;
  await findMoves(plan);
  if (keepRemoved || plan.setsWithAbsences.size === 0) return 0;
  const ownSets = new Set(state.setsOf(source.id).map((set) => set.id));
  const hasAbsence = ({ claims }: FileTask): boolean => claims.some(({ kind }) => kind === "absent");
  const wouldGo = (file: FileTask): boolean => {
    const { url, claims } = file;
    if (!hasAbsence(file) || claims.some(({ kind }) => kind === "hold")) return false;
    return !state.resource(url)?.sets.some((set) => ownSets.has(set) && !claims.some((claim) => claim.set === set));
  };
  let absent = 0;
  await plan.each(plan.tasks(), (task) => {
    for (const { url } of hasAbsence(task) ? plan.filesOf(task).filter(wouldGo) : []) {
      // A landing page takes its files with it.
      const linked = state.linked.page(source.id, url)?.files ?? [];
      absent += 1 + linked.filter((key) => state.resource(key) && !state.linked.isShared(source.id, key, url)).length;
    }
  });
  if (!tooMany(absent, held, maxDelete)) return 0;
  await plan.each(plan.tasks(), ({ url, claims }) => {
    for (const { kind, set } of claims) if (kind === "absent") plan.withdraw(url, set);
  });
  reporter.warn(
    "deletions-withheld",
    `${source.url} no longer lists ${formatCount(absent)} of its ${formatCount(held)} resources. None was removed. ` +
      `If they are really gone, run again with --max-delete ${absent}; to keep them, with --no-delete.`,
  );
  return absent;
}

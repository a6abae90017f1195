// The dry run.
import { throwIfAborted } from "../core/errors.js";
import { inParallel } from "../core/parallel.js";
import { sameVersion } from "./plan/compare.js";
import { type FileTask, ItemChange, isCompound } from "./plan/items.js";
import { lengthOf, type Plan } from "./plan/plan.js";
import type { TransferContext } from "./transfer/context.js";
import { Decision } from "./transfer/decide.js";
import { explainForesight, explainOutcome } from "./transfer/explain.js";

/** Counts what a plan would do, with no request and no change. Returns how many confirmed resources it would touch. */
export async function preview(context: TransferContext, plan: Plan): Promise<number> {
  const { tally, options, retries } = context;
  const { detail } = context.reporter;
  let unconfirmed = 0;
  const foresee = async (file: FileTask): Promise<void> => {
    const decision = new Decision(context, plan, file);
    const { resource, url, asking } = decision;
    if (plan.confirms(resource)) unconfirmed++;
    const operation = decision.withoutBytes();
    if (operation && detail) explainOutcome(detail, operation, file.claims, true);
    if (operation?.kind === "remove") return tally.foresee("delete", "deleted", url);
    if (operation) return tally.committed(operation, undefined, asking.length > 0);
    const wanted = decision.wanted();
    const [version = { hashes: {} }] = wanted.versions;
    const adoption = await decision.adoption(wanted);
    if (detail) explainForesight(detail, decision, adoption?.path);
    if (adoption) tally.adopted(!resource);
    else if (asking.every((claim) => claim.kind !== "hold")) {
      if (resource) tally.foresee("check", "deleted", url);
    } else if (!resource) tally.foresee("create", "created", url, lengthOf(file));
    else if (sameVersion(version, resource) === false || asking.some((claim) => claim.repair || claim.announced)) {
      tally.foresee("update", "updated", url, lengthOf(file));
    } else tally.foresee("check", "unchanged", url);
  };
  await inParallel(plan.tasks(), 16, async (task) => {
    throwIfAborted(options.signal);
    if (retries.postponed(task)) return;
    const change = isCompound(task) ? new ItemChange(plan.context, task) : undefined;
    // An item with a fault will fail as a whole.
    if (change?.fault) return;
    for (const file of change?.files ?? plan.filesOf(task)) await foresee(file);
  });
  return unconfirmed;
}

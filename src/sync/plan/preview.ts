import { throwIfAborted } from "../../core/errors.js";
import { inParallel } from "../../core/parallel.js";
import type { SourceContext } from "../context.js";
import { MAX_LISTED, type SyncResult } from "../result.js";
import { Decision } from "../transfer/decide.js";
import { sameVersion } from "./compare.js";
import { lengthOf, type Plan } from "./plan.js";

type Action = NonNullable<SyncResult["planned"]>[number]["action"];

/** Counts what a plan would do, with no request and no change. Returns how many confirmed resources it would touch. */
export async function preview(context: SourceContext, plan: Plan): Promise<number> {
  const { result, options } = context;
  result.planned ??= [];
  const { planned } = result;
  let unconfirmed = 0;
  await inParallel(plan.tasks(), 16, async (task) => {
    throwIfAborted(options.signal);
    const decision = new Decision(context, plan, task);
    const { resource, url } = decision;
    const note = (action: Action, count: "created" | "updated" | "deleted" | "unchanged"): void => {
      result[count]++;
      if (action === "create" || action === "update") result.bytes += lengthOf(task);
      if (planned.length < MAX_LISTED) planned.push({ action, url });
    };
    if (plan.confirms(resource)) unconfirmed++;
    const operation = decision.withoutBytes();
    if (operation?.kind === "remove") note("delete", "deleted");
    else if (operation?.kind === "amend" && operation.changes.keptFor !== undefined) result.kept++;
    else if (operation) result.unchanged += Number(decision.asking.length > 0);
    if (operation) return;
    const wanted = decision.wanted();
    const [version = { hashes: {} }] = wanted.versions;
    if (await decision.adoption(wanted)) {
      result.unchanged++;
      result.adopted += Number(!resource);
    } else if (decision.asking.every((claim) => claim.kind !== "hold")) {
      if (resource) note("check", "deleted");
    } else if (!resource) note("create", "created");
    else if (
      sameVersion(version, resource) === false ||
      decision.asking.some((claim) => claim.repair || claim.announced)
    ) {
      note("update", "updated");
    } else note("check", "unchanged");
  });
  return unconfirmed;
}

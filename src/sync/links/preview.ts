// The dry run of following links. Pages are read, as nothing else can tell which files they lead to.
import { survivable } from "../../core/errors.js";
import { inParallel } from "../../core/parallel.js";
import { keyOfLinked } from "../../mirror/state/linked-items.js";
import { ScratchMap } from "../../mirror/state/working-map.js";
import { Decision } from "../transfer/decide.js";
import type { Transfer } from "../transfer/transfer.js";
import { Visitor } from "./visitor.js";

/** Counts the files that the items of a plan would bring or take away. */
export async function previewLinks({ context, plan }: Transfer): Promise<void> {
  const { links: visitor, tally, source, client } = context;
  const { state, linkSelected, keepRemoved } = plan.context;
  if (!(visitor instanceof Visitor)) return;
  const counted = new ScratchMap<true>(plan.scratch);
  const isNew = (key: string): boolean => {
    const seen = counted.get(key);
    counted.set(key, true);
    return !seen;
  };
  await inParallel(plan.tasks(), client.concurrency, async (task) => {
    const { url, claims } = task;
    if (claims.every(({ kind }) => kind === "released")) return;
    const decision = new Decision(context, plan, task);
    try {
      const files = claims.some(({ kind }) => kind === "hold") ? (await visitor.visit(decision)).files : [];
      const page = visitor.landingPage(decision) ?? url;
      const keys = new Set(files.map(keyOfLinked));
      for (const file of files) {
        const key = keyOfLinked(file);
        if (linkSelected({ ...file, page }) && !state.resource(key) && !plan.task(key) && isNew(key))
          tally.foresee("create", "created", key, file.version.length);
      }
      for (const key of keepRemoved ? [] : (state.linked.page(source.id, url)?.files ?? [])) {
        if (!keys.has(key) && state.resource(key) && !state.linked.isShared(source.id, key, url) && isNew(key))
          tally.foresee("delete", "deleted", key);
      }
    } catch (error) {
      const { code, message } = survivable(error);
      tally.failed([{ url, code, message }], 1);
    }
  });
}

// The dry run of following links. Pages are read, as nothing else can tell which files they lead to.
import { survivable } from "../../core/errors.js";
import { inParallel } from "../../core/parallel.js";
import type { LinkForecast } from "../../mirror/state/link-forecast.js";
import { Decision } from "../transfer/decide.js";
import type { Transfer } from "../transfer/transfer.js";
import { Visitor } from "./visitor.js";

/** Notes what a plan would do to the links, for the round of linked files to count. */
export async function previewLinks(transfer: Transfer, forecast: LinkForecast): Promise<void> {
  const { context, plan } = transfer;
  const { links: visitor, tally, client } = context;
  if (!(visitor instanceof Visitor)) return;
  await inParallel(plan.tasks(), client.concurrency, async (task) => {
    const { url, claims } = task;
    if (!forecast.begin(url)) return;
    const decision = new Decision(context, plan, task);
    try {
      const update = await visitor.foresee(decision);
      if (update?.kind === "visited" && claims.some(({ visit, announced }) => visit && announced)) {
        if (visitor.differsFromRecord(url, update.page, update.files ?? [])) {
          tally.foresee("update", "updated", url);
          transfer.unconfirmed++;
        }
      }
      if (update) forecast.update(url, update);
    } catch (error) {
      const { code, message } = survivable(error);
      tally.failed([{ url, code, message }], 1);
    }
  });
}

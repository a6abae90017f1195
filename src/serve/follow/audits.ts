import { formatCount, plural } from "../../core/text.js";
import { CONTROL_DIRECTORY } from "../../mirror/tree/layout.js";
import { reportedAudit } from "../../report/audit.js";
import { auditHeadline, findingCounts } from "../../report/verdict.js";
import { Alarm } from "../runtime/alarm.js";
import type { Service } from "../runtime/service.js";
import type { Writer } from "../runtime/writer.js";
import type { Scheduler } from "./scheduler.js";

/** The key under which the state has the time of the last audit, so that a restart neither delays nor repeats one. */
const LAST_AUDIT = "serve:audited";

export function reportPath(root: string, format: "html" | "json" | "prom"): string {
  return `${root}/${CONTROL_DIRECTORY}/reports/audit.${format}`;
}

async function auditOnce(service: Service, writer: Writer, root: string): Promise<void> {
  const { budget, repair, ignore, report = [] } = service.options;
  const served = (["html", "json", "prom"] as const).map((format) => reportPath(root, format));
  const result = await writer.exclusively(async () => {
    const engine = await service.read(({ state }) => service.credentials(state).optionsFor(state));
    return reportedAudit({ ...engine, budget, repair, ignore, report: [...served, ...report] });
  });
  const counts = [`${plural(result.checked, "file")} checked`, `${formatCount(result.intact)} intact`];
  const line = `${auditHeadline(result)}: ${[...counts, ...findingCounts(result)].join(", ")}`;
  if (result.ok) service.info(line);
  else service.warn(`[audit-not-passed] ${line}. See ${served[0]}`);
}

export async function runAudits(service: Service, writer: Writer, scheduler: Scheduler, root: string): Promise<void> {
  const { auditEvery } = service.options;
  if (auditEvery === undefined) return;
  const alarm = new Alarm(service.signal);
  const last = await service
    .read(({ state }) => state.meta.get(LAST_AUDIT) as number | undefined)
    .catch(() => undefined);
  let due = last === undefined ? 0 : performance.now() + Math.min(last + auditEvery - Date.now(), auditEvery);
  while (!service.signal.aborted) {
    if (performance.now() < due) {
      await alarm.until(due);
      continue;
    }
    const started = Date.now();
    due = performance.now() + auditEvery;
    // Pull first, or the audit would report every change since the last poll as a finding.
    await Promise.all([...scheduler.followers.values()].map((follower) => follower.pulled()));
    if (service.signal.aborted) return;
    try {
      await auditOnce(service, writer, root);
      await writer.use(({ state }) => state.transaction(() => state.meta.put(LAST_AUDIT, started)));
    } catch (error) {
      service.failed("The audit failed", error);
    }
  }
}

import { audit } from "../audit/audit.js";
import type { AuditOptions } from "../audit/options.js";
import type { AuditResult } from "../audit/result.js";

/** An audit, with the reports that its options ask for. */
export async function reportedAudit(options: AuditOptions): Promise<AuditResult> {
  if (!options.report?.length) return audit(options);
  const { reported } = await import("./reported.js");
  return reported("audit", options, (writeNow) => audit(options, writeNow));
}

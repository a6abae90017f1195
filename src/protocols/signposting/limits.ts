import { RsmirrorError } from "../../core/errors.js";
import { formatCount } from "../../core/text.js";

/** Of one landing page, from all the places where they are written. */
export const MAX_PAGE_LINKS = 50_000;
export const MAX_PAGE_BYTES = 50_000_000;
export const MAX_LINKSET_BYTES = 20_000_000;
export const MAX_LINKSETS = 10;

/** `excess` completes "it has more than". */
export function overLimit(excess: string): RsmirrorError {
  const advice = "None of its links was followed. Leave the page out with --exclude";
  return new RsmirrorError("limit-exceeded", `it has more than ${excess}. ${advice}`);
}

export function checkLinkCount(count: number): void {
  if (count > MAX_PAGE_LINKS) throw overLimit(`${formatCount(MAX_PAGE_LINKS)} links`);
}

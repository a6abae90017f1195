import { RsmirrorError } from "../../core/errors.js";
import { formatCount } from "../../core/text.js";

/** Of one landing page, from all the places where they are written. */
export const MAX_PAGE_LINKS = 50_000;
export const MAX_LINKSET_BYTES = 20_000_000;
export const MAX_LINKSETS = 10;

export function checkLinkCount(count: number): void {
  if (count <= MAX_PAGE_LINKS) return;
  const message = `it has more than ${formatCount(MAX_PAGE_LINKS)} links, and none was followed. Leave it out with --exclude`;
  throw new RsmirrorError("limit-exceeded", message);
}

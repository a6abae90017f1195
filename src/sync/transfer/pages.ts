// A login or error page that comes with status 200, in the place of a resource that has no hash to expose it.
import { quoted } from "../../core/text.js";
import { FetchError } from "../../http/errors.js";
import type { Response } from "../../http/exchange.js";
import type { Wanted } from "./receive.js";

/** Types that a page may rightly be given. */
const MAY_BE_PAGE = /html|^\s*(text\/plain|\w+\/octet-stream|$)/i;
const PAGE_START = /^\s*(<\?xml[^>]*>\s*)?<(!doctype\s+html|html)\b/i;

/** Throws if a body that begins with `start` is a page, and another type is wanted. */
export function refusePage(types: NonNullable<Wanted["types"]>, response: Response, url: string, start: Buffer): void {
  // A resource may change its type, so what we hold counts only against a page from elsewhere.
  const expected = types.listed ?? (response.url === url ? undefined : types.held);
  if (expected === undefined || MAY_BE_PAGE.test(expected)) return;
  if (
    !/^\s*text\/html/i.test(response.headers["content-type"] ?? "") ||
    !PAGE_START.test(start.toString("utf8", 0, 1024))
  )
    return;
  throw new FetchError(
    "wrong-type",
    `an HTML page came in place of ${quoted(expected)}, perhaps a login page. Check the credentials, or take it with --keep-mismatched`,
  );
}

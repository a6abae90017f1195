import { constants, gunzipSync } from "node:zlib";
import { mayBeNotice } from "../../formats/xml/margins.js";
import { isErrorMarkup } from "../../formats/xml/stray.js";

/** Few enough that two layers of gzip inflate to little. */
const SAMPLE = 2048;
const PROLOGUE = /^(?:\s|<\?.*?\?>|<!--.*?-->|<!doctype[^>[]*>)*/is;

/**
 * Whether a download that starts like this may be a protocol's document or a page. The URL may as well be that of a 5 GB resource,
 * of which only the headers matter.
 */
export function mayBeDocument(start: Buffer, layers = 2): boolean {
  if (start.length < 16) return true;
  const sample = start.subarray(0, SAMPLE);
  if (sample[0] === 0x1f && sample[1] === 0x8b) {
    try {
      return layers > 0 && mayBeDocument(gunzipSync(sample, { finishFlush: constants.Z_SYNC_FLUSH }), layers - 1);
    } catch {
      return false;
    }
  }
  const wide = sample.toString("latin1").replace(/^(\xef\xbb\xbf)+|^\xff\xfe|^\xfe\xff/, "");
  const text = wide.replace(/\0?([^\0])\0?/g, "$1").replace(/\xef\xbb\xbf/, "");
  const rest = text.replace(PROLOGUE, "");
  const root = /^<(?:[\w.-]+:)?([\w.-]+)[\s/>]/.exec(rest)?.[1];
  if ((root === undefined || isErrorMarkup(root)) && mayBeNotice(rest)) return true;
  // A page need not begin with <html>, but other XML nearly always begins with a declaration or a namespace.
  if (root !== undefined && /^\s*<\?xml|^[^>]*\sxmlns/.test(text))
    return /^(urlset|sitemapindex|html|feed|rss|OAI-PMH)$/i.test(root);
  return /^(<|https?:\/\/|.{0,8}$)/is.test(rest);
}

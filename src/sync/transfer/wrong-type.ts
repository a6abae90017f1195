// A login page, bot check or error message that comes with status 200, where no hash or length is listed to expose it.
import { closeSync, readSync } from "node:fs";
import { quoted } from "../../core/text.js";
import { FetchError } from "../../http/errors.js";
import { openToRead } from "../../mirror/tree/open-to-read.js";
import type { Received } from "./receive.js";

/** What is known of a resource, apart from the answer that is being checked. */
export interface Expectation {
  url: string;
  listedType?: string;
  /** Whether it is linked as a file of a page or an entry, and so is no page unless its link says so. */
  linked?: boolean;
  /** The absolute path and the media type of the version that we hold. */
  held?: { path: string; type?: string };
}

/** `binary` is never HTML. `text` may quote HTML, so the server must also label the answer as a page. */
type Expected = { kind: "binary" | "text"; because: string; signed?: boolean } | { kind: "page" };

const BINARY_NAME =
  /\.(pdf|e?ps|djvu|epub|zip|[bgx]z2?|tgz|tar|7z|rar|(doc|xls|ppt)x?|od[tsp]|rtf|jpe?g|jp2|png|gif|tiff?|webp|mp[34]|m4a|wav|flac|ogg|avi|mov|mkv|webm|iso|h5|nc|fits|parquet)$/i;
const TEXT_NAME = /\.(txt|[ct]sv|json(ld)?|xml|rdf|ttl|nt|bib|ris|tex|svg)$/i;
/** How PDF, PostScript, ZIP, gzip, xz, bzip2, PNG, JPEG, GIF, TIFF and old Office files begin. */
const SIGNATURE = /^(255044|2521|504b0304|1f8b|fd377a|425a68|89504e47|ffd8ff|47494638|49492a00|4d4d002a|d0cf11e0)/;
const PROLOGUE = /^(\s|<\?xml[^>]*>|<!--.*?-->)*/is;
const PAGE_START = /^<(!doctype\s+html|html|head|body)\b/i;
const HTML_TAG = /<(!doctype|html|head|body|script|meta|title|link|style|form|div|p|h1|br|b|center|iframe)[\s/>]/i;
const PASSWORD_FIELD = /<input\b[^<>]{0,500}\btype\s*=\s*["']?password/i;
/** One part of a title, as in "Repository | Log in". */
const LOGIN_TITLE =
  /<title\b[^<>]{0,200}>(?:[^<]{0,200}[|:·–-])?\s*(please )?(log ?[io]n( required)?|sign[ -]?in|access denied|unauthori[sz]ed|(40[13] )?forbidden|restricted access)( to [^<]{0,100})?\s*[<|:·–-]/i;
const LOGIN_URL = /[/.](log-?[io]n|sign[-_]?in|sso|cas|idp|shibboleth|authenticate|authorize|captcha)\b/i;

function beginningOf(path: string, length = 2048): Buffer {
  const descriptor = openToRead(path);
  try {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, readSync(descriptor, bytes));
  } finally {
    closeSync(descriptor);
  }
}

function textOf(start: Buffer): string {
  // Dropping the zeros reads UTF-16 well enough to find a tag.
  return start
    .toString("latin1")
    .replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\0/g, "")
    .replace(PROLOGUE, "");
}

function signsOfLogin(path: string): { field: boolean; title: boolean } {
  const text = beginningOf(path, 1_000_000).toString();
  return { field: PASSWORD_FIELD.test(text), title: LOGIN_TITLE.test(text) };
}

/** Some sites have a login form on every page. So where a page is expected, the form counts only if it is unusual. */
function isLoginPage(
  { url, held }: Expectation,
  received: Received,
  expectsPage: boolean,
  holdsPage: boolean,
): boolean {
  const now = signsOfLogin(received.temp);
  if (!held || !holdsPage)
    return now.title || (now.field && (!expectsPage || received.url !== url.replace(/#.*/s, "")));
  let before = { field: true, title: false };
  try {
    before = signsOfLogin(held.path);
  } catch {
    // A lost copy says nothing.
  }
  return (now.title && !before.title) || (now.field && !before.field);
}

function isSigned(start: Buffer): boolean {
  return SIGNATURE.test(start.toString("hex", 0, 4));
}

function byType(type: string | undefined, because: string): Expected | undefined {
  const essence = type?.replace(/;.*/s, "").trim().toLowerCase();
  if (!essence || essence.endsWith("/octet-stream")) return undefined;
  if (essence.includes("html")) return { kind: "page" };
  const kind = /^text\/|[/+](xml|json)$/.test(essence) ? "text" : "binary";
  return { kind, because: `${because} ${quoted(essence)}` };
}

function byHeld({ held }: Expectation): Expected | undefined {
  if (!held) return undefined;
  let start: Buffer = Buffer.alloc(0);
  try {
    start = beginningOf(held.path);
  } catch {
    // A damaged file says nothing, and its recorded type still does.
  }
  if (isSigned(start)) return { kind: "binary", because: "the version that we hold is a binary file", signed: true };
  if (PAGE_START.test(textOf(start))) return { kind: "page" };
  return byType(held.type, "the version that we hold is");
}

function byName({ url }: Expectation): Expected | undefined {
  const path = url.replace(/[?#].*/s, "");
  const [binary, text] = [BINARY_NAME.exec(path), TEXT_NAME.exec(path)];
  const [ending] = binary ?? text ?? [];
  return ending ? { kind: binary ? "binary" : "text", because: `its name ends in ${ending}` } : undefined;
}

/** What came, and why that is wrong. */
function objection(expectation: Expectation, received: Received): string | undefined {
  const start = beginningOf(received.temp);
  if (start.length === 0 || isSigned(start)) return undefined;
  const [text, type = ""] = [textOf(start), received.type];
  const labelledPage = /^\s*text\/html/i.test(type) && HTML_TAG.test(text);
  const { url, listedType } = expectation;
  if (labelledPage && LOGIN_URL.test(received.url ?? "") && !LOGIN_URL.test(url))
    return "it is redirected to a login page";
  const listed = byType(listedType, "it is listed as");
  const held = byHeld(expectation);
  const isPage = labelledPage || PAGE_START.test(text);
  // Where a type is listed, that alone decides, as such a file may quote a form.
  const mayBePage = expectation.linked && isPage && (!listed || listed.kind === "page");
  if (mayBePage && isLoginPage(expectation, received, listed !== undefined, held?.kind === "page"))
    return "the server sent a login page";
  const expected = listed ?? held ?? byName(expectation);
  if (!expected || expected.kind === "page") return undefined;
  if (labelledPage || (expected.kind === "binary" && PAGE_START.test(text)))
    return `the server sent an HTML page, perhaps a login page or a bot check, but ${expected.because}`;
  const message = /^\s*(text\/|application\/([\w.-]+\+)?(json|xml))/i.test(type) && !start.includes(0);
  if (message && expected.kind === "binary" && held?.kind === "binary" && held.signed)
    return `the server sent ${quoted(type)}, perhaps an error message, but ${expected.because}`;
  return undefined;
}

/** The error to fail with, if received bytes are of another kind than the resource is known to be. */
export function wrongType(expectation: Expectation, received: Received): FetchError | undefined {
  const cause = objection(expectation, received);
  const advice = "Check the credentials. If the answer is right, keep it with --keep-mismatched";
  return cause === undefined ? undefined : new FetchError("wrong-type", `${cause}. ${advice}`);
}

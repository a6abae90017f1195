// What a script prints around a document, such as a PHP notice, is no part of it.
import type { Code } from "../../core/codes.js";
import { quoted } from "../../core/text.js";

/** How much text is searched for the start of the document. */
const MAX_LEAD = 65_536;
const PROLOGUE = /(?:\s+|<\?.*?\?>|<!--.*?-->)*/sy;
const NOTICE_TAGS = "a|b|br|center|code|div|em|font|h\\d|hr|i|li|p|pre|script|small|span|strong|style|table|t[dhr]|ul";
const NOTICE = new RegExp(`^(?:[^<]|</?(?:${NOTICE_TAGS})[\\s/>])`, "i");
const OTHER_TAG = new RegExp(`<(?!(?:${NOTICE_TAGS})[\\s/>])[a-z]`, "i");
const PAGE = /<(?:!doctype\s+html|html|head|body|form|title|meta)[\s>]/i;
/** Enough characters to tell a notice from a root. */
const SAMPLE = "</script>".length;

export type OnRepair = (code: Code, message: string, line: number) => void;

function afterPrologue(text: string, from: number): number {
  PROLOGUE.lastIndex = from;
  PROLOGUE.test(text);
  return PROLOGUE.lastIndex;
}

export function describeJunk(junk: string): string {
  const words = junk.slice(0, 2000).replace(/<[^<>]*>/g, " ");
  return quoted((words.trim() || junk.trim()).slice(0, 200).replace(/\s+/g, " "));
}

/** Whether a text that does not begin as XML may be a notice with a document behind it. */
export function mayBeNotice(start: string): boolean {
  if (/^(?:<[^<>]*>|\s)*(?:PHP )?(?:Warning|Notice|Deprecated|Strict Standards)\b/.test(start)) return true;
  return /^[^\0-\b]*?<(?:\?xml\s|[\w:-]+\s+xmlns)/.test(start);
}

/** Takes out what stands before the root and is not XML. Its line breaks stay. A page is left as it is. */
export class LeadFilter {
  readonly #onRepair;
  #held: string | undefined = "";

  constructor(onRepair: OnRepair) {
    this.#onRepair = onRepair;
  }

  /** Returns the text that can be passed on. */
  push(chunk: string): string {
    if (this.#held === undefined) return chunk;
    const text = this.#held + chunk;
    const rest = text.slice(afterPrologue(text, 0));
    const unclear = (rest.length < SAMPLE && !/^<[^>]*>/.test(rest)) || /^<(\?|!--)/.test(rest);
    const wait = unclear || (NOTICE.test(rest) && !/^https?:/i.test(rest));
    this.#held = text;
    return wait && text.length < MAX_LEAD ? "" : this.end();
  }

  end(): string {
    const held = this.#held ?? "";
    this.#held = undefined;
    const lead = held.slice(0, MAX_LEAD);
    const from = afterPrologue(lead, 0);
    const rest = lead.slice(from);
    if (!NOTICE.test(rest) || /^https?:/i.test(rest)) return held;
    const declaration = rest.search(/<\?xml\s/);
    const declared = declaration >= 0 && !/<[^<>]*\sxmlns/.test(rest.slice(0, declaration));
    let start = declared ? afterPrologue(rest, declaration) : 0;
    if (NOTICE.test(rest.slice(start))) {
      const root = rest.slice(start).search(OTHER_TAG);
      if (root < 0) return held;
      start += root;
    }
    if (PAGE.test(rest.slice(0, start + "<!doctype html ".length))) return held;
    const junk = rest.slice(0, start);
    const line = lead.slice(0, from).split("\n").length;
    this.#onRepair("leading-text", `${describeJunk(junk)} comes before the document, and was skipped`, line);
    return held.slice(0, from) + junk.replace(/[^\n]/g, "") + held.slice(from + start);
  }
}

/** What follows the root, apart from the comments and instructions that XML allows there. */
export function trailingJunk(text: string): string {
  return text.slice(afterPrologue(text, 0));
}

// Atom's text constructs (RFC 4287, 3.1) as plain text, so that no markup of a Source is stored or passed on.
import { createRequire } from "node:module";
import type * as Html from "htmlparser2";
import { isHttp, resolveUrl } from "../../core/url.js";

const HIDDEN = /^(script|style|template)$/;
const SEPARATING = /^(br|hr|p|div|li|dd|dt|td|th|h[1-6]|pre|blockquote|address|section|article|figcaption)$/;

/** At most `limit` characters, the last of them an ellipsis if there were more. */
export function shortened(text: string, limit: number): string {
  return text.length <= limit ? text : `${text.slice(0, limit - 1).replace(/[\uD800-\uDBFF]$/, "")}…`;
}

/** What a reader of HTML or XHTML would see. With `links`, the address of each link follows its words. */
export function visibleText(markup: string, links?: { base?: string }): string {
  // Few feeds have markup in their titles, so the parser is loaded on first use.
  const { Parser }: typeof Html = createRequire(import.meta.url)("htmlparser2");
  const local = (name: string): string => name.slice(name.indexOf(":") + 1);
  let text = "";
  let hidden = 0;
  let href: string | undefined;
  const handler: Partial<Html.Handler> = {
    onopentag(name, attributes) {
      if (HIDDEN.test(local(name))) hidden++;
      else if (SEPARATING.test(local(name))) text += " ";
      else if (local(name) === "img" && hidden === 0) text += attributes.alt ?? "";
      else if (local(name) === "a" && links) href = attributes.href && resolveUrl(attributes.href.trim(), links.base);
    },
    ontext(words) {
      if (hidden === 0) text += words;
    },
    onclosetag(name) {
      if (HIDDEN.test(local(name))) hidden--;
      else if (SEPARATING.test(local(name))) text += " ";
      else if (local(name) === "a" && href && isHttp(href) && !text.endsWith(href)) text += ` (${href})`;
    },
  };
  new Parser(handler, { recognizeCDATA: true, recognizeSelfClosing: true }).end(markup);
  return text.replace(/[ \t\r\n]+/g, " ").trim();
}

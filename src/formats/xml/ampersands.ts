import { createRequire } from "node:module";

const TOKEN = /<!\[CDATA\[|\]\]>|<!--|-->|&(?!(?:#\w{1,32}|amp|lt|gt|quot|apos);)(?:\w{1,32};)?/g;
const TOKEN_OR_NUMERIC = new RegExp(`&#\\w{1,32};|${TOKEN.source}`, "g");
/** The end of a chunk that may be the start of a token or of a reference. */
const UNFINISHED = /(?:&#?\w{0,32}|<(?:!(?:-|\[[CDAT]{0,5})?)?|\]{1,2}|(?<!<!-?)-{1,2})$/;
const CLOSERS: Record<string, string> = { "<![CDATA[": "]]>", "<!--": "-->" };

let entities: typeof import("entities/decode") | undefined;

/** A named reference of HTML, written as XML can have it. */
function numericForm(reference: string): string | undefined {
  entities ??= createRequire(import.meta.url)("entities/decode");
  const text = entities?.decodeHTMLStrict(reference) ?? reference;
  return text === reference ? undefined : [...text].map((character) => `&#${character.codePointAt(0)};`).join("");
}

/**
 * Escapes each `&` that starts no reference, as in a URL that was written into XML as it was, and rewrites the named
 * references of HTML.
 */
export class AmpersandEscaper {
  /** The entities that the document declares. They mean what it says, and so are left as they are. */
  readonly declared = new Set<string>();
  readonly #write;
  readonly #onEscape;
  readonly #numeric;
  #held = "";
  /** What ends the CDATA section or comment that we are in. */
  #closer: string | undefined;

  /** `onEscape` is given the `&` or the reference, when all up to it has been written. */
  constructor(
    write: (text: string) => void,
    onEscape: (token: string) => void,
    numeric?: (code: number) => string | undefined,
  ) {
    this.#numeric = numeric;
    this.#write = write;
    this.#onEscape = onEscape;
  }

  push(chunk: string): void {
    const text = this.#held + chunk;
    this.#held = UNFINISHED.exec(text.slice(-40))?.[0] ?? "";
    this.#escape(text.slice(0, text.length - this.#held.length));
  }

  end(): void {
    this.#escape(this.#held);
  }

  #escape(text: string): void {
    let written = 0;
    const plain = this.#closer === undefined && !text.includes("&") && !text.includes("<!");
    for (const { 0: token, index } of plain ? [] : text.matchAll(this.#numeric ? TOKEN_OR_NUMERIC : TOKEN)) {
      if (this.#closer !== undefined) {
        if (token === this.#closer) this.#closer = undefined;
      } else if (token.startsWith("&#")) {
        const instead = this.#numeric?.(Number(`0${token.slice(2, -1)}`));
        if (instead === undefined) continue;
        this.#write(text.slice(written, index) + instead);
        written = index + token.length;
      } else if (token.startsWith("&")) {
        this.#write(text.slice(written, index));
        written = index;
        const escaped = token === "&" ? "&amp;" : !this.declared.has(token.slice(1, -1)) && numericForm(token);
        if (!escaped) continue;
        this.#write(escaped);
        this.#onEscape(token);
        written += token.length;
      } else this.#closer = CLOSERS[token];
    }
    this.#write(text.slice(written));
  }
}

/** Markup with each bare `&` escaped, and without HTML's named references. */
export function withoutBareAmpersands(markup: string): string {
  const parts: string[] = [];
  const escaper = new AmpersandEscaper(
    (text) => parts.push(text),
    () => {},
  );
  escaper.push(markup);
  escaper.end();
  return parts.join("");
}

const TOKEN = /<!\[CDATA\[|\]\]>|<!--|-->|&(?!#?\w{1,32};)/g;
/** The end of a chunk that may be the start of a token or of a reference. */
const UNFINISHED = /(?:&#?\w{0,32}|<(?:!(?:-|\[[CDAT]{0,5})?)?|\]{1,2}|(?<!<!-?)-{1,2})$/;
const CLOSERS: Record<string, string> = { "<![CDATA[": "]]>", "<!--": "-->" };

/** Escapes each `&` that starts no reference, as in a URL that was written into XML as it was. */
export class AmpersandEscaper {
  readonly #onEscape;
  #held = "";
  /** What ends the CDATA section or comment that we are in. */
  #closer: string | undefined;

  constructor(onEscape: (linesIntoChunk: number) => void) {
    this.#onEscape = onEscape;
  }

  push(chunk: string): string {
    const text = this.#held + chunk;
    this.#held = UNFINISHED.exec(text.slice(-40))?.[0] ?? "";
    return this.#escape(text.slice(0, text.length - this.#held.length));
  }

  end(): string {
    return this.#escape(this.#held);
  }

  #escape(text: string): string {
    if (this.#closer === undefined && !text.includes("&") && !text.includes("<!")) return text;
    let reported = false;
    return text.replace(TOKEN, (token, offset: number) => {
      if (this.#closer !== undefined) {
        if (token === this.#closer) this.#closer = undefined;
        return token;
      }
      this.#closer = CLOSERS[token];
      if (token !== "&") return token;
      if (!reported) this.#onEscape(text.slice(0, offset).split("\n").length - 1);
      reported = true;
      return "&amp;";
    });
  }
}

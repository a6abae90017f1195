const TOKEN = /<!\[CDATA\[|\]\]>|<!--|-->|&(?!#?\w{1,32};)/g;
/** The end of a chunk that may be the start of a token or of a reference. */
const UNFINISHED = /(?:&#?\w{0,32}|<(?:!(?:-|\[[CDAT]{0,5})?)?|\]{1,2}|(?<!<!-?)-{1,2})$/;
const CLOSERS: Record<string, string> = { "<![CDATA[": "]]>", "<!--": "-->" };

/** Escapes each `&` that starts no reference, as in a URL that was written into XML as it was. */
export class AmpersandEscaper {
  readonly #write;
  readonly #onEscape;
  #held = "";
  /** What ends the CDATA section or comment that we are in. */
  #closer: string | undefined;

  /** `onEscape` is called when all before the `&` has been written. */
  constructor(write: (text: string) => void, onEscape: () => void) {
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
    for (const { 0: token, index } of plain ? [] : text.matchAll(TOKEN)) {
      if (this.#closer !== undefined) {
        if (token === this.#closer) this.#closer = undefined;
      } else if (token === "&") {
        this.#write(`${text.slice(written, index)}&amp;`);
        this.#onEscape();
        written = index + 1;
      } else this.#closer = CLOSERS[token];
    }
    this.#write(text.slice(written));
  }
}

/** Markup with each bare `&` escaped. */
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

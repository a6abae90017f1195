import type { Code } from "../../core/codes.js";
import { RsmirrorError } from "../../core/errors.js";
import { printable } from "../../core/text.js";

/** A fault at a known line of a document. */
export class XmlError extends RsmirrorError {
  readonly line: number;

  constructor(code: Code, message: string, line: number) {
    super(code, message);
    this.line = line;
  }
}

/** A fault that the parser has found, and not its handler. */
export class ParseError extends XmlError {
  constructor(code: Code, message: string, line: number) {
    super(code, printable(message.slice(0, 200)), line);
  }
}

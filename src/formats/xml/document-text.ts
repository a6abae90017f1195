import type { Code } from "../../core/codes.js";
import { formatCount } from "../../core/text.js";
import { type Bytes, type DecodeOptions, decodeText, EncodingError } from "./decode.js";
import { XmlError } from "./errors.js";
import { LeadFilter } from "./margins.js";
import { MAX_TEXT } from "./parser.js";

const DECLARATION = "<?xml";

export interface TextOptions extends Pick<DecodeOptions, "charset" | "maxBytes"> {
  onGuess(code: Code, message: string, line?: number): void;
}

/** Of the white space and stray byte-order marks at the start, only the line breaks stay. */
function withoutLead(start: string, { onGuess }: TextOptions): string {
  const text = start.trimStart();
  const blank = start.slice(0, start.length - text.length);
  if (blank.length > MAX_TEXT - DECLARATION.length) {
    throw new XmlError("limit-exceeded", `it starts with ${formatCount(MAX_TEXT)} characters of white space`, 1);
  }
  if (text === "") throw new XmlError("malformed", "the document is empty", 1);
  if (blank !== "" && text.startsWith(DECLARATION)) {
    onGuess("leading-space", "There is white space before the XML declaration", 1);
  }
  return blank.replace(/[^\n]/g, "") + text;
}

/** The text of a document, however it was saved. Lines end in LF, and the first chunk has more than white space. */
export async function* documentText(input: Bytes, options: TextOptions): AsyncGenerator<string> {
  const lead = new LeadFilter(options.onGuess);
  for await (const chunk of normalText(input, options)) {
    const text = lead.push(chunk);
    if (text !== "") yield text;
  }
  const rest = lead.end();
  if (rest !== "") yield rest;
}

async function* normalText(input: Bytes, options: TextOptions): AsyncGenerator<string> {
  const onGuess = (message: string): void => options.onGuess("guessed-encoding", message);
  let start: string | undefined = "";
  let afterReturn = false;
  try {
    for await (const chunk of decodeText(input, { ...options, mark: true, onGuess })) {
      // XML reads CRLF and a lone CR as LF, which sax leaves to us.
      const rest = afterReturn && chunk.startsWith("\n") ? chunk.slice(1) : chunk;
      if (chunk !== "") afterReturn = chunk.endsWith("\r");
      const text = rest.includes("\r") ? rest.replace(/\r\n?/g, "\n") : rest;
      if (start === undefined) {
        yield text;
        continue;
      }
      start += text;
      if (start.trimStart().length < DECLARATION.length && start.length <= MAX_TEXT) continue;
      yield withoutLead(start, options);
      start = undefined;
    }
  } catch (error) {
    throw start === undefined ? error : withLine(error, start.split("\n").length);
  }
  if (start !== undefined) yield withoutLead(start, options);
}

/** Gives a fault of the encoding its place. `line` is where the text before it ended. */
export function withLine(error: unknown, line: number): unknown {
  return error instanceof EncodingError ? new XmlError(error.code, error.message, line + error.linesAhead) : error;
}

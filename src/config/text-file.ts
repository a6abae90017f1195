import { isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { errorCode, errorMessage, usageError } from "../core/errors.js";
import { formatBytes } from "../core/text.js";
import { type Decoder, utf8Decoder } from "../formats/xml/decoders.js";

const MAX_BYTES = 10_000_000;
const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file. Check the path",
  EACCES: "this user may not read it. Check its permissions",
};

export interface TextFile {
  /** With `\n` between its lines. */
  text: string;
  /** Whether some of it is in a code page. Which one cannot be known, so that was read as Windows-1252. */
  guessed: boolean;
}

/** Editors and shells on Windows write byte order marks, UTF-16 and code pages. */
function encodingOf(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return "utf-8";
}

function decode(bytes: Buffer): TextFile {
  const encoding = encodingOf(bytes);
  const guessed = encoding === "utf-8" && !isUtf8(bytes);
  // Without `stream`, some versions of Node read Windows-1252 as Latin-1.
  const codePage = (run: Buffer): string => new TextDecoder("windows-1252").decode(run, { stream: true });
  const decoder: Decoder = guessed ? utf8Decoder(codePage) : new TextDecoder(encoding);
  const text = decoder.decode(bytes, { stream: true }) + decoder.decode();
  return { text: text.replace(/\r\n?/g, "\n"), guessed };
}

/** Reads a small file that a person wrote. `what` names it in an error. */
export function readTextFile(path: string, what: string): TextFile {
  let cause: string;
  try {
    const stats = statSync(path);
    // A pipe could be read only once, and these files are read again.
    if (!stats.isFile()) cause = `it is ${stats.isDirectory() ? "a directory" : "not a regular file"}. Give a file`;
    else if (stats.size > MAX_BYTES)
      cause = `it has ${formatBytes(stats.size)}, which is too large for such a file. Check the path`;
    else return decode(readFileSync(path));
  } catch (error) {
    cause = CAUSES[errorCode(error) ?? ""] ?? errorMessage(error);
  }
  throw usageError(`Cannot read ${what} ${path}: ${cause}.`);
}

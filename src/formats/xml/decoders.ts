// Decoders that go on after a bad byte, so that it costs only the entry that has it.
import { isUtf8 } from "node:buffer";
import { TextDecoder } from "node:util";

/** Stands for bytes that could not be decoded. No XML document may have this character. */
export const UNDECODABLE = "\uffff";

export interface Decoder {
  readonly encoding: string;
  /** Without bytes, the text has ended. */
  decode(bytes?: Uint8Array, options?: { stream: boolean }): string;
}

/** Runs of ASCII and of well-formed sequences, in bytes that are read as Latin-1. From RFC 3629, 4. */
const VALID =
  /([\0-\x7f]+|[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|[\xe1-\xec\xee\xef][\x80-\xbf]|\xed[\x80-\x9f])[\x80-\xbf]|(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf]{2})/;
const UNFINISHED = /(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})$/;

/** UTF-8, with `otherwise` for each run of bytes that is not. */
export function utf8Decoder(otherwise: (bytes: Buffer) => string = () => UNDECODABLE): Decoder {
  const whole = new TextDecoder("utf-8", { ignoreBOM: true });
  let held = Buffer.alloc(0);
  let begun = false;
  return {
    encoding: "utf-8",
    decode(chunk) {
      const all = chunk && held.length === 0 ? chunk : Buffer.concat(chunk ? [held, chunk] : [held]);
      const unfinished = chunk ? (UNFINISHED.exec(String.fromCharCode(...all.subarray(-3)))?.[0].length ?? 0) : 0;
      let bytes = all.subarray(0, all.length - unfinished);
      held = Buffer.from(all.subarray(bytes.length));
      const marked = !begun && bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
      begun ||= bytes.length > 0;
      if (marked) bytes = bytes.subarray(3);
      if (isUtf8(bytes)) return whole.decode(bytes);
      const runs = Buffer.from(bytes).toString("latin1").split(VALID);
      const read = (run: string, n: number): string =>
        n % 2 === 1 ? Buffer.from(run, "latin1").toString() : run && otherwise(Buffer.from(run, "latin1"));
      return runs.map(read).join("");
    },
  };
}

/** Makes a decoder that would throw at a bad byte put `UNDECODABLE` in its place. */
export function marking(decoder: Decoder): Decoder {
  const { encoding } = decoder;
  if (encoding === "utf-8") return decoder instanceof TextDecoder ? utf8Decoder() : decoder;
  // After a lost byte, all the rest would be noise.
  if (encoding.startsWith("utf-16")) return decoder;
  const lenient = new TextDecoder(encoding);
  return { encoding, decode: (bytes, options) => lenient.decode(bytes, options).replaceAll("\ufffd", UNDECODABLE) };
}

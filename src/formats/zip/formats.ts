import { RsmirrorError } from "../../core/errors.js";

/** Other formats that dumps come in: a name, how a media type or file name says so, and how the bytes begin. */
const OTHERS: [name: string, label: RegExp, start: RegExp][] = [
  ["xz", /xz$/, /^\xfd7zXZ/],
  ["gzip", /(gzip|gz)$/, /^.\x8b/s],
  ["bzip2", /(bzip2|bz2)$/, /^BZh/],
  ["Zstandard", /(zstd|zst)$/, /^\(\xb5\/\xfd/],
  ["7z", /(7z|7z-compressed)$/, /^7z\xbc\xaf/],
  ["RAR", /[./-]rar(-compressed)?$/, /^Rar!/],
  ["tar", /[./-]tar$/, /^.{257}ustar/s],
  ["WARC", /warc$/, /^WARC\//],
];

function unsupported(name: string, url: string): RsmirrorError {
  const format = name !== "tar" && /\.(tar\.\w+|t[gx]z)$/i.test(url) ? `tar.${name}`.replace("gzip", "gz") : name;
  return new RsmirrorError("unsupported-format", `the package is in the ${format} format, and only ZIP can be read`);
}

/** It may come after a line break or a script's notice. No text has these signatures. */
export function isZip(start: Buffer): boolean {
  const text = start.toString("latin1", 0, 65_536);
  const binary = text.search(/[^\t\n\r -\xff]/);
  return binary >= 2 && ["PK\x03\x04", "PK\x05\x06"].includes(text.slice(binary - 2, binary + 2));
}

/** What a media type or a URL's ending says that a package is, if anything. */
export function labelledFormat(url: string, type = ""): string | undefined {
  const labels = [type.toLowerCase().replace(/\s*;.*/, ""), /\.\w+$/.exec(url.toLowerCase())?.[0] ?? ""];
  if (labels.some((label) => /[./-]zip(-compressed)?$/.test(label))) return "ZIP";
  return OTHERS.find(([, pattern]) => labels.some((label) => pattern.test(label)))?.[0];
}

/** Throws for a package that is labelled as another format, which saves downloading it. */
export function checkLabel(url: string, type?: string): void {
  const format = labelledFormat(url, type);
  if (format !== undefined && format !== "ZIP") throw unsupported(format, url);
}

/** Throws for bytes that begin like another format, or like a page unless a whole ZIP has been `found` behind it. */
export function checkStart(url: string, start: Buffer, found: boolean): void {
  if (isZip(start)) return;
  const text = start.toString("latin1");
  const other = OTHERS.find(([, , pattern]) => pattern.test(text));
  if (other) throw unsupported(other[0], url);
  if (!found && /^\s*</.test(text))
    throw new RsmirrorError("unsupported-format", "it is an HTML or XML page, and no ZIP");
}

// Telling what a package is, by its first bytes or by its label.
import { constants, gunzipSync } from "node:zlib";
import { RsmirrorError } from "../../core/errors.js";

export const TAR_BLOCK = 512;

/** The formats that dumps come in: a name, how a media type or file name says so, and how the bytes begin. */
const FORMATS: [name: string, label: RegExp, start: RegExp][] = [
  ["xz", /xz$/, /^\xfd7zXZ/],
  ["gzip", /(gzip|gz)$/, /^.\x8b/s],
  ["bzip2", /(bzip2|bz2)$/, /^BZh/],
  ["Zstandard", /(zstd|zst)$/, /^\(\xb5\/\xfd/],
  ["7z", /(7z|7z-compressed)$/, /^7z\xbc\xaf/],
  ["RAR", /[./-]rar(-compressed)?$/, /^Rar!/],
  ["tar", /[./-]g?tar$/, /^.{257}ustar(\0| {2})/s],
  ["WARC", /warc$/, /^WARC\//],
];

export function isReadable(format: string): boolean {
  return ["ZIP", "tar", "gzip", "xz"].includes(format);
}

export function unsupported(what: string): RsmirrorError {
  return new RsmirrorError("unsupported-format", `${what}, and only ZIP, tar, tar.gz and tar.xz can be read`);
}

/** It may come after a line break or a script's notice. No text has these signatures. */
function isZip(start: Buffer): boolean {
  const text = start.toString("latin1", 0, 65_536);
  const binary = text.search(/[^\t\n\r -\xff]/);
  return binary >= 2 && ["PK\x03\x04", "PK\x05\x06"].includes(text.slice(binary - 2, binary + 2));
}

/** By its checksum, as a tar begins with a file's name, which may look like anything, and old ones have no signature. */
function isTarHeader(start: Buffer): boolean {
  if (start.length < TAR_BLOCK) return false;
  const sum = start.subarray(0, TAR_BLOCK).reduce((total, byte, at) => total + (at >= 148 && at < 156 ? 32 : byte), 0);
  return sum === Number.parseInt(start.toString("latin1", 148, 156), 8);
}

export function formatOf(start: Buffer): string | undefined {
  if (isTarHeader(start)) return "tar";
  if (isZip(start)) return "ZIP";
  const text = start.toString("latin1", 0, TAR_BLOCK);
  return FORMATS.find(([, , pattern]) => pattern.test(text))?.[0];
}

/** Throws for bytes that begin like a format that cannot be read. */
export function checkStart(start: Buffer): void {
  const format = formatOf(start);
  if (format !== undefined && !isReadable(format)) throw unsupported(`the package is in the ${format} format`);
}

/** Whether a download that begins so is a package, and no document. Either may be gzipped. */
export function startsPackage(start: Buffer): boolean {
  const format = formatOf(start);
  if (format !== "gzip") return format !== undefined;
  try {
    return formatOf(gunzipSync(start.subarray(0, 4096), { finishFlush: constants.Z_SYNC_FLUSH })) !== undefined;
  } catch {
    return false;
  }
}

/** What a media type or a URL's ending says that a package is, if anything. */
export function labelledFormat(url: string, type = ""): string | undefined {
  const labels = [type.toLowerCase().replace(/\s*;.*/, ""), /\.\w+$/.exec(url.toLowerCase())?.[0] ?? ""];
  if (labels.some((label) => /[./-]zip(-compressed)?$/.test(label))) return "ZIP";
  return FORMATS.find(([, pattern]) => labels.some((label) => pattern.test(label)))?.[0];
}

export function hasPackageName(name: string): boolean {
  return /\.(zip|tar|tar\.\w+|t[gx]z|tbz2?|7z|rar)$/i.test(name);
}

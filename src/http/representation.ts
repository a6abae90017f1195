// What a response's headers say about its bytes: their digests and their file name.
import { isUtf8 } from "node:buffer";
import {
  algorithmsOf,
  formatHashes,
  type HashAlgorithm,
  type Hashes,
  hasHashes,
  type Measured,
  parseHashes,
  sameHashes,
} from "../core/hashes.js";
import { decodeLeniently } from "../core/url.js";
import { FetchError } from "./errors.js";

type Headers = Record<string, string | undefined>;

const ignore = (): void => {};
const CHECKSUM_ETAG = /^"?(?:(md5|sha-?1|sha-?256|sha-?512)[:=-])?([0-9a-f]{32}|[0-9a-f]{40}|[0-9a-f]{64})"?$/i;
const BY_LENGTH: Record<number, string> = { 32: "md5", 40: "sha-1", 64: "sha-256" };

/** Repr-Digest (RFC 9530), Digest (RFC 3230) and Content-MD5, in Base64 or hex. The last is of a range's bytes alone. */
function statedDigests(headers: Headers, isRange: boolean): Hashes | undefined {
  const { "repr-digest": repr, digest, "content-md5": md5 } = headers;
  if ((repr ?? digest ?? md5) === undefined) return undefined;
  const items = [!isRange && md5 && `md5=${md5}`, digest, repr].filter(Boolean).join(",").split(",");
  const labelled = items.map((item) =>
    item
      .trim()
      .replace(/^sha=/i, "sha-1=")
      .replace(/^([\w-]+)=[:"]?([^:";]*).*/, "$1:$2"),
  );
  return parseHashes(labelled.join(" "), ignore);
}

/** An ETag that looks like a checksum. Many only look like one, so it proves nothing unless it matches. */
function etagDigest({ etag }: Headers): Hashes | undefined {
  const [, label, digest] = CHECKSUM_ETAG.exec(etag ?? "") ?? [];
  return digest === undefined ? undefined : parseHashes(`${label ?? BY_LENGTH[digest.length]}:${digest}`, ignore);
}

export interface ServerDigests {
  algorithms: HashAlgorithm[];
  /** Returns the digests that match. Throws if a stated one does not, unless that is to be `tolerated`. */
  check(measured: Measured, tolerated: boolean): Hashes | undefined;
}

export function serverDigests({ headers }: { headers: Headers }, isRange: boolean): ServerDigests | undefined {
  const given = statedDigests(headers, isRange);
  const stated = given && hasHashes(given) ? given : undefined;
  const hashes = stated ?? etagDigest(headers);
  if (!hashes) return undefined;
  const algorithms = algorithmsOf(hashes);
  const check: ServerDigests["check"] = (measured, tolerated) => {
    if (sameHashes(hashes, measured.hashes)) return hashes;
    if (!stated || tolerated) return undefined;
    const found = formatHashes(Object.fromEntries(algorithms.map((name) => [name, measured.hashes[name]])));
    throw new FetchError(
      "hash-mismatch",
      `its hash is ${found}, but the server's headers give ${formatHashes(stated)}`,
    );
  };
  return { algorithms, check };
}

/** From Content-Disposition (RFC 6266). It is only shown, and never used as a path. */
export function fileNameOf({ "content-disposition": header }: Headers): string | undefined {
  if (header === undefined) return undefined;
  const [, charset, encoded] = /filename\*\s*=\s*"?([\w-]+)'[\w-]*'([^";]+)/i.exec(header) ?? [];
  const [, quoted, bare] = /filename\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;]+))/i.exec(header) ?? [];
  if (encoded && /^utf-?8$/i.test(charset ?? "")) return decodeLeniently(encoded.trim()).slice(0, 1000);
  const latin = encoded?.replace(/%([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
  const name = (latin ?? quoted?.replace(/\\(.)/g, "$1") ?? bare)?.trim().slice(0, 1000);
  // Servers send raw UTF-8 here, which arrives read as Latin-1.
  const bytes = Buffer.from(name ?? "", "latin1");
  return (isUtf8(bytes) && bytes.toString("latin1") === name ? bytes.toString() : name) || undefined;
}

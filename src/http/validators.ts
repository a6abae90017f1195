import { digestOf } from "../core/hashes.js";
import type { Response } from "./exchange.js";

/** What lets a server answer "not modified". */
export interface Validators {
  etag?: string;
  lastModified?: string;
  /** Stands for the URL that gave them, where a redirect led there. They say nothing of any other (RFC 9110, 15.4). */
  givenBy?: string;
}

/** The parameters with which object stores sign a URL for a while. The first of each pair shows the scheme in use. */
const SIGNATURES: [RegExp, RegExp][] = [
  [/^x-(amz|goog)-signature=/i, /^x-(amz|goog)-(algorithm|credential|date|expires|security-token|signature)=/i],
  [
    /^(AWSAccessKeyId|GoogleAccessId|Key-Pair-Id)=/,
    /^(AWSAccessKeyId|GoogleAccessId|Key-Pair-Id|Expires|Policy|Signature|x-amz-security-token)=/,
  ],
  [/^sv=\d{4}-\d\d-\d\d$/, /^(sig|st|se|skt|ske)=/],
  [/^temp_url_sig=/, /^temp_url_(sig|expires)=/],
];

/** The same for a URL however often it is signed anew. A digest, as a query may hold a secret. */
function identify(url: string): string {
  const [address, ...query] = url.split("?");
  const parameters = query.join("?").split("&");
  const [, passing] = SIGNATURES.find(([mark]) => parameters.some((parameter) => mark.test(parameter))) ?? [];
  return digestOf(`${address}?${parameters.filter((parameter) => !passing?.test(parameter)).join("&")}`);
}

/** The `givenBy` of a response to a request for `asked`. */
export function giverOf({ url }: Response, asked: string): string | undefined {
  return url === asked ? undefined : identify(url);
}

/** Whether `url`, on the way from `asked`, is the one that `givenBy` stands for. */
export function isGiver(givenBy: string | undefined, url: string, asked: string): boolean {
  return givenBy === undefined ? url === asked : givenBy === identify(url);
}

/**
 * The validators of a response that can be relied on. A time in whole seconds says nothing about a second change in
 * that same second, so it counts only once it is older than the response; so does an ETag made from it, as nginx's is.
 */
export function validatorsOf(response: Response, asked: string): Validators | undefined {
  const { headers } = response;
  let { etag, "last-modified": lastModified } = headers;
  const modified = lastModified?.endsWith("GMT") ? Date.parse(lastModified) : Number.NaN;
  if (Number.isNaN(modified)) lastModified = undefined;
  else if (modified >= Date.parse(headers.date ?? "")) {
    lastModified = undefined;
    if (etag?.includes((modified / 1000).toString(16))) etag = undefined;
  }
  if (etag !== undefined && !/^[ -~]{1,256}$/.test(etag)) etag = undefined;
  return etag || lastModified ? { etag, lastModified, givenBy: giverOf(response, asked) } : undefined;
}

/** For the request to `url`, on the way from `asked`. */
export function conditionalHeaders(
  validators: Validators | undefined,
  url: string,
  asked: string,
): Record<string, string> | undefined {
  if (!validators || !isGiver(validators.givenBy, url, asked)) return undefined;
  if (validators.etag) return { "if-none-match": validators.etag };
  return validators.lastModified ? { "if-modified-since": validators.lastModified } : undefined;
}

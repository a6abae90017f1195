/** What lets a server answer "not modified". */
export interface Validators {
  etag?: string;
  lastModified?: string;
}

/**
 * The validators of a response that can be relied on. A time in whole seconds says nothing about a second change in
 * that same second, so it counts only once it is older than the response; so does an ETag made from it, as nginx's is.
 */
export function validatorsOf(headers: Record<string, string | undefined>): Validators | undefined {
  let { etag, "last-modified": lastModified } = headers;
  const modified = lastModified?.endsWith("GMT") ? Date.parse(lastModified) : Number.NaN;
  if (Number.isNaN(modified)) lastModified = undefined;
  else if (modified >= Date.parse(headers.date ?? "")) {
    lastModified = undefined;
    if (etag?.includes((modified / 1000).toString(16))) etag = undefined;
  }
  if (etag !== undefined && !/^[ -~]{1,256}$/.test(etag)) etag = undefined;
  return etag || lastModified ? { etag, lastModified } : undefined;
}

export function conditionalHeaders(validators: Validators | undefined): Record<string, string> | undefined {
  if (validators?.etag) return { "if-none-match": validators.etag };
  return validators?.lastModified ? { "if-modified-since": validators.lastModified } : undefined;
}

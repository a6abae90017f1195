// A resource's bytes over HTTP.
import { rmSync } from "node:fs";
import { survivable } from "../core/errors.js";
import { hasHashes, type Measured } from "../core/hashes.js";
import type { Get } from "../http/client.js";
import { codingsOf, decodedBody } from "../http/content-encoding.js";
import { FetchError } from "../http/errors.js";
import type { Response } from "../http/exchange.js";
import { conditionalHeaders, type Validators, validatorsOf } from "../http/validators.js";
import type { FileWriter } from "../mirror/workers.js";
import { matchingVersion } from "./compare.js";
import type { SourceContext } from "./context.js";
import { isMismatch, mismatch, type Received, receive, tooLong, verified, type Wanted } from "./receive.js";

export interface FetchRequest {
  wanted: Wanted;
  /** Makes it a conditional request. */
  validators?: Validators;
  onBytes(count: number): void;
}

/** Compressing what is compressed already makes it a little longer. */
function codedLimit(length: number): number {
  return length * 1.01 + 1024;
}

function mtimeOf({ versions }: Wanted, { headers }: Response): number {
  return versions[0]?.lastmod ?? (Date.parse(headers["last-modified"] ?? "") || Date.now());
}

/** We ask for no Content-Encoding. If one comes all the same, the listed hash may be of either form. */
async function undoCodings(
  context: SourceContext,
  wanted: Wanted,
  response: Response,
  temp: string,
  raw: Measured,
): Promise<Received> {
  const mtime = mtimeOf(wanted, response);
  const version = matchingVersion(raw, wanted.versions);
  const meant = version?.encoding !== undefined || /\.(t?gz|svgz|br)$/i.test(wanted.url);
  if (version && (meant || hasHashes(version.hashes) || version.length !== undefined)) {
    return { temp, measured: raw, version, mtime };
  }
  // The standard has `length` count the coded bytes, even where the hash is of the decoded ones.
  const versions = wanted.versions.map((listed) =>
    listed.length === raw.length ? { ...listed, length: undefined } : listed,
  );
  const open = versions.some(({ length }) => length === undefined) && wanted.listedLength;
  const decoded = { ...wanted, versions, maxLength: open ? raw.length * 1100 : wanted.maxLength };
  try {
    return await receive(context.mirror, decoded, decodedBody(temp, codingsOf(response.headers)), mtime);
  } catch (error) {
    const undecodable = survivable(error).code === "content-encoding";
    throw undecodable && hasHashes(wanted.versions[0]?.hashes ?? {}) ? mismatch(wanted, raw) : error;
  } finally {
    rmSync(temp, { force: true });
  }
}

async function attempt(context: SourceContext, request: FetchRequest, get: Get): Promise<Received | undefined> {
  const { wanted, onBytes } = request;
  const { mirror } = context;
  const temp = mirror.temporaryPath();
  let writer: FileWriter | undefined;
  let coded = false;
  let length = 0;
  try {
    const response = await get(({ status, headers }) => {
      if (status !== 200 && status !== 203 && status !== 204) {
        throw new FetchError(`http-${status}`, `HTTP ${status} came, and not the resource`, {
          transient: status === 202,
        });
      }
      coded = headers["content-encoding"] !== undefined && codingsOf(headers).length > 0;
      const limit = coded ? codedLimit(wanted.maxLength) : wanted.maxLength;
      const announced = Number(headers["content-length"] ?? wanted.versions[0]?.length ?? 0);
      if (announced > limit) throw tooLong(wanted);
      const file = mirror.workers.writer(temp, wanted.algorithms, announced);
      writer = file;
      return (chunk) => {
        length += chunk.length;
        onBytes(chunk.length);
        if (length > limit) throw tooLong(wanted);
        return file.write(chunk);
      };
    }, conditionalHeaders(request.validators));
    if (!writer) return undefined;
    const mtime = mtimeOf(wanted, response);
    const measured = await writer.end(mtime);
    const received = coded
      ? await undoCodings(context, wanted, response, temp, measured)
      : verified(wanted, temp, measured, mtime);
    // With a hash to compare, no conditional request is ever needed.
    if (!hasHashes(received.version.hashes)) received.validators = validatorsOf(response.headers);
    received.type = response.headers["content-type"]?.slice(0, 200);
    return received;
  } catch (error) {
    writer?.discard();
    onBytes(-length);
    throw error;
  }
}

/** Fetches and verifies a resource from `url`. Undefined means "not modified". */
export function fetchResource(
  context: SourceContext,
  url: string,
  request: FetchRequest,
): Promise<Received | undefined> {
  let lastMismatch: string | undefined;
  return context.client.fetch(url, (get) =>
    attempt(context, request, get).catch((error) => {
      if (!(error instanceof FetchError) || !isMismatch(error)) throw error;
      // Damage on the way differs each time. The same wrong bytes twice are what the server has.
      const transient = error.message !== lastMismatch;
      lastMismatch = error.message;
      throw new FetchError(error.code, error.message, { transient });
    }),
  );
}

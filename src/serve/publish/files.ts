// Our copies. A path leads to a file only by way of a resource's record, so state, trash and foreign files have no URL.
import { constants, fstatSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { lookup } from "mrmime";
import { errorCode } from "../../core/errors.js";
import { formatHashes } from "../../core/hashes.js";
import { sleep } from "../../core/time.js";
import { decodeLeniently } from "../../core/url.js";
import { Refusal, sendBody } from "../../http/listen.js";
import { pathKey } from "../../mirror/state/placement.js";
import type { Resource } from "../../mirror/state/records.js";
import type { State } from "../../mirror/state/state.js";
import { Tree } from "../../mirror/tree/files.js";
import type { Copy } from "../catalogue/catalogue.js";
import { isFresh, type Publication } from "./publication.js";

const MEDIA_TYPE = /^[\w!#$&^.+-]+\/[\w!#$&^.+-]+(?: *; *[\w-]+=(?:[\w.+-]+|"[ !#-~]*"))*$/;
/** How often, and how many milliseconds apart, a file that is being replaced is looked at again. */
const WAIT = { times: 80, pause: 25 };
const CHUNK = 256 * 1024;

/** The type that the Source gave, if it is valid in a header; otherwise by the file's extension. */
export function mediaTypeOf({ type, path }: Copy): string {
  if (type !== undefined && type.length <= 200 && MEDIA_TYPE.test(type)) return type;
  const guessed: unknown = lookup(path);
  return typeof guessed === "string" ? guessed : "application/octet-stream";
}

function resourceAt(publication: Publication, path: string): Resource {
  const { catalogue } = publication;
  const id = catalogue.state.paths.get(pathKey(path));
  const resource = id ? catalogue.held(id) : undefined;
  if (resource?.path !== path || !publication.shows(resource)) throw new Refusal(404, "The mirror holds no such file.");
  return resource;
}

/** Between a commit's moves and its records, a file may be newer than what is said of it. */
function isBeingCommitted(state: State, path: string): boolean {
  const [intent] = state.meta.stored({ start: "intent", end: "intent~" });
  return intent?.value.includes(JSON.stringify(path)) === true;
}

async function openFile(root: string, path: string): Promise<FileHandle | undefined> {
  if (!new Tree(root).file(path)) return undefined;
  return open(`${root}/${path}`, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK).catch((error) => {
    if (errorCode(error) !== "ENOENT") throw error;
    return undefined;
  });
}

/** A file and the record of exactly its bytes. */
async function openHeld(publication: Publication, root: string, path: string): Promise<[FileHandle, Resource]> {
  const { state } = publication.catalogue;
  for (let attempt = 0; attempt < WAIT.times; attempt++) {
    const resource = resourceAt(publication, path);
    const handle = await openFile(root, path);
    try {
      const whole = handle && fstatSync(handle.fd).size === resource.length;
      const settled = !isBeingCommitted(state, path) && state.resource(resource.url)?.seq === resource.seq;
      if (settled && whole) return [handle, resource];
      if (settled) throw new Refusal(500, "Our copy is missing or damaged. An audit with --repair restores it.");
    } catch (error) {
      await handle?.close();
      throw error;
    }
    await handle?.close();
    await sleep(WAIT.pause);
  }
  throw new Refusal(503, "The file is being replaced. Try again.", { "retry-after": "1" });
}

/** Undefined asks for the whole: so does a request for several ranges, or one that makes no sense. */
function rangeOf(request: IncomingMessage, length: number, etag: string): [start: number, end: number] | undefined {
  const { range = "", "if-range": condition = etag } = request.headers;
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(range) ?? [];
  if (condition !== etag || request.method !== "GET" || (!first && !last)) return undefined;
  if (first && last && Number(last) < Number(first)) return undefined;
  const start = first ? Number(first) : Math.max(length - Number(last), 0);
  if (start >= length)
    throw new Refusal(416, `The file has ${length} bytes.`, { "content-range": `bytes */${length}` });
  return [start, first && last ? Math.min(Number(last) + 1, length) : length];
}

async function* bytesOf(handle: FileHandle, start: number, end: number): AsyncGenerator<Uint8Array> {
  for (let position = start; position < end; ) {
    const buffer = Buffer.allocUnsafe(Math.min(CHUNK, end - position));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
    if (bytesRead === 0) throw new Refusal(500, "Our copy has been cut short.");
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** `escaped` is what follows `/files/`. */
export async function sendFile(
  publication: Publication,
  root: string,
  escaped: string,
  response: ServerResponse,
): Promise<void> {
  const [handle, resource] = await openHeld(publication, root, decodeLeniently(escaped));
  try {
    const { length, hashes, mtime } = resource;
    const etag = `"${formatHashes(hashes).split(" ")[0]}"`;
    const headers = {
      etag,
      "cache-control": "no-cache",
      // Gives a page an origin of its own, in which no script runs.
      "content-security-policy": "sandbox",
      "x-content-type-options": "nosniff",
    };
    // If-Modified-Since is ignored, as a Source may change a file and keep its lastmod.
    if (isFresh(response.req, etag)) return void response.writeHead(304, headers).end();
    const range = rangeOf(response.req, length, etag);
    const [start, end] = range ?? [0, length];
    response.writeHead(range ? 206 : 200, {
      ...headers,
      ...(range && { "content-range": `bytes ${start}-${end - 1}/${length}` }),
      "content-type": mediaTypeOf(resource),
      "content-length": end - start,
      "last-modified": new Date(Math.min(mtime, Date.now())).toUTCString(),
      "accept-ranges": "bytes",
      link: `<${publication.base}capabilitylist.xml>; rel="resourcesync"`,
    });
    const body = bytesOf(handle, start, end);
    if (end - start > CHUNK) return await sendBody(response, body);
    // Most files are small, and a pipeline costs more than they do.
    for await (const chunk of body) response.write(chunk);
    response.end();
  } finally {
    await handle.close();
  }
}

// A package on disk: downloaded, checked, read from, and removed again.
import { rmSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { RsmirrorError, throwIfAborted } from "../../core/errors.js";
import { formatHashes, hasHashes } from "../../core/hashes.js";
import { formatBytes } from "../../core/text.js";
import { isHttp } from "../../core/url.js";
import type { Fingerprint, OpenPackage, Package } from "../../core/vocabulary.js";
import { checkLabel } from "../../formats/zip/formats.js";
import { type Member, SMALL_MEMBER } from "../../formats/zip/member.js";
import type { Directory, Zip } from "../../formats/zip/zip.js";
import { Part } from "../../mirror/control/partials.js";
import type { Mirror } from "../../mirror/mirror.js";
import { Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import type { TransferContext } from "../transfer/context.js";
import { fetchResource } from "../transfer/fetch.js";
import { type Received, receive, tooLong, verified, type Wanted, wantedOf } from "../transfer/receive.js";

export interface PackageFile extends OpenPackage {
  archive: Zip;
  /** Working data that goes with the package. */
  scratch: Scratch;
}

/** Records that a package is downloaded, or in a dry run would be. */
export function announce({ tally, reporter, options }: TransferContext, { url, version }: Package): void {
  if (!tally.package(url, version.length)) return;
  const size = version.length === undefined ? "size not listed" : formatBytes(version.length);
  if (tally.result.packages.length <= 20)
    reporter.info(`${options.dryRun ? "Would download" : "Downloading"} the package ${url} (${size})`);
}

function directoryIn(scratch: Scratch, signal: AbortSignal | undefined): Directory {
  const members = scratch.table<string, Member | string>("members");
  return {
    get: (name) => members.get(keyOf(name.replaceAll("\0", "\\"))),
    async add(batch) {
      await yieldToEvents();
      throwIfAborted(signal);
      return scratch.transaction(() => {
        for (const [name, member] of batch) {
          // A name has no backslash left, and a key may have no NUL.
          const key = keyOf(name.replaceAll("\0", "\\"));
          if (members.get(key) !== undefined) return name;
          members.put(key, member);
        }
        return undefined;
      });
    },
  };
}

/** Downloads a package. Resolves to undefined if it is as `known` describes it. */
export async function openPackage(
  context: TransferContext,
  item: Package,
  known?: Fingerprint,
): Promise<PackageFile | undefined> {
  const { mirror, options, reporter, source } = context;
  const { url, version } = item;
  checkLabel(url, version.type);
  if (isHttp(url) && (!known?.validators || options.dryRun)) announce(context, item);
  if (options.dryRun) throw new RsmirrorError("not-downloaded", "a dry run downloads no package");
  let bytes = 0;
  const onBytes = (count: number): void => {
    bytes += count;
    reporter.progress({ phase: "transfer", done: 0, total: 1, bytes, totalBytes: version.length });
  };
  const wanted = wantedOf(url, [version], undefined, options.maxSize);
  const received = await fetchResource(context, url, {
    wanted,
    validators: known?.validators,
    onBytes,
    keepPart: true,
  });
  if (!received) return undefined;
  announce(context, item);
  const fingerprint = { validators: received.validators, digest: formatHashes(received.measured.hashes) };
  const part = new Part(mirror, source.id, url);
  const scratch = new Scratch(mirror.scratchPath());
  let zip: Zip | undefined;
  const close = async (): Promise<void> => {
    zip?.close();
    await scratch.close();
    // An interrupted run leaves the download for the next.
    if (!options.signal?.aborted) part.drop();
    if (received.temp !== part.path) rmSync(received.temp, { force: true });
  };
  try {
    if (fingerprint.digest === known?.digest) return undefined;
    const format = await import("../../formats/zip/zip.js");
    zip = await format.Zip.open(received.temp, url, directoryIn(scratch, options.signal));
    return { item, archive: zip, fingerprint, scratch, close };
  } finally {
    if (!zip) await close();
  }
}

/** A member's bytes, verified by the wanted hash, or by their CRC if there is none. */
export async function extract(mirror: Mirror, zip: Zip, path: string, wanted: Wanted): Promise<Received> {
  const member = zip.take(path);
  if (!member) throw new RsmirrorError("member-missing", "it is in the manifest but not in the package");
  if (member.size > wanted.maxLength) throw tooLong(wanted);
  const mtime = wanted.versions[0]?.lastmod ?? Date.now();
  if (Math.max(member.size, member.compressedSize) > SMALL_MEMBER)
    return receive(mirror, wanted, zip.stream(member), mtime);
  const temp = mirror.temporaryPath();
  const checkCrc = !wanted.versions.every(({ hashes }) => hasHashes(hashes));
  const request = { archive: zip.path, member, checkCrc, temp, algorithms: wanted.algorithms, mtime };
  return verified(wanted, temp, await mirror.workers.run("unpack", request, member.size), mtime);
}

// A package on disk: downloaded, checked, read from, and removed again.
import { rmSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { RsmirrorError, throwIfAborted } from "../../core/errors.js";
import { formatHashes, hasHashes } from "../../core/hashes.js";
import { formatBytes } from "../../core/text.js";
import { isHttp } from "../../core/url.js";
import type { Fingerprint, OpenPackage, Package } from "../../core/vocabulary.js";
import type { Directory, PackageReader } from "../../formats/packages/archive.js";
import { checkStart, isReadable, labelledFormat } from "../../formats/packages/formats.js";
import { isSmall, type Member, streamMember } from "../../formats/packages/member.js";
import { Download } from "../../http/download.js";
import { Part } from "../../mirror/control/partials.js";
import type { Mirror } from "../../mirror/mirror.js";
import { Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import type { TransferContext } from "../transfer/context.js";
import { fetchResource } from "../transfer/fetch.js";
import { type Received, receive, tooLong, verified, type Wanted, wantedOf } from "../transfer/receive.js";

export interface PackageFile extends OpenPackage {
  reader: PackageReader;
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
  const members = scratch.table<string, unknown>("members");
  return {
    get: (name) => members.get(keyOf(name.replaceAll("\0", "\\"))),
    claimed: scratch.idSet(),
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

/** A label may be wrong, but the first bytes can save downloading the rest. */
async function checkLabel({ client, mirror, options }: TransferContext, { url, version }: Package): Promise<void> {
  if (isReadable(labelledFormat(url, version.type) ?? "ZIP") || options.dryRun) return;
  let start: Buffer = Buffer.alloc(0);
  const worthReading = (bytes: Buffer): boolean => {
    start = Buffer.from(bytes);
    return false;
  };
  (await Download.get(client, url, mirror.temporaryPath(), { maxBytes: options.maxSize, worthReading })).remove();
  checkStart(start);
}

/** Downloads a package. Resolves to undefined if it is as `known` describes it. */
export async function openPackage(
  context: TransferContext,
  item: Package,
  known?: Fingerprint,
): Promise<PackageFile | undefined> {
  const { mirror, options, reporter, source } = context;
  const { url, version } = item;
  await checkLabel(context, item);
  if (isHttp(url) && (!known?.validators || options.dryRun)) announce(context, item);
  if (options.dryRun) throw new RsmirrorError("not-downloaded", "a dry run downloads no package");
  let bytes = 0;
  let totalBytes = version.length;
  const onBytes = (count: number, expected?: number): void => {
    bytes += count;
    totalBytes ||= expected || undefined;
    reporter.progress({ phase: "transfer", done: 0, total: 1, bytes, totalBytes });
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
  let reader: PackageReader | undefined;
  const close = async (): Promise<void> => {
    reader?.close();
    await scratch.close();
    // An interrupted run leaves the download for the next.
    if (!options.signal?.aborted) part.drop();
    if (received.temp !== part.path) rmSync(received.temp, { force: true });
  };
  let opened: PackageFile | undefined;
  try {
    if (fingerprint.digest === known?.digest) return undefined;
    const { PackageReader } = await import("../../formats/packages/archive.js");
    const { signal } = options;
    reader = new PackageReader(received.temp, mirror.temporaryPath(), directoryIn(scratch, signal), signal);
    opened = { item, archive: await reader.open(), reader, fingerprint, scratch, close };
    return opened;
  } finally {
    if (!opened) await close();
  }
}

/** A member's bytes, verified by the wanted hash, or by their CRC if there is none. */
export async function extract(mirror: Mirror, member: Member | undefined, wanted: Wanted): Promise<Received> {
  if (!member) throw new RsmirrorError("member-missing", "it is in the manifest but not in the package");
  if (member.size > wanted.maxLength) throw tooLong(wanted);
  const mtime = wanted.versions[0]?.lastmod ?? Date.now();
  if (!isSmall(member)) return receive(mirror, wanted, streamMember(member), mtime);
  const temp = mirror.temporaryPath();
  const checkCrc = !wanted.versions.every(({ hashes }) => hasHashes(hashes));
  const request = { member, checkCrc, temp, algorithms: wanted.algorithms, mtime };
  return verified(wanted, temp, await mirror.workers.run("unpack", request, member.size), mtime);
}

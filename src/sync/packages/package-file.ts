// A package on disk: opened, read from, and removed again.
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { RsmirrorError, throwIfAborted } from "../../core/errors.js";
import { formatHashes, hasHashes } from "../../core/hashes.js";
import type { Fingerprint, OpenPackage, Package } from "../../core/vocabulary.js";
import type { Directory, PackageReader } from "../../formats/packages/archive.js";
import { isSmall, type Member, rowOf, streamMember } from "../../formats/packages/member.js";
import type { Mirror } from "../../mirror/mirror.js";
import { Scratch } from "../../mirror/state/scratch.js";
import { keyOf } from "../../mirror/state/table.js";
import type { NewFile } from "../../mirror/threads/worker.js";
import type { TransferContext } from "../transfer/context.js";
import { type Received, receive, tooLong, verified, type Wanted } from "../transfer/receive.js";
import { PackageDownload } from "./package-download.js";

export interface PackageFile extends OpenPackage {
  reader: PackageReader;
  /** Working data that goes with the package. */
  scratch: Scratch;
}

function directoryIn(scratch: Scratch, signal: AbortSignal | undefined): Directory {
  const members = scratch.table<string, unknown>("members");
  // A name has no backslash left, and a key may have no NUL.
  const keyFor = (name: string): string => keyOf(name.replaceAll("\0", "\\"));
  return {
    get: (name) => members.get(keyFor(name)),
    claimed: scratch.idSet(),
    async add(batch) {
      await yieldToEvents();
      throwIfAborted(signal);
      return scratch.transaction(() => batch.find(([name, member]) => !members.insert(keyFor(name), member))?.[0]);
    },
  };
}

/** Downloads a package. Resolves to undefined if it is as `known` describes it. */
export function openPackage(
  context: TransferContext,
  item: Package,
  known?: Fingerprint,
): Promise<PackageFile | undefined> {
  return openDownload(context, new PackageDownload(context, item, known), known);
}

/** The same, for a download that has been begun. */
export async function openDownload(
  context: TransferContext,
  download: PackageDownload,
  known?: Fingerprint,
): Promise<PackageFile | undefined> {
  const { mirror, options } = context;
  const { item } = download;
  const received = await download.received();
  if (!received) return undefined;
  const fingerprint = { validators: received.validators, digest: formatHashes(received.measured.hashes) };
  const scratch = new Scratch(mirror.scratchPath());
  let reader: PackageReader | undefined;
  const close = async (): Promise<void> => {
    reader?.close();
    await scratch.close();
    await download.remove();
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
  const file: NewFile = [temp, wanted.algorithms, mtime];
  return verified(
    wanted,
    temp,
    await mirror.workers.run("unpack", [rowOf(member), checkCrc, file], member.size),
    mtime,
  );
}

import { execFile } from "node:child_process";
import { closeSync, fsyncSync, openSync, renameSync, statfsSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { release } from "node:os";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { errorCode } from "../core/errors.js";
import { inParallel } from "../core/parallel.js";

/** From this many paths on, one syncfs(2) is cheaper than an fsync(2) for each. */
const MANY = 64;
/** ext4, XFS, Btrfs, F2FS, tmpfs and overlayfs. On FUSE, for one, syncfs may do nothing. */
const SYNCFS_TYPES = new Set([0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0x01021994, 0x794c7630]);

let syncCommandMissing = false;

function syncfsIsReliable(directory: string): boolean {
  if (process.platform !== "linux" || syncCommandMissing) return false;
  // Before Linux 5.8 it does not report write errors.
  const [major = 0, minor = 0] = release().split(".").map(Number);
  return major * 100 + minor >= 508 && SYNCFS_TYPES.has(statfsSync(directory).type);
}

/** Some file systems cannot sync a directory, and need not. */
function ignoreUnsupported(error: unknown): void {
  if (!/^(EINVAL|EISDIR|ENOTSUP)$/.test(errorCode(error) ?? "")) throw error;
}

async function fsyncPath(path: string): Promise<void> {
  const handle = await open(path, "r");
  try {
    await handle.sync().catch(ignoreUnsupported);
  } finally {
    await handle.close();
  }
}

/** Returns once the files and directories at `paths`, all on the file system of `root`, would survive a power cut. */
export async function makeDurable(root: string, paths: readonly string[]): Promise<void> {
  if (paths.length >= MANY && syncfsIsReliable(root)) {
    try {
      // Node has no syncfs of its own.
      await promisify(execFile)("sync", ["-f", root]);
      // Flushes the drive's cache after the last metadata, which ext4 without a journal leaves out.
      return await fsyncPath(root);
    } catch (error) {
      // fsync below says which file failed, and why.
      syncCommandMissing ||= errorCode(error) === "ENOENT";
    }
  }
  await inParallel(paths, 16, fsyncPath);
}

export function syncDirectory(directory: string): void {
  const descriptor = openSync(directory, "r");
  try {
    fsyncSync(descriptor);
  } catch (error) {
    ignoreUnsupported(error);
  } finally {
    closeSync(descriptor);
  }
}

/** Replaces a small file, so that a crash leaves the old content or the new. */
export function writeFileDurably(path: string, text: string): void {
  writeFileSync(`${path}.new`, text, { flush: true });
  renameSync(`${path}.new`, path);
  syncDirectory(dirname(path));
}

import {
  closeSync,
  constants,
  copyFileSync,
  fsyncSync,
  linkSync,
  lstatSync,
  openSync,
  renameSync,
  rmSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { open } from "node:fs/promises";
import { dirname } from "node:path";
import { errorCode } from "../../core/errors.js";
import { inParallel } from "../../core/parallel.js";
import type { FileSystemSync } from "./syncfs.js";

/** From this many paths on, one syncfs(2) is cheaper than an fsync(2) for each. */
const MANY = 64;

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

/** Returns once the files and directories at `paths`, all on the mirror's file system, would survive a power cut. */
export async function makeDurable(
  { root, syncfs }: { root: string; syncfs: FileSystemSync },
  paths: readonly string[],
): Promise<void> {
  // The fsync flushes the drive's cache after the last metadata, which ext4 without a journal leaves out.
  if (paths.length >= MANY && (await syncfs.run())) await fsyncPath(root);
  // Also when syncfs failed, as fsync says which file is at fault, and why.
  else await inParallel(paths, 16, fsyncPath);
}

export function syncDirectory(directory: string): void {
  fsyncPathSync(directory);
}

function fsyncPathSync(path: string): void {
  const descriptor = openSync(path, "r");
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

/**
 * Gives a file a second name. Where the file system has no hard links, it is copied by way of `temporary`, so that
 * `to` is whole or absent after a crash. The caller makes the directory of `to` durable.
 */
export function linkOrCopy(from: string, to: string, temporary: string): void {
  try {
    linkSync(from, to);
    return;
  } catch {
    // File systems refuse with many different codes. If the cause is another, the copy meets it too.
  }
  const { atime, mtime } = lstatSync(from);
  rmSync(temporary, { force: true });
  try {
    copyFileSync(from, temporary, constants.COPYFILE_FICLONE);
  } catch (error) {
    // A file on bad sectors must not stop every later run, as an EIO would.
    if (errorCode(error) === "EIO") throw new Error(`${from} cannot be copied`, { cause: error });
    throw error;
  }
  utimesSync(temporary, atime, mtime);
  fsyncPathSync(temporary);
  renameSync(temporary, to);
}

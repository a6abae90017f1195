// Bytes from a file that the mirror holds already.
import { constants, rmSync } from "node:fs";
import { copyFile, link, utimes } from "node:fs/promises";
import { classify } from "../../core/errors.js";
import { algorithmsOf, type HashAlgorithm, type Measured, sameHashes } from "../../core/hashes.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { Resource } from "../../mirror/state/records.js";
import { Tree } from "../../mirror/tree/files.js";

/**
 * A verified temporary copy of a held file, or undefined if that is damaged. One that is `leaving` is linked where the
 * file system allows, so that a move takes no space.
 */
export async function copyOfHeld(
  mirror: Mirror,
  held: Resource,
  { leaving, mtime, algorithms = [] }: { leaving: boolean; mtime: number; algorithms?: HashAlgorithm[] },
): Promise<{ temp: string; measured: Measured } | undefined> {
  if (new Tree(mirror.root).file(held.path)?.size !== held.length) return undefined;
  const [path, temp] = [`${mirror.root}/${held.path}`, mirror.temporaryPath()];
  const copy = (): Promise<void> => copyFile(path, temp, constants.COPYFILE_FICLONE);
  try {
    await (leaving ? link(path, temp).catch(copy) : copy());
    const request = { path: temp, algorithms: [...new Set([...algorithms, ...algorithmsOf(held.hashes)])] };
    const measured = await mirror.workers.run("hashFile", request, held.length);
    if (sameHashes(held.hashes, measured.hashes)) {
      await utimes(temp, new Date(), new Date(mtime));
      return { temp, measured };
    }
  } catch (error) {
    // A file that cannot be read is fetched like one that is not there.
    if (classify(error).code !== "io-error") throw error;
  }
  rmSync(temp, { force: true });
  return undefined;
}

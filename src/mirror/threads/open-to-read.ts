import { constants, openSync } from "node:fs";
import { errorCode } from "../../core/errors.js";

/** Without O_NONBLOCK, a FIFO put in a file's place would hold the thread for ever. */
const FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** Otherwise each night's audit rewrites every inode. Only Linux has it, and only for root or a file's owner. */
let keepAccessTime = "O_NOATIME" in constants;

/** Opens a file of the mirror to hash or copy it. It follows no link. */
export function openToRead(path: string): number {
  if (keepAccessTime) {
    try {
      return openSync(path, FLAGS | constants.O_NOATIME);
    } catch (error) {
      if (errorCode(error) !== "EPERM") throw error;
      // The other files probably have the same owner, and a refusal costs as much as reading a small one.
      keepAccessTime = false;
    }
  }
  return openSync(path, FLAGS);
}

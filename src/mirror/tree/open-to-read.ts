import { constants, openSync } from "node:fs";
import { errorCode } from "../../core/errors.js";

/** Without O_NONBLOCK, a FIFO put in a file's place would hold the thread for ever. */
const FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** A refusal costs as much as reading a small file. After this many in a row, the mirror is taken to be another user's. */
const MAX_REFUSALS = 100;

let refusals = 0;

/** Opens a file of the mirror to read it. It follows no link. */
export function openToRead(path: string): number {
  // Without O_NOATIME, each night's audit rewrites every inode. Only Linux has it, and only for root or a file's owner.
  if ("O_NOATIME" in constants && refusals < MAX_REFUSALS) {
    try {
      const descriptor = openSync(path, FLAGS | constants.O_NOATIME);
      refusals = 0;
      return descriptor;
    } catch (error) {
      if (errorCode(error) !== "EPERM") throw error;
      refusals++;
    }
  }
  return openSync(path, FLAGS);
}

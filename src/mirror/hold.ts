import { join } from "node:path";
import { Reporter, type WatchOptions } from "../core/reporter.js";
import { readMarker } from "./control/marker.js";
import { Mirror, type MirrorOptions } from "./mirror.js";
import { CONTROL_DIRECTORY } from "./tree/layout.js";

export interface HoldOptions extends MirrorOptions, WatchOptions {
  /** Ends the wait for the lock. */
  signal?: AbortSignal;
}

/** The absolute paths of a mirror that is being held. */
export interface HeldMirror {
  dir: string;
  /** The directory that has `data.mdb`. */
  state: string;
}

/** Opening for writing takes the lock and finishes any commit that was cut short. After that nothing is written. */
export async function hold<T>(options: HoldOptions, work: (mirror: HeldMirror) => Promise<T> | T): Promise<T> {
  const onWait = new Reporter(options.onProgress, options.verbose).waiting;
  const result = await Mirror.use(options, { mode: "write", signal: options.signal, onWait }, async (mirror) => {
    const control = join(mirror.root, CONTROL_DIRECTORY);
    const held = { dir: mirror.root, state: readMarker(control)?.state ?? join(control, "state") };
    // The caller's own errors are no faults of the mirror, and reach it as they are.
    const [settled] = await Promise.allSettled([(async () => work(held))()]);
    mirror.assertWritable();
    return settled;
  });
  if (result.status === "rejected") throw result.reason;
  return result.value;
}

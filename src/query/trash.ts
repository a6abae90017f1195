import { Mirror, type MirrorOptions } from "../mirror/mirror.js";
import { type TrashedFile, type TrashFilter, trashedFiles } from "../mirror/tree/trash.js";

export type { TrashedFile };

export interface TrashOptions extends MirrorOptions, TrashFilter {}

export function trash(options: TrashOptions): AsyncGenerator<TrashedFile> {
  return Mirror.stream(options, (mirror) => trashedFiles(mirror, options));
}

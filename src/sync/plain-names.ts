// A file whose name was taken gets a makeshift one, with a digest in it. After a Source has gone over to https, that may
// be all of them. This gives them their plain names once the files from http have gone.
import { throwIfAborted } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import { plural } from "../core/text.js";
import { commit, type Operation } from "../mirror/commit.js";
import { peek } from "../mirror/tree/files.js";
import type { Session } from "./session.js";
import { copyOfHeld } from "./transfer/reuse.js";

const GROUP = 1000;

/** The journal shows each as a deletion and a creation, so that its readers learn the new path. */
export async function restorePlainNames({ mirror, source, options, reporter }: Session): Promise<void> {
  const { state, placement } = mirror;
  const own = new Set(state.setsOf(source.id).map(({ id }) => id));
  const operations: Operation[] = [];
  let renamed = 0;
  const flush = async (): Promise<void> => {
    const { outcomes } = await commit(mirror, operations.splice(0));
    renamed += outcomes.filter(({ change }) => change === "created").length;
  };
  for (const resource of state.resources.values({ start: "https:", end: "https;" })) {
    const { id: _, seq: __, url, path, sets, ...content } = resource;
    const preferredPath = path.includes("~") ? path.replace(`~${digestOf(url, 8)}`, "") : path;
    if (preferredPath === path || sets.length === 0 || !sets.every((set) => own.has(set))) continue;
    if (!placement.isFree(preferredPath) || peek(`${mirror.root}/${preferredPath}`) || state.retry(source.id, url))
      continue;
    throwIfAborted(options.signal);
    const copy = await copyOfHeld(mirror, resource, { leaving: true, mtime: resource.mtime });
    if (!copy) continue;
    const file = { url, source: source.id };
    operations.push(
      { ...file, kind: "remove" },
      { ...file, kind: "store", temp: copy.temp, preferredPath, content, sets, afterRemoval: true },
    );
    if (operations.length >= GROUP) await flush();
  }
  if (operations.length > 0) await flush();
  if (renamed > 0) reporter.info(`${plural(renamed, "file")} got back the plain name that an older copy had taken`);
}

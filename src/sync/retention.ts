// A sync's part in keeping versions: it takes the user's choice, and lets go of what is no longer kept.
import { formatBytes, plural } from "../core/text.js";
import { noteRefilled } from "../mirror/history.js";
import { lengthOf } from "../mirror/kept-versions.js";
import { DEFAULT_KEEP_TRASH } from "../mirror/tree/trash.js";
import type { Run } from "./session.js";

type Shared = Omit<Run, "tally">;

function warnOfShortening({ mirror: { keptVersions }, options, reporter }: Shared): void {
  const { keepVersions, dryRun } = options;
  if (keepVersions === undefined || lengthOf(keepVersions) >= lengthOf(keptVersions.setting)) return;
  const { files, bytes } = keptVersions.totals(keepVersions);
  const amount = `${plural(files, "kept version")} (${formatBytes(bytes)}) ${dryRun ? "would" : "will"} be removed`;
  const trash = files > 0 ? " Any that are younger than --keep-trash stay in the trash until they reach that age." : "";
  reporter.warn("versions-shortened", `--keep-versions is shorter than before, so ${amount}.${trash}`);
}

export async function tidyBefore(run: Shared): Promise<void> {
  const { dryRun, keepVersions, keepTrash = DEFAULT_KEEP_TRASH, signal } = run.options;
  warnOfShortening(run);
  if (dryRun) return;
  if (keepVersions !== undefined) run.mirror.keptVersions.set(keepVersions);
  await run.mirror.keptVersions.tidy(keepTrash, signal);
}

export async function tidyAfter({ mirror, options }: Shared): Promise<void> {
  if (options.dryRun) return;
  noteRefilled(mirror.state);
  if (options.keepTrash === 0) await mirror.keptVersions.tidy(0, options.signal);
}

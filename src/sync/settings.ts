// Tells the user when a run replaces what a mirror remembers of a source.
import { shellWord } from "../core/text.js";
import type { SourceRecord } from "../mirror/state/records.js";
import type { Run } from "./session.js";

/** The remembered options that can change, each as it would be typed. Empty for one that is not set. */
function typedForms({ selection, allowHosts, keepMismatched, tolerate }: SourceRecord): string[] {
  const { sets, metadataPrefixes, follow, include, exclude } = selection;
  const lists = {
    set: sets,
    "metadata-prefix": metadataPrefixes,
    follow,
    include,
    exclude,
    tolerate,
    "allow-host": allowHosts,
  };
  return [
    ...Object.entries(lists).map(([name, values = []]) =>
      values.map((value) => `--${name} ${shellWord(value)}`).join(" "),
    ),
    keepMismatched ? "--keep-mismatched" : "",
  ];
}

/** Before `source` takes the place of the stored one. It is a warning if something that was remembered is lost. */
export function reportChanges({ mirror, reporter }: Run, source: SourceRecord): void {
  const stored = mirror.state.sources.get(source.id);
  if (!stored) return;
  const before = typedForms(stored);
  const changes = typedForms(source).flatMap((now, index) =>
    now === before[index] ? [] : { now, old: before[index] },
  );
  if (changes.length === 0) return;
  const parts = changes.map(({ now, old }) =>
    !old ? `${now} is added` : now ? `${now} replaces ${old}` : `${old} is dropped`,
  );
  const message = `Remembered for ${source.url}: ${parts.join("; ")}.`;
  if (changes.some(({ old }) => old)) reporter.warn("settings-changed", message);
  else reporter.info(message);
}
